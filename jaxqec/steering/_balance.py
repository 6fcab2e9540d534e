"""How a code is best served by sharing its errors between X and Z.

A Y error is both an X and a Z error, so the best frame puts the channel's smallest eigenvalue
on Y. That leaves one angle, about Y, which sets the *balance*: X's share less Z's.
"""

import functools

import numpy as np

from jaxqec.codes import Code
from jaxqec.decoders import Decoder

# The shares on Y at which a balance is tabulated; closer together where errors are rare.
Y_SHARES = np.linspace(0, 1, 9) ** 2 / 3
ALL_ON_X = np.full(len(Y_SHARES), 9.0)  # Past the reach of any estimate, as is its negative.

_NEGLIGIBLE = 0.01  # A tilt must lower p_fail by this share, for some channel, to be used.
_SEARCH_POINTS, _SEARCH_ROUNDS = 17, 4


@functools.lru_cache(maxsize=1024)
def best_balance(code: Code, decoder: Decoder, p: float) -> np.ndarray:
    """Return the balance that minimises p_fail, at each of `Y_SHARES`."""
    y = Y_SHARES[:, None]
    reach, rows = 1 - 3 * y, np.arange(len(y))  # Neither X nor Z can take less than Y.

    def risks(balance: np.ndarray) -> np.ndarray:
        shares = np.broadcast_arrays((1 - y + balance) / 2, y, (1 - y - balance) / 2)
        return decoder.host_log_p_fail(code, p * np.stack(shares, axis=-1))

    best, width = np.zeros_like(y), reach
    for _ in range(_SEARCH_ROUNDS):
        tried = np.clip(best + width * np.linspace(-1, 1, _SEARCH_POINTS), -reach, reach)
        logs = risks(tried)
        best, width = tried[rows, logs.argmin(1), None], width * 2 / (_SEARCH_POINTS - 1)
    for side in (1, -1) if code.tx >= code.tz else (-1, 1):
        if (risks(side * reach)[:, 0] < logs.min(1) + _NEGLIGIBLE).all():
            return side * ALL_ON_X
    return best[:, 0]


def favours(balance: np.ndarray | None) -> str | None:
    """Return the axis on which a balance always puts the commonest error, if there is one."""
    if balance is None or np.array_equal(balance, ALL_ON_X):
        return "X"
    return "Z" if np.array_equal(balance, -ALL_ON_X) else None
