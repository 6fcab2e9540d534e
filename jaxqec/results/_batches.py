"""Trials as they come from a runner or a store, and how they are numbered."""

from typing import NamedTuple

import numpy as np

GROUPS = STRATA = 32
BLOCK = GROUPS * STRATA
MAX_TRIALS = 100_000_000


class Batch(NamedTuple):
    """The results of consecutive trials, as one array for each column."""

    span: range
    columns: dict[str, np.ndarray]
    seconds: float  # This batch's share of the wall-clock time.
    device: str


class Baselines(NamedTuple):
    """Exact lifetimes. One that is None is simulated, on the same trials as the estimator."""

    static: float | None
    oracle: float | None


def group_of(indices: np.ndarray) -> np.ndarray:
    """Return each trial's group. Neighbours differ, so a small run has many groups too."""
    return indices // BLOCK * GROUPS + indices % GROUPS
