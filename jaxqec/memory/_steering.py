"""The beliefs and frames of memory experiments, for several devices at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqec._support.precision import own_settings
from jaxqec.analysis.design import best_pattern, floored_log_weights, pattern_frames
from jaxqec.circuits import Memory
from jaxqec.codes import Code
from jaxqec.memory._belief import (
    MemoryBelief,
    MemoryLikelihood,
    error_matrices,
    expected_rates,
    start_belief,
    update_belief,
)
from jaxqec.memory._round_windows import count_rounds, round_windows

# A pattern is reviewed after this many errors a qubit, and then at growing intervals, to a limit.
_FIRST_REVIEW, _GROWTH, _LONGEST_WAIT = 20.0, 6.0, 1000.0
_NOTABLE_CHANGE = 0.1  # In the qubits' log-weights, as a root mean square.
_FIRST_PIECE, _DETECTORS_AT_ONCE = 256, 2**25

_update = jax.jit(jax.vmap(update_belief, (None, 0, 0, 0)))
_rates = jax.jit(jax.vmap(expected_rates))


def has_moved(weights: np.ndarray, before: np.ndarray) -> bool:
    """Tell whether the designer's log-weights have changed enough for another search."""
    return bool(np.sqrt(np.mean((weights - before) ** 2)) > _NOTABLE_CHANGE)


class Patterns(NamedTuple):
    """For each device, on which qubits the commonest error goes to Z, and when to think again."""

    swapped: np.ndarray
    weights: np.ndarray  # Those that it was designed for.
    errors: np.ndarray  # Of a qubit, so far.
    review_at: np.ndarray


class MemoryState(NamedTuple):
    """Everything that changes. Each array has a first axis for the devices."""

    belief: MemoryBelief
    patterns: Patterns
    frames: np.ndarray
    shots: np.ndarray
    seeds: np.ndarray


class MemorySteering:
    """Events in; frames and the rates in them out. Without `turns`, the frames stay as they are."""

    def __init__(
        self,
        code: Code,
        rounds: int,
        seeds: Sequence[int] | np.ndarray,
        *,
        cliffords: bool = False,
        turns: bool = True,
        errors: np.ndarray | None = None,
        readout_errors: np.ndarray | None = None,
    ) -> None:
        self.code, self.rounds, self.cliffords, self._turns = code, rounds, cliffords, turns
        self._layout = round_windows(code, rounds)
        with own_settings(double=True):
            self._likelihood = MemoryLikelihood.of(self._layout)
        start = (
            start_belief(self._layout, errors, readout_errors),
            Patterns(np.zeros(code.n, bool), np.zeros((2, code.n)), *np.array([0, _FIRST_REVIEW])),
            np.tile(np.eye(3), (code.n, 1, 1)),
            np.int64(0),
        )
        each = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], len(seeds), 0), start)
        state = MemoryState._make([*each, np.array(seeds, np.uint64)])
        if turns and errors is not None:
            state = state._replace(patterns=self._designed(state, np.ones(len(seeds), bool)))
            state = state._replace(
                frames=self._frames(state.belief.qubits.mean, state.patterns.swapped)
            )
        self.restore(state)

    def restore(self, state: MemoryState) -> None:
        """Go on from this state."""
        rates, readout_errors = self.rates_in(state.belief, state.frames)
        if not (np.isfinite(rates).all() and np.isfinite(readout_errors).all()):
            raise FloatingPointError("the belief about the noise is no longer finite")
        self.state, self.rates, self.readout_errors = state, rates, readout_errors

    def memory(self, device: int) -> Memory:
        """Return the experiment that a device's belief expects in its frames."""
        return Memory(self.code, self.rates[device], self.readout_errors[device], self.rounds)

    def update(self, events: np.ndarray, frames: np.ndarray | None = None) -> None:
        """Take booleans of shape (devices, shots, detectors), and move the frames on."""
        state, most = self.state, max(_DETECTORS_AT_ONCE // events[:, 0].size, 1)
        used, belief, seen = (
            state.frames if frames is None else frames,
            state.belief,
            state.shots[0],
        )
        rounds = events.shape[1] * self.rounds
        while events.shape[1]:
            # Each piece is judged by the belief before it, so none may outweigh all the earlier.
            piece, events = np.split(events, [min(max(seen, _FIRST_PIECE), most)], axis=1)
            with own_settings(double=True):
                belief = _update(self._likelihood, belief, count_rounds(self._layout, piece), used)
            seen = seen + piece.shape[1]
        state = state._replace(belief=jax.device_get(belief), shots=np.full_like(state.shots, seen))
        self.restore(self._steered(state, rounds) if self._turns else state)

    @staticmethod
    def rates_in(belief: MemoryBelief, frames: np.ndarray) -> Any:
        """Return the qubits' expected rates in these frames, and the readout errors."""
        with own_settings(double=True):
            return jax.device_get(_rates(belief, frames))

    def _frames(self, coordinates: Any, swapped: np.ndarray) -> np.ndarray:
        matrices = error_matrices(coordinates / np.abs(coordinates).max(-1, keepdims=True))
        frames = pattern_frames(matrices.reshape(-1, 3, 3), swapped.ravel(), self.cliffords)
        return frames.reshape(matrices.shape)

    def _steered(self, state: MemoryState, rounds: int) -> MemoryState:
        """Turn each qubit for a draw from its belief, so that it explores where it is unsure."""
        qubits, patterns = state.belief.qubits, state.patterns
        errors = patterns.errors + rounds * np.maximum(qubits.mean[..., 0].mean(1), 0)
        state = state._replace(patterns=patterns._replace(errors=errors))
        if (due := errors >= patterns.review_at).any():
            state = state._replace(patterns=self._designed(state, due))
        normals = [
            np.random.default_rng([seed, shots]).normal(size=(self.code.n, 6, 1))
            for seed, shots in zip(state.seeds.tolist(), state.shots.tolist(), strict=True)
        ]
        draws = qubits.mean + (np.linalg.cholesky(qubits.covariance) @ normals)[..., 0]
        return state._replace(frames=self._frames(draws, state.patterns.swapped))

    def _designed(self, state: MemoryState, due: np.ndarray) -> Patterns:
        """Search again where it is `due`, if the belief has moved since the last search."""
        swapped, weights, errors, review_at = (np.array(x) for x in state.patterns)
        on_x = self._frames(state.belief.qubits.mean, np.zeros_like(swapped))
        for device, (rates, flips) in enumerate(
            zip(*self.rates_in(state.belief, on_x), strict=True)
        ):
            now = floored_log_weights(rates)
            if due[device] and has_moved(now, weights[device]):
                seed = [int(state.seeds[device]), int(state.shots[device]), 1]
                memory = Memory(self.code, rates, float(flips.mean()), self.rounds)
                swapped[device] = best_pattern(memory, seed, swapped[device])
                weights[device] = now
        later = np.minimum(_GROWTH * np.maximum(errors, _FIRST_REVIEW), errors + _LONGEST_WAIT)
        return Patterns(swapped, weights, errors, np.where(due, later, review_at))
