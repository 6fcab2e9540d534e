"""One watched trial."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxqec.filters import Estimate


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One trial, with a row for each cycle with an error.

    Under fixed dephasing a row also holds all the errors since the frame was last picked.

    Attributes:
        cycles: The number of the cycle, counting from 1.
        errors: The X, Y and Z errors that the filter saw; none in a failing cycle.
        truth: The true A.
        estimate: The filter's estimate before it saw those errors.
        frames: The frame in force.
        status: `failed`, `censored`, or `running` if the recording ended first.
    """

    cycles: np.ndarray
    errors: np.ndarray
    truth: np.ndarray
    estimate: "Estimate"
    frames: np.ndarray
    status: str
