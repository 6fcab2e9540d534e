"""The best frames by the counting rule, in NumPy: `design_frames` would compile for each code.

A Y error is both an X and a Z error, so the rarest error goes there. What is left is how to share
the other two between X and Z.
"""

import numpy as np

from jaxqec.codes import Code
from jaxqec.decoders import COUNTING
from jaxqec.geometry import lapack_eigenframe, rates_in_frames

_SEARCH_POINTS, _SEARCH_ROUNDS = 17, 5


def _tilted(frames: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Turn eigenframes about Y, so that this share of the commonest error moves to Z."""
    cos, sin = np.sqrt(1 - moved)[..., None], np.sqrt(moved)[..., None]
    x, y, z = np.moveaxis(frames, -2, 0)
    return np.stack(np.broadcast_arrays(cos * x + sin * z, y, cos * z - sin * x), axis=-2)


def like_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return the counting rule's p_fail for each triple of rates."""
    return np.exp(COUNTING.host_log_p_fail(code, rates))


def shared_frame(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a tilt of the mean's eigenframe that minimises the mean p_fail over hypotheses p·A."""
    frame, best, width = lapack_eigenframe(errors.mean(0)), 0.5, 0.5
    for _ in range(_SEARCH_ROUNDS):
        tried = np.unique(np.clip(best + width * np.linspace(-1, 1, _SEARCH_POINTS), 0, 1))
        risks = [
            like_p_fail(code, rates_in_frames(errors, x)).mean() for x in _tilted(frame, tried)
        ]
        best, width = tried[np.argmin(risks)], width * 2 / (_SEARCH_POINTS - 1)
    return _tilted(frame, np.array(best))


def unlike_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return p_fail for rates of shape (candidates, n, 3), following the weights qubit by qubit."""
    alive, lost = np.zeros((len(rates), code.tx + 2, code.tz + 2)), np.zeros(len(rates))
    alive[:, 0, 0] = 1
    for x, y, z in rates.transpose(1, 2, 0)[..., None, None]:
        old, alive = alive[:, :-1, :-1], alive * (1 - x - y - z)
        alive[:, 1:, :-1] += x * old
        alive[:, 1:, 1:] += y * old
        alive[:, :-1, 1:] += z * old
        lost += alive[:, -1].sum(1) + alive[:, :-1, -1].sum(1)
        alive[:, -1] = alive[:, :, -1] = 0
    return lost


def own_frames(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a frame for each qubit. p_fail is linear in each one's rates, so none need tilt."""
    frames, qubits = lapack_eigenframe(errors), np.arange(code.n)
    rates = rates_in_frames(errors, frames)

    def risks(swapped: np.ndarray) -> np.ndarray:
        return unlike_p_fail(code, np.where(swapped[..., None], rates[:, ::-1], rates))

    # Start from each share of swapped qubits, spread evenly from the best to the worst.
    rank = np.argsort(np.argsort(rates[:, 0] - rates[:, 2])) * (5**0.5 - 1) / 2 % 1
    tried, lowest = rank < np.linspace(0, 1, code.n + 1)[:, None], np.inf
    while (found := risks(tried)).min() < lowest * (1 - 1e-9):
        swapped, lowest = tried[found.argmin()], found.min()
        tried = swapped ^ (qubits[:, None] == qubits)
    return _tilted(frames, swapped.astype(float))
