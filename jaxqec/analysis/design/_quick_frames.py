"""The best frames by the counting rule, in NumPy: `design_frames` would compile for each code.

A Y error is both an X and a Z error, so the rarest error goes there. What is left is how to share
the other two between X and Z.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqec.codes import Code
from jaxqec.decoders import final_risks, like_p_fail, risks_before, unlike_p_fail
from jaxqec.geometry import lapack_eigenframe, rates_in_frames, tilted

_SEARCH_POINTS = 17  # In each round, which narrows the search eight times.
_TILT_ROUNDS = 5  # They find the share to 2e-5.


def zoomed_minimum(
    risks: Callable[[np.ndarray], Any], low: Any, high: Any, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return where `risks` is lowest from `low` to `high`, and its value, by ever finer grids.

    `risks` gets the points along a last axis. For several searches, give the limits as columns.
    """
    best, width = (low + high) / 2, (high - low) / 2
    for _ in range(rounds):
        tried = np.clip(best + width * np.linspace(-1, 1, _SEARCH_POINTS), low, high)
        values = np.asarray(risks(tried))
        best = np.take_along_axis(tried, values.argmin(-1, keepdims=True), -1)
        width = width * 2 / (_SEARCH_POINTS - 1)
    return best[..., 0], values.min(-1)


def shared_frame(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a tilt of the mean's eigenframe that minimises the mean p_fail over hypotheses p·A."""
    frame = lapack_eigenframe(errors.mean(0))

    def risks(moved: np.ndarray) -> list[float]:
        return [like_p_fail(code, rates_in_frames(errors, x)).mean() for x in tilted(frame, moved)]

    return tilted(frame, zoomed_minimum(risks, 0, 1, _TILT_ROUNDS)[0])


def _after(chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Apply the transpose of `risks_before`, to the chances of each weight on X and on Z."""
    x, y, z = np.moveaxis(rates, -1, 0)[..., None, None]
    alive, after = chances[..., :-1, :-1], chances.copy()
    after[..., :-1, :-1] *= 1 - x - y - z
    after[..., 1:, :-1] += x * alive
    after[..., 1:, 1:] += y * alive
    after[..., :-1, 1:] += z * alive
    return after


def own_frames(code: Code, errors: np.ndarray) -> np.ndarray:
    """Return a frame for each qubit. p_fail is linear in each one's rates, so none need tilt."""
    frames = lapack_eigenframe(errors)
    rates = rates_in_frames(errors, frames)
    choices = np.stack([rates, rates[:, ::-1]], 1)
    # Start from the best share of swapped qubits, spread evenly from the best to the worst.
    rank = np.argsort(np.argsort(rates[:, 0] - rates[:, 2])) * (5**0.5 - 1) / 2 % 1

    def chosen(swapped: np.ndarray) -> np.ndarray:
        return choices[np.arange(code.n), swapped.astype(int)]

    def risks_of_shares(shares: np.ndarray) -> np.ndarray:
        return unlike_p_fail(code, chosen(rank < shares[:, None]))

    rounds = 1 if 2 * code.n < _SEARCH_POINTS else 2
    swapped = rank < zoomed_minimum(risks_of_shares, 0, 1, rounds)[0]
    has_changed = True
    while has_changed:  # Each qubit in turn takes the better of its two frames.
        last, has_changed = final_risks(code), False
        chances = np.zeros_like(last)
        chances[0, 0] = 1
        later = list(itertools.accumulate(chosen(swapped)[:0:-1], risks_before, initial=last))
        for qubit, risks in enumerate(reversed(later)):
            both = _after(np.stack([chances] * 2), choices[qubit])
            own, other = np.roll((both * risks).sum((1, 2)), swapped[qubit])
            if other < own * (1 - 1e-9):
                swapped[qubit], has_changed = not swapped[qubit], True
            chances = both[int(swapped[qubit])]
    return tilted(frames, swapped.astype(float))


def best_frames_and_p_fail(code: Code, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return those for one p·A, or for one on each qubit."""
    if errors.ndim == 2:
        frames = shared_frame(code, errors[None])
        return frames, float(like_p_fail(code, rates_in_frames(errors, frames)))
    frames = own_frames(code, errors)
    return frames, float(unlike_p_fail(code, rates_in_frames(errors, frames)))
