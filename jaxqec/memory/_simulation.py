"""The closed loop against Stim and a real decoder, block by block, for a few devices at once."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxqec._draws import as_key, subkey
from jaxqec._support.precision import own_settings
from jaxqec.circuits import Memory
from jaxqec.decoders import Decoder
from jaxqec.geometry import rates_in_frames
from jaxqec.memory._oracle import MemoryOracle
from jaxqec.memory._problem import MemoryProblem
from jaxqec.memory._steering import MemorySteering
from jaxqec.noise import Noise
from jaxqec.results import ARMS, curve_edges


class Stopwatch:
    """Adds up the time spent inside Stim and the decoder."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Count the time in this block."""
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began


class _Arm:
    """A device's shots and its decoder, each compiled again only when its rates change."""

    def __init__(self, decoder: Decoder, seed: list[int], clock: Stopwatch) -> None:
        self._decoder, self._seeds, self._clock = decoder, np.random.PCG64(seed), clock
        self._sampled: Memory | None = None
        self._assumed: Memory | None = None

    def sample(self, truth: Memory, shots: int) -> tuple[np.ndarray, np.ndarray]:
        """Return packed events and observables."""
        if _differs(truth, self._sampled):
            self._sampled, seed = truth, int(self._seeds.random_raw())
            truth.text  # noqa: B018 (Writing it is not Stim's time.)
            with self._clock.running():
                self._sampler = truth.circuit().compile_detector_sampler(seed=seed)
        with self._clock.running():
            return self._sampler.sample(shots, separate_observables=True, bit_packed=True)

    def fails(self, assumed: Memory, events: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """Return whether each shot fails."""
        if _differs(assumed, self._assumed):
            self._assumed = assumed
            assumed.text  # noqa: B018
            with self._clock.running():
                self._decode = self._decoder.compile(assumed)
        with self._clock.running():
            failed, discarded = self._decoder.verdicts(self._decode, events, flips)
        if discarded.any():
            warnings.warn("in a closed loop, a discarded shot counts as a failure", stacklevel=1)
        return failed | discarded


def _differs(new: Memory, old: Memory | None) -> bool:
    if old is None or new is old:
        return old is None
    moved = np.abs(new.rates - old.rates).max() > 1e-12 * old.rates.max()
    return bool(moved or np.any(new.readout_error != old.readout_error))


@functools.partial(jax.jit, static_argnames=("noise", "n"))
def _start_noise(noise: Noise, n: int, words: Any) -> Any:
    return jax.vmap(lambda x: noise.init(subkey(as_key(x), 0), n))(words)


@functools.partial(jax.jit, static_argnames="noise")
def _advance_noise(noise: Noise, states: Any, variance: Any, words: Any, block: Any) -> Any:
    return jax.vmap(lambda state, x: noise.advance(state, variance, subkey(as_key(x), block, 1)))(
        states, words
    )


@functools.partial(jax.jit, static_argnames="noise")
def _noise_matrices(noise: Noise, states: Any) -> Any:
    return jax.vmap(noise.matrix)(states)


def _true_errors(problem: MemoryProblem, words: np.ndarray) -> Iterator[np.ndarray]:
    """Yield pA for each device and qubit, in each block."""
    noise, n, block = problem.noise, problem.code.n, 0
    with own_settings(double=True):
        states = _start_noise(noise, n, words)
    while True:
        with own_settings(double=True):
            matrices = np.asarray(_noise_matrices(noise, states)).reshape(len(words), -1, 3, 3)
        errors = np.broadcast_to(noise.p, n)[:, None, None] * matrices
        if not np.isfinite(errors).all() or np.linalg.trace(errors).max() > 0.5 + 1e-9:
            raise FloatingPointError("the noise model gave a channel with p above 0.5, or NaN")
        yield errors
        while not noise.drift:
            yield errors
        block, variance = block + 1, noise.drift * problem.block * problem.rounds
        with own_settings(double=True):
            states = _advance_noise(noise, states, variance, words, block)


def run_devices(
    problem: MemoryProblem,
    seed: int,
    span: range,
    lanes: int,
    clock: Stopwatch,
    after_block: Callable[[int], None],
) -> np.ndarray:
    """Return the failures, as (devices, `ARMS`, the curve's stretches).

    The filters always run `lanes` wide, so that they are compiled once.
    """
    code, rounds, flip = problem.code, problem.rounds, problem.readout_error
    indices = np.resize(span, lanes).tolist()
    entropy = np.array([np.random.SeedSequence([seed, x]).generate_state(4) for x in indices])
    tracker, informed = (
        MemorySteering(code, rounds, entropy[:, 2], cliffords=problem.cliffords, turns=turns)
        for turns in (True, False)
    )
    oracles = [MemoryOracle(code, flip, rounds, problem.cliffords) for _ in span]
    arms = [
        [_Arm(problem.decoder, [seed, index, 1 + x], clock) for x in range(len(ARMS))]
        for index in span
    ]
    blind = Memory(code, np.full((code.n, 3), np.mean(problem.noise.p) / 3), flip, rounds)
    edges = curve_edges(problem.shots, problem.block)
    failures = np.zeros((len(span), len(ARMS), len(edges)), np.int64)

    starts = range(0, problem.shots, problem.block)
    for first, errors in zip(starts, _true_errors(problem, entropy[:, :2]), strict=False):
        shots = min(problem.block, problem.shots - first)
        stretch = np.searchsorted(edges, np.arange(first, first + shots), "right")
        turned, unturned = (rates_in_frames(errors, x.state.frames) for x in (tracker, informed))
        packed = np.zeros((2, lanes, shots, -(-problem.detectors // 8)), np.uint8)
        for device, (adaptive, static, learning, oracle) in enumerate(arms):
            own = adaptive.sample(Memory(code, turned[device], flip, rounds), shots)
            plain = static.sample(Memory(code, unturned[device], flip, rounds), shots)
            if not first or problem.noise.drift:
                oracles[device].tell(errors[device])
            best = oracles[device].memory
            failed = (
                adaptive.fails(tracker.memory(device), *own),
                static.fails(blind, *plain),
                learning.fails(informed.memory(device), *plain),
                oracle.fails(best, *oracle.sample(best, shots)),
            )
            failures[device] += [np.bincount(stretch[x], minlength=len(edges)) for x in failed]
            packed[:, device] = own[0], plain[0]
        if first != starts[-1]:
            events = np.unpackbits(packed, axis=-1, count=problem.detectors, bitorder="little")
            tracker.update(events[0].view(bool))
            informed.update(events[1].view(bool))
        after_block(shots * len(span))
    return failures
