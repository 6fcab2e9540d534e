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
from jaxqec._xla import materialise, positive_log, positive_log1p
from jaxqec.codes import Code
from jaxqec.decoders import log_factorials
from jaxqec.engine.loops._tally import CERTAIN

MAX_PATTERNS = 200_000
_MOST_UNROLLED = 64
_BITS = 10  # For each of three counts that are packed into one integer.


class WeightLaw(NamedTuple):
    """Log-probabilities, given an error, that the shares have yet to multiply."""

    survivable: Array
    failing: Array
    hopeless: Array  # The probability of so many errors that their types do not matter.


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
    """Draws weights given that the cycle has an error and survives; gives the hazard apart."""

    code: Code

    @property
    def survivable(self) -> np.ndarray:
        """The weights that `draw` picks from, shape (3, patterns)."""
        return _patterns(self.code.n, self.code.tx, self.code.tz)[0]

    @property
    def is_unrolled(self) -> bool:
        """Whether those are so few that `pick` is written out."""
        return self.survivable.shape[1] <= _MOST_UNROLLED

    def law(self, p: Any) -> WeightLaw:
        """Work out all that depends on p; for a plain number on the host, in float64."""
        xp, n, factorial = array_library(p), self.code.n, log_factorials(self.code.n)
        weight, log_p, log_rest = np.arange(n + 1), xp.log(p), xp.log1p(-p)
        ordered = factorial[n] - factorial[::-1] + weight * log_p + (n - weight) * log_rest
        ordered = xp.where(weight > 0, ordered - xp.log(-xp.expm1(n * log_rest)), -1e4)
        survivable, failing = (
            ordered[patterns.sum(0)] - factorial[patterns].sum(0)
            for patterns in _patterns(n, self.code.tx, self.code.tz)
        )
        heavy = (ordered - factorial)[max(self.code.tx + self.code.tz, 1) + 1 :]
        return WeightLaw(survivable, failing, xp.exp(heavy).sum())

    def traced_law(self, law: WeightLaw, p: Array) -> WeightLaw:
        """Return the law for a p that is known only as the trial runs."""
        return self.law(p)

    def chances(self, law: WeightLaw, shares: Array) -> tuple[Array, Array]:
        """Return the probability, given an error, of each survivable pattern and of failure."""
        logs = positive_log(jnp.maximum(shares, jnp.finfo(shares.dtype).tiny))
        logs = materialise(logs)

        def probabilities(base: Array, patterns: np.ndarray) -> Array:
            x, y, z = jnp.asarray(patterns, shares.dtype)
            return jnp.exp(base + x * logs[0] + y * logs[1] + z * logs[2])

        survivable, failing = _patterns(self.code.n, self.code.tx, self.code.tz)
        failure = probabilities(law.failing, failing).sum() + law.hopeless
        return probabilities(law.survivable, survivable), failure

    def draw(self, law: WeightLaw, shares: Array, words: Array) -> tuple[Array, Array]:
        """Return packed weights for each of `words`, and the hazard of a cycle with an error."""
        survivals, failure = self.chances(law, shares)
        packed, survival = self.pick(survivals, words)
        return packed, jnp.minimum(positive_log1p(failure / survival), CERTAIN)

    def pick(self, chances: Array, words: Array) -> tuple[Array, Array]:
        """Return the packed survivable pattern that each word selects, and the total chance."""
        x, y, z = self.survivable
        packed = (x | y << _BITS | z << 2 * _BITS).astype(np.int32)
        if not self.is_unrolled:
            edges = jnp.cumsum(chances)
            passed = jnp.searchsorted(edges[:-1], to_unit(words) * edges[-1], method="compare_all")
            return jnp.asarray(packed)[passed], edges[-1]
        # Written out, this is one vector kernel across the lanes.
        *lower, total = itertools.accumulate(materialise(chances))
        target, picked = to_unit(words) * materialise(total), jnp.full(words.shape, packed[0])
        for edge, pattern in zip(lower, packed[1:], strict=True):
            picked = jnp.where(target > edge, pattern, picked)
        return materialise(picked), total

    def most_at_once(self) -> int:
        """Return how many packed weights can be added before a count overflows."""
        return (2**_BITS - 1) // max(self.code.tx, self.code.tz, 1)


def unpack(packed: Array) -> Array:
    """Return the X, Y and Z counts, as floats along a new first axis."""
    shifts = (_BITS * jnp.arange(3, dtype=jnp.int32)).reshape((3,) + (1,) * packed.ndim)
    return ((packed[None] >> shifts) & (2**_BITS - 1)).astype(float)
