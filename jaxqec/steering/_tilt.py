"""From a channel's eigenframe to the best frame for a code."""

import copy
from typing import Any

import numpy as np
from jax import Array

from jaxqec._support.precision import array_library
from jaxqec.codes import Code
from jaxqec.filters import AngleGrid, BlochGrid, Filter
from jaxqec.geometry import tilted
from jaxqec.steering._balance import Y_SHARES
from jaxqec.steering._policies import MostProbable, Policy

_LEAST_GAP = 1e-6  # Between two eigenvalues. Below it, every tilt is the same.


def tilt(eigenframe: Any, matrix: Any, balance: Any, swap_above: Any = None) -> Any:
    """Turn the eigenframe of one `matrix` about Y, as near to `balance` as its shares allow.

    Args:
        eigenframe: The frame with the largest eigenvalue on X and the smallest on Y.
        matrix: The channel's A, or an estimate of it.
        balance: From `best_balance`.
        swap_above: For a qubit with a frame of its own. It does not tilt, but swaps X and Z
            if the tilt would move more than this share of the way.
    """
    xp = array_library(eigenframe, matrix, balance)
    axes = [[eigenframe[a, i] for i in range(3)] for a in range(3)]
    x, y, z = (
        sum(r[i] * sum(matrix[i, j] * r[j] for j in range(3)) for i in range(3)) for r in axes
    )
    nodes, wanted = Y_SHARES.tolist(), balance[0]
    for k in range(1, len(nodes)):
        along = xp.clip((y - nodes[k - 1]) / (nodes[k] - nodes[k - 1]), 0, 1)
        wanted = wanted + along * (balance[k] - balance[k - 1])
    moved = (1 - xp.clip(wanted / xp.maximum(x - z, _LEAST_GAP), -1, 1)) / 2
    moved = xp.where(x - z > _LEAST_GAP, moved, 0)
    if swap_above is not None:
        moved = (moved > swap_above).astype(moved.dtype)
    return tilted(eigenframe, moved)


def swap_thresholds(p: Any) -> Any:
    """Return each qubit's `swap_above`, given each one's error probability.

    Swapping a share of the qubits beats tilting them all by that share, as it narrows the
    spread of the weights. The golden ratio scatters those qubits over the code.
    """
    order = np.argsort(np.arange(len(p)) * (5**0.5 - 1) / 2 % 1)
    return ((p[order].cumsum() - p[order] / 2) / p.sum())[np.argsort(order)]


def keeps_paper_rule(code: Code, estimator: object, policy: Policy | None) -> bool:
    """Tell whether this is the paper's own scheme, which always uses the eigenframe."""
    is_grid = isinstance(estimator, BlochGrid | AngleGrid)
    return is_grid and type(policy) is MostProbable and code.tx > code.tz


def uses_eigenframe(estimator: object) -> bool:
    """Tell whether a filter leaves the choice of frame to jaxqec, having no `frame` of its own."""
    return getattr(type(estimator), "frame", None) in (Filter.frame, AngleGrid.frame)


def for_code(estimator: Filter, balance: Array | None, swap_above: Array | None = None) -> Filter:
    """Return the filter that a policy gets: one whose `frame` is the best for the code."""
    if balance is None or not uses_eigenframe(estimator):
        return estimator

    def frame(matrix: Array) -> Array:
        return tilt(estimator.frame(matrix), matrix, balance, swap_above)

    steered = copy.copy(estimator)
    object.__setattr__(steered, "frame", frame)
    return steered
