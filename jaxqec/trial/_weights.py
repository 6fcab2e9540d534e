"""The error weights of a cycle on identical qubits, under the counting rule."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._draws import to_unit
from jaxqec._support.precision import array_library
from jaxqec.codes import Code
from jaxqec.decoders import log_factorials
from jaxqec.trial._streams import Streams

CERTAIN = 1e3  # The hazard of a cycle that must fail.
MAX_PATTERNS = 200_000
_MOST_UNROLLED = 64
_BITS = 10  # For each of three counts that are packed into one integer.


class Errors(NamedTuple):
    """What a sampler draws for a cycle with an error."""

    counts: Array  # What the filter sees.
    hazard: Array  # −log(1 − p_fail).
    log_chance: Array  # Of this draw, given survival. Only its gradient is used.


@functools.cache
def _patterns(n: int, tx: int, tz: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (w_x, w_y, w_z) up to tx + tz errors that survive, and those that fail.

    The heaviest come first, since a uniform draw resolves rare events best near zero.
    """
    most = max(tx + tz, 1)
    if math.comb(most + 3, 3) > MAX_PATTERNS:
        raise ValueError(
            f"simulating tx + tz = {most} needs more than {MAX_PATTERNS:,} patterns of "
            "errors, the limit"
        )
    every = np.indices((most + 1,) * 3).reshape(3, -1)
    every = every[:, np.argsort(-every.sum(0), kind="stable")]
    x, y, z = every = every[:, every.sum(0) <= min(most, n)]
    survives = (x + y <= tx) & (z + y <= tz)
    # The empty pattern stays only where nothing else survives, and then has probability zero.
    return every[:, survives & ((x + y + z > 0) | (tx + tz == 0))], every[:, ~survives]


@dataclass(frozen=True)
class WeightSampler:
    """Draws the weights of a cycle, given that it has an error and survives.

    Attributes:
        code: The code.
        log_survivable: The log-probability of each pattern that survives, given an error, and
            before the shares multiply it.
        log_failing: The same for those that fail.
        hopeless: The probability of so many errors that their types do not matter.
    """

    code: Code
    log_survivable: Any
    log_failing: Any
    hopeless: Any

    @staticmethod
    def of(code: Code, p: Any) -> "WeightSampler":
        """Work out all that depends on p; for a plain number on the host, in float64."""
        # A copy, since JAX remembers the precision in which it first met a NumPy array.
        xp, n, factorial = array_library(p), code.n, log_factorials(code.n).copy()
        weight, log_p, log_rest = np.arange(n + 1), xp.log(p), xp.log1p(-p)
        ordered = factorial[n] - factorial[::-1] + weight * log_p + (n - weight) * log_rest
        ordered = xp.where(weight > 0, ordered - xp.log(-xp.expm1(n * log_rest)), -1e4)
        survivable, failing = (
            ordered[patterns.sum(0)] - factorial[patterns].sum(0)
            for patterns in _patterns(n, code.tx, code.tz)
        )
        heavy = (ordered - factorial)[max(code.tx + code.tz, 1) + 1 :]
        return WeightSampler(code, survivable, failing, xp.exp(heavy).sum())

    def at(self, p: Array | None) -> "WeightSampler":
        """Return the sampler for another p, if one is given."""
        return self if p is None else self.of(self.code, p)

    @property
    def survivable(self) -> np.ndarray:
        """The weights that `draw` picks from, shape (3, patterns)."""
        return _patterns(self.code.n, self.code.tx, self.code.tz)[0]

    @property
    def is_unrolled(self) -> bool:
        """Whether those are so few that `pick` is written out."""
        return self.survivable.shape[1] <= _MOST_UNROLLED

    def draw(self, shares: Array, word: Array, streams: Streams) -> Errors:
        """Draw a cycle's weights from one random word."""
        survivals, failure = self.chances(shares)
        packed, survival = self.pick(survivals, word)
        chance = jnp.where(_packed(self.survivable) == packed, survivals, 0).sum()
        tiny = jnp.finfo(chance.dtype).tiny
        log_chance = jnp.log(jnp.maximum(chance, tiny)) - jnp.log(jnp.maximum(survival, tiny))
        return Errors(unpack(packed), hazard_of(failure, survival), log_chance)

    def chances(self, shares: Array) -> tuple[Array, Array]:
        """Return the probability, given an error, of each survivable pattern and of failure."""
        logs = jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).tiny))

        def probabilities(base: Array, patterns: np.ndarray) -> Array:
            x, y, z = jnp.asarray(patterns, shares.dtype)
            return jnp.exp(base + x * logs[0] + y * logs[1] + z * logs[2])

        survivable, failing = _patterns(self.code.n, self.code.tx, self.code.tz)
        failure = probabilities(self.log_failing, failing).sum() + self.hopeless
        return probabilities(self.log_survivable, survivable), failure

    def pick(self, chances: Array, words: Array) -> tuple[Array, Array]:
        """Return the packed survivable pattern that each word selects, and the total chance."""
        packed = _packed(self.survivable)
        if not self.is_unrolled:
            edges = jnp.cumsum(chances)
            passed = jnp.searchsorted(edges[:-1], to_unit(words) * edges[-1], method="compare_all")
            return jnp.asarray(packed)[passed], edges[-1]
        # Written out, this has no small axis, so it vectorises across trials.
        *lower, total = itertools.accumulate(chances)
        target, picked = to_unit(words) * total, jnp.full(words.shape, packed[0])
        for edge, pattern in zip(lower, packed[1:], strict=True):
            picked = jnp.where(target > edge, pattern, picked)
        return picked, total

    def most_at_once(self) -> int:
        """Return how many packed weights can be added before a count overflows."""
        return (2**_BITS - 1) // max(self.code.tx, self.code.tz, 1)


def hazard_of(failure: Array, survival: Array) -> Array:
    """Return −log(1 − p_fail), from numbers in proportion to the chances of both outcomes."""
    is_certain = survival < 1e-18 * failure  # The square of that ratio still fits a float32.
    return jnp.where(is_certain, CERTAIN, jnp.log1p(failure / jnp.where(is_certain, 1, survival)))


def _packed(patterns: np.ndarray) -> np.ndarray:
    x, y, z = patterns
    return (x | y << _BITS | z << 2 * _BITS).astype(np.int32)


def unpack(packed: Array) -> Array:
    """Return the X, Y and Z counts, as floats along a new first axis."""
    shifts = (_BITS * jnp.arange(3, dtype=jnp.int32)).reshape((3,) + (1,) * packed.ndim)
    return ((packed[None] >> shifts) & (2**_BITS - 1)).astype(float)
