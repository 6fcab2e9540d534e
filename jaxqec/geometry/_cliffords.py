"""The six frames that permute the axes, and the Clifford gates that make them."""

from typing import Any

import numpy as np

from jaxqec._support.precision import array_library

# By Stim's names, the plainest first. A gate U has U σ_a U† = r_a · σ for each row r_a.
GATES = ("I", "H", "H_YZ", "H_XY", "C_XYZ", "C_ZYX")
PERMUTATIONS = np.array(
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 0, 1], [0, -1, 0], [1, 0, 0]],
        [[-1, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
        [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
        [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
    ],
    np.float64,
)
AXES = np.abs(PERMUTATIONS).argmax(-1)  # The lab's axis for each of the code's, in each frame.


def gate_names(frames: Any) -> list[str] | None:
    """Return the gate of each frame, shape (n, 3, 3); None unless each is one of `PERMUTATIONS`."""
    matches = np.abs(np.asarray(frames)[:, None] - PERMUTATIONS).max((2, 3)) < 1e-6
    return [GATES[index] for index in matches.argmax(1)] if matches.any(1).all() else None


def nearest_permutation(rates: Any, wanted: Any) -> Any:
    """Return the plainest permutations that bring `rates` nearest to `wanted`, both (..., 3)."""
    xp = array_library(rates, wanted)
    permuted = rates[..., AXES]
    misses = ((permuted - wanted[..., None, :]) ** 2).sum(-1)
    slack = 1e-12 * (rates**2).sum(-1, keepdims=True)
    choice = xp.argmax(misses <= misses.min(-1, keepdims=True) + slack, axis=-1)
    return xp.asarray(PERMUTATIONS, rates.dtype)[choice]
