"""Errors on actual qubits, for unlike qubits and for real decoding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._draws import to_unit, uniform_pairs
from jaxqec._support.precision import array_library
from jaxqec._xla import running_sum, stored
from jaxqec.codes import Code
from jaxqec.decoders import Decoder


class QubitLaw(NamedTuple):
    p: Any
    first_error_edges: Any  # The cumulative law of the lowest qubit with an error.
    tables: Any


def _law(p: Any, cumulate: Callable, tables: Any) -> QubitLaw:
    xp = array_library(p)
    any_so_far = -xp.expm1(cumulate(xp.log1p(-p)))
    return QubitLaw(p, any_so_far / any_so_far[-1], tables)


@dataclass(frozen=True)
class QubitSampler:
    """Draws every qubit's error, given that the cycle has one, and judges the cycle."""

    code: Code
    decoder: Decoder

    def law(self, p: np.ndarray) -> QubitLaw:
        """Work out on the host, in float64, all that depends on each qubit's p."""
        return _law(p, np.cumsum, self.decoder.tables(self.code))

    def traced_law(self, law: QubitLaw, p: Array) -> QubitLaw:
        """Return the law for a p that is known only as the trial runs."""
        return _law(jnp.broadcast_to(p, self.code.n), running_sum, law.tables)

    def draw(self, law: QubitLaw, shares: Array, word: Array, key: Array) -> tuple[Array, Array]:
        """Return what the filter sees on each qubit, shape (n, 3), and whether the cycle fails."""
        return self.judge(law, *self.hits(law, word, key), shares)

    def hits(self, law: QubitLaw, word: Array, key: Array) -> tuple[Array, Array]:
        """Return which qubits have an error, and for each a uniform draw that picks its type."""
        qubit = jnp.arange(self.code.n)
        chance, kind = uniform_pairs(key, qubit.shape)
        first = stored((to_unit(word) > law.first_error_edges).sum())
        hit = (qubit == first) | ((qubit > first) & (chance < law.p))
        return hit, kind

    def judge(self, law: QubitLaw, hit: Array, kind: Array, shares: Array) -> tuple[Array, Array]:
        """Finish `draw`. Only the shares of the qubits that are hit matter."""
        # Rare types sit near zero, where the draw is finest.
        y_share, z_share = shares[..., 1], shares[..., 2]
        z_part = hit & (kind < y_share + z_share)
        x_part = hit & ((kind < y_share) | ~z_part)
        x_part, z_part, failed = self.decoder.judge(
            self.code, law.tables, *stored((x_part, z_part))
        )
        parts = stored(x_part.astype(jnp.int32) + 2 * z_part.astype(jnp.int32))
        seen = parts[:, None] == np.array([[1, 3, 2]], np.int32)  # X, Y and Z.
        return seen.astype(float), failed
