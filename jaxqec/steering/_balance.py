"""How a code is best served by sharing its errors between X and Z.

A Y error is both an X and a Z error, so the best frame puts the channel's smallest eigenvalue
on Y. That leaves one angle, about Y, which sets the *balance*: X's share less Z's.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqec._support.precision import is_traced
from jaxqec.analysis.design import zoomed_minimum
from jaxqec.codes import Code
from jaxqec.decoders import Decoder

# The shares on Y at which a balance is tabulated; closer together where errors are rare.
Y_SHARES = np.linspace(0, 1, 9) ** 2 / 3
ALL_ON_X = np.full(len(Y_SHARES), 9.0)  # Past the reach of any estimate, as is its negative.

_NEGLIGIBLE = 0.01  # A tilt must lower p_fail by this share, for some channel, to be used.
_SEARCH_ROUNDS = 4  # They find the balance to 2e-4.
# Closest together at large p, where the balance changes fastest.
_TABLE_P = 10 ** -np.geomspace(20, 0.3, 96)


@functools.lru_cache(maxsize=1024)
def best_balance(code: Code, decoder: Decoder, p: float) -> np.ndarray:
    """Return the balance that minimises p_fail, at each of `Y_SHARES`."""
    y = Y_SHARES[:, None]
    reach = 1 - 3 * y  # Neither X nor Z can take less than Y.

    def risks(balance: np.ndarray) -> np.ndarray:
        shares = np.broadcast_arrays((1 - y + balance) / 2, y, (1 - y - balance) / 2)
        return decoder.host_log_p_fail(code, p * np.stack(shares, axis=-1))

    best, lowest = zoomed_minimum(risks, -reach, reach, _SEARCH_ROUNDS)
    for side in (1, -1) if code.tx >= code.tz else (-1, 1):
        if (risks(side * reach)[:, 0] < lowest + _NEGLIGIBLE).all():
            return side * ALL_ON_X
    return best


def balance_at(code: Code, decoder: Decoder, p: Any) -> Any:
    """Return `best_balance`; for a traced p, by interpolating between its values at `_TABLE_P`."""
    if not is_traced(p):
        return best_balance(code, decoder, float(p)).copy()  # JAX would remember its precision.
    table = jnp.asarray(np.stack([best_balance(code, decoder, x) for x in _TABLE_P.tolist()]))
    place = jnp.interp(jnp.log(p), np.log(_TABLE_P), jnp.arange(len(table), dtype=float))
    row = jnp.minimum(place.astype(int), len(table) - 2)
    below, above, along = table[row], table[row + 1], place - row
    # Nothing lies between a tilt and none.
    are_tilts = (jnp.abs(below[0]) <= 1) & (jnp.abs(above[0]) <= 1)
    return below + jnp.where(are_tilts, along, jnp.round(along)) * (above - below)


def favours(balance: np.ndarray | None) -> str | None:
    """Return the axis on which a balance always puts the commonest error, if that is known."""
    if is_traced(balance):
        return None
    if balance is None or np.array_equal(balance, ALL_ON_X):
        return "X"
    return "Z" if np.array_equal(balance, -ALL_ON_X) else None
