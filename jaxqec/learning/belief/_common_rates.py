"""A second prior, for a starting model that says little: many families share a few rates.

A device repeats its gates, so the true rates bunch. Their law is fitted freely, for the mechanisms
of each size, and each family is drawn towards it.
"""

import numpy as np

from jaxqec.circuits import Device, one_each
from jaxqec.learning.belief._closed_form import ClosedForm

_STEP, _BLUR, _MOST_STEPS = 0.025, 0.04, 400  # The first two in the log of a rate.
_FEWEST_FAMILIES, _MOST_FITTED, _ROUNDS = 100, 5000, 200
_CAUTION = 2.0  # Over the root of their number: the law is fitted to the same families.


def with_common_rates(
    device: Device, evidence: ClosedForm, attenuations: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return other estimates wherever they should err less, and the variances of their logs.

    Args:
        device: The mechanisms.
        evidence: The record.
        attenuations: The estimates so far. Those of a family keep their proportions.
        errors: Draws of the errors of their logs, as columns.
    """
    families, members = device.families, one_each(device.families).T.tocsr()
    mean = members / members.sum(1)[:, None]
    logs, shared = mean @ np.log(attenuations), mean @ errors
    shape, variances = attenuations / np.exp(logs)[families], np.mean(shared**2, 1)
    own = np.mean((errors - shared[families]) ** 2, 1)
    sizes = np.round(mean @ device.model.flips.sum(1))
    for size in np.unique(sizes):
        if len(rows := np.flatnonzero(sizes == size)) < _FEWEST_FAMILIES:
            continue
        low, high = logs[rows].min() - 1, logs[rows].max() + 1
        grid = np.linspace(low, high, min(int((high - low) / _STEP), _MOST_STEPS))
        some = members[rows]
        table = np.stack([some @ evidence.log_likelihoods(shape * np.exp(x)) for x in grid], 1)
        chances = _posteriors(table, grid)
        found = chances @ grid
        spread = (chances * (grid - found[:, None]) ** 2).sum(1) + _STEP**2 / 12
        spread *= (1 + _CAUTION / len(rows) ** 0.5) ** 2
        if some.sum(1) @ (spread - variances[rows]) < 0:
            logs[rows], variances[rows] = found, spread
    return shape * np.exp(logs)[families], variances[families] + own


def _posteriors(log_likelihoods: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return each row's posterior on the grid, under the likeliest blurred law (found by EM)."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True))
    blur = np.exp(-(((grid[:, None] - grid) / _BLUR) ** 2) / 2)
    blur /= blur.sum(0)
    fitted = likelihoods[:: -(-len(likelihoods) // _MOST_FITTED)] @ blur + 1e-30
    law = np.full(len(grid), 1 / len(grid))
    for _ in range(_ROUNDS):
        law = np.maximum(law * (1 / (fitted @ law) @ fitted) / len(fitted), 1e-12)
    posteriors = likelihoods * (blur @ law)
    return posteriors / posteriors.sum(1, keepdims=True)
