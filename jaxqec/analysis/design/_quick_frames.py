"""The best frames by the counting rule, in NumPy: `design_frames` would compile for each code.

A Y error is both an X and a Z error, so the rarest error goes there. What is left is how to share
the other two between X and Z.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqec.codes import Code
from jaxqec.decoders import COUNTING
from jaxqec.geometry import lapack_eigenframe, rates_in_frames

_SEARCH_POINTS, _FINEST_SHARE = 17, 1e-4


def _tilted(frames: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Turn eigenframes about Y, so that this share of the commonest error moves to Z."""
    cos, sin = np.sqrt(1 - moved)[..., None], np.sqrt(moved)[..., None]
    x, y, z = np.moveaxis(frames, -2, 0)
    return np.stack(np.broadcast_arrays(cos * x + sin * z, y, cos * z - sin * x), axis=-2)


def like_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return the counting rule's p_fail for each triple of rates."""
    return np.exp(COUNTING.host_log_p_fail(code, rates))


def _best_share(risks: Callable[[np.ndarray], Any], finest: float = _FINEST_SHARE) -> np.ndarray:
    """Return the share, from 0 to 1, with the lowest of `risks(shares)`."""
    best, width = np.array(0.5), 0.5
    while width > finest:
        tried = np.unique(np.clip(best + width * np.linspace(-1, 1, _SEARCH_POINTS), 0, 1))
        best, width = np.array(tried[np.argmin(risks(tried))]), width * 2 / (_SEARCH_POINTS - 1)
    return best


def shared_frame(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a tilt of the mean's eigenframe that minimises the mean p_fail over hypotheses p·A."""
    frame = lapack_eigenframe(errors.mean(0))

    def risks(moved: np.ndarray) -> list[float]:
        return [like_p_fail(code, rates_in_frames(errors, x)).mean() for x in _tilted(frame, moved)]

    return _tilted(frame, _best_share(risks))


def _after(chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Add a qubit to the chances of each weight on X and on Z. Failures gather in the last ones."""
    x, y, z = np.moveaxis(rates, -1, 0)[..., None, None]
    alive, after = chances[..., :-1, :-1], chances.copy()
    after[..., :-1, :-1] *= 1 - x - y - z
    after[..., 1:, :-1] += x * alive
    after[..., 1:, 1:] += y * alive
    after[..., :-1, 1:] += z * alive
    return after


def _before(risks: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Apply the transpose of `_after`, to the chance of failing from each pair of weights."""
    (x, y, z), before = rates, risks.copy()
    before[:-1, :-1] *= 1 - x - y - z
    before[:-1, :-1] += x * risks[1:, :-1] + y * risks[1:, 1:] + z * risks[:-1, 1:]
    return before


def _ends(code: Code) -> tuple[np.ndarray, np.ndarray]:
    """Return the chances before the first qubit, and the risks after the last."""
    chances, risks = np.zeros((2, code.tx + 2, code.tz + 2))
    chances[0, 0] = risks[-1] = risks[:, -1] = 1
    return chances, risks


def unlike_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return p_fail for rates of shape (candidates, n, 3), following the weights qubit by qubit."""
    start, fails = _ends(code)
    chances = functools.reduce(_after, rates.swapaxes(0, 1), np.tile(start, (len(rates), 1, 1)))
    return (chances * fails).sum((1, 2))


def own_frames(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a frame for each qubit. p_fail is linear in each one's rates, so none need tilt."""
    frames = lapack_eigenframe(errors)
    rates = rates_in_frames(errors, frames)
    choices = np.stack([rates, rates[:, ::-1]], 1)
    # Start from the best share of swapped qubits, spread evenly from the best to the worst.
    rank = np.argsort(np.argsort(rates[:, 0] - rates[:, 2])) * (5**0.5 - 1) / 2 % 1

    def chosen(swapped: np.ndarray) -> np.ndarray:
        return choices[np.arange(code.n), swapped.astype(int)]

    finest = 1 / min(2 * code.n, _SEARCH_POINTS)
    swapped = rank < _best_share(lambda x: unlike_p_fail(code, chosen(rank < x[:, None])), finest)
    has_changed = True
    while has_changed:  # Each qubit in turn takes the better of its two frames.
        (chances, last), has_changed = _ends(code), False
        later = list(itertools.accumulate(chosen(swapped)[:0:-1], _before, initial=last))
        for qubit, risks in enumerate(reversed(later)):
            both = _after(np.stack([chances] * 2), choices[qubit])
            own, other = np.roll((both * risks).sum((1, 2)), swapped[qubit])
            if other < own * (1 - 1e-9):
                swapped[qubit], has_changed = not swapped[qubit], True
            chances = both[int(swapped[qubit])]
    return _tilted(frames, swapped.astype(float))


def best_frames_and_p_fail(code: Code, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return those for one p·A, or for one on each qubit."""
    if errors.ndim == 2:
        frames = shared_frame(code, errors[None])
        return frames, float(like_p_fail(code, rates_in_frames(errors, frames)))
    frames = own_frames(code, errors)
    return frames, float(unlike_p_fail(code, rates_in_frames(errors, frames)[None])[0])
