"""Which of the six Clifford frames each qubit gets, and whether its short waits share it.

As for a code's patterns, Adam descends a mixture of the frames, which is bent from convex to
concave. The gradient then prices every single change at once, and the best ones are made.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._support.machine import side_by_side
from jaxqec._support.precision import own_settings
from jaxqec.analysis.design._circuit_bound import Block, Terms, log_estimate, terms_of
from jaxqec.analysis.design._circuit_turns import AXES, Turns
from jaxqec.analysis.design._patterns import annealed, effort, relisted, some_columns
from jaxqec.analysis.exact import Listed

# A part's weight is this scale times √p. The true bound's 2 would favour long walks that overlap.
# An error of several parts counts for less, since a decoder that finds one part expects the rest.
_SCALE, _SHARED = 1.0, 0.5
_SCALES, _SHAREDS = (0.6, 1.4), (1.0, 0.5, 0.3)  # The starts try others too.
_FLOOR = 1e-4  # Of the mean entry. A rate of zero would hide every logical error through it.
_MOST_POLISHES, _LEAST_GAIN = 60, 1e-7


class _Problem(NamedTuple):
    """The last axes are for the starts."""

    blocks: list[Block]
    parts: Array
    qubits: Array  # Of each entry.
    fixed: Array
    chances: Array  # (entries, frames, starts).
    log_scales: Any


@functools.partial(jax.jit, static_argnames="sampled")
def _descend(problem: _Problem, start: Array, sampled: int) -> Array:
    """Return logits of shape (qubits, frames, starts)."""
    blocks, parts, qubits, fixed, chances, log_scales = problem
    feeders = jnp.zeros(len(fixed), fixed.dtype).at[parts].add(1)[:, None]
    logs = jnp.log(chances + (fixed / jnp.maximum(feeders, 1))[parts][:, None])

    def loss(logits: Array, power: Array, key: Array) -> Array:
        shares = jax.nn.softmax(logits, 1)[qubits]
        mixed = jnp.sum(shares * jnp.exp(power / 2 * logs), 1) ** (2 / power[0])
        totals = jnp.where(feeders > 0, 0, fixed).at[parts].add(mixed)
        some = [x._replace(logicals=some_columns(x.logicals, key, sampled)) for x in blocks]
        return log_estimate(some, jnp.log(totals) / 2 + log_scales[None]).sum()

    return annealed(loss, start)


@jax.jit
def _priced(problem: _Problem, frames: Array) -> tuple[Array, Array]:
    """Return the log estimates for these entries' frames, and what each change would add."""
    blocks, parts, _, fixed, chances, log_scales = problem
    own = jnp.take_along_axis(chances, frames[:, None], 1)
    totals = fixed.at[parts].add(own[:, 0])
    values, pull = jax.vjp(
        lambda x: log_estimate(blocks, x), jnp.log(totals) / 2 + log_scales[None]
    )
    (slopes,) = pull(jnp.ones_like(values))
    growths = jnp.sqrt(1 + (chances - own) / totals[parts][:, None]) - 1
    return values, slopes[parts][:, None] * growths


class Search:
    """Designs for a device, and their estimates."""

    def __init__(self, turns: Turns) -> None:
        self._terms, self._blocks, self._halves = terms_of(turns)
        self._qubits = np.unique(turns.qubits, return_inverse=True)[1]
        starts, self._sampled = effort([x.logicals for x in self._blocks])
        self._width = starts // 2

    def designs(self, seed: int) -> np.ndarray:
        """Return the distinct ones that the starts reach, a row each."""
        rng, found = np.random.default_rng(seed), [np.zeros((0, len(self._qubits)), int)]
        is_listed = any(isinstance(x.logicals, Listed) for x in self._blocks)
        for _ in range((1 + is_listed) * bool(self._blocks)):
            shape = (2, self._qubits.max() + 1, len(AXES), self._width)
            tries = zip(rng.normal(size=shape), rng.spawn(2), strict=True)
            found += side_by_side([functools.partial(self._searched, *x) for x in tries])
            weights = self._log_weights(np.vstack(found[-2:]))
            self._blocks = [
                block._replace(
                    logicals=relisted(block.logicals, half, weights[block.parts[0]], rng)
                )
                for block, half in zip(self._blocks, self._halves, strict=True)
            ]
        return np.unique(np.vstack(found), axis=0)

    def log_estimates(self, designs: np.ndarray) -> np.ndarray:
        """Return them for these rows."""
        if not self._blocks:
            return np.zeros(len(designs))
        padded = np.resize(
            designs, (-(-len(designs) // self._width), self._width, len(self._qubits))
        )
        with own_settings(double=True):
            problem = self._problem()
            values = [_priced(problem, x.T[self._terms.groups])[0] for x in padded]
        return np.concatenate(values)[: len(designs)]

    def _problem(self, rng: np.random.Generator | None = None) -> _Problem:
        terms, width = self._terms, self._width
        scales = rng.uniform(*_SCALES, width) if rng else np.full(width, _SCALE)
        shared = rng.choice(_SHAREDS, width) if rng else np.full(width, _SHARED)
        fixed, chances = (x[0, ..., None] + x[1, ..., None] * shared for x in terms[::3])
        fixed += _FLOOR * terms.chances.mean()
        qubits = self._qubits[terms.groups]
        return jax.device_put(
            _Problem(self._blocks, terms.parts, qubits, fixed, chances, np.log(scales))
        )

    def _log_weights(self, designs: np.ndarray) -> np.ndarray:
        terms: Terms = self._terms
        own = np.take_along_axis(terms.chances.sum(0), designs.T[terms.groups], 1)
        totals = np.repeat(terms.fixed.sum(0)[:, None] + _FLOOR * own.mean(), len(designs), 1)
        np.add.at(totals, terms.parts, own)
        return np.log(np.minimum(totals, 1)) / 2

    def _searched(self, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with own_settings(double=True):
            frames = np.asarray(_descend(self._problem(rng), start, self._sampled)).argmax(1)
            return self._polished(self._problem(), frames[self._qubits]).T

    def _polished(self, problem: _Problem, designs: np.ndarray) -> np.ndarray:
        """Change the qubits that promise most, and fewer of them wherever that does not pay."""
        of_entries, qubits = self._terms.groups, self._qubits
        best, lowest = designs, np.full(self._width, np.inf)
        kept = np.zeros((len(qubits), len(AXES), self._width))
        changes = np.full(self._width, qubits.max() + 1)
        for _ in range(_MOST_POLISHES):
            values, of_each = jax.device_get(_priced(problem, designs[of_entries]))
            prices, pays = np.zeros_like(kept), values < lowest
            np.add.at(prices, of_entries, of_each)
            best, kept = np.where(pays, designs, best), np.where(pays, prices, kept)
            lowest, changes = np.minimum(values, lowest), np.where(pays, changes, changes // 2)
            # Of equal frames the plainest wins, and no turn at all before any.
            prices = kept + _LEAST_GAIN * (np.arange(len(AXES))[:, None] - best[:, None])
            by_qubit = np.zeros((qubits.max() + 1, *prices.shape[1:]))
            np.add.at(by_qubit, qubits, np.minimum(prices, prices[:, :1]))
            frames, gains = by_qubit.argmin(1)[qubits], -by_qubit.min(1)
            changes = np.minimum(changes, (gains > _LEAST_GAIN / 2).sum(0))
            if not changes.any():
                break
            is_worth = np.take_along_axis(prices, frames[:, None], 1)[:, 0] < prices[:, 0]
            moves = np.argsort(np.argsort(-gains, 0), 0) < changes
            designs = np.where(moves[qubits], frames * is_worth, best)
            lowest += _LEAST_GAIN / 10
        return best
