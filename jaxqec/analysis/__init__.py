"""Exact, differentiable answers that need no trials.

Every function works under `jit`, `vmap`, `grad` and `hessian`, with the code held static.
Given JAX arrays it follows their precision; given plain numbers or NumPy arrays it works
in their precision (float64 for Python numbers) and returns NumPy.
"""

from jaxqec.analysis._bounds import (
    closed_form_gain,
    dephasing_cells_needed,
    dephasing_p_fail,
    expected_gain,
    grid_hit_bound,
    grid_points_needed,
)
from jaxqec.analysis._design import Design, design_frames
from jaxqec.analysis._failure import leading_p_fail, log_p_fail, p_fail
from jaxqec.analysis._lifetimes import (
    optimal_gain,
    oracle_lifetime,
    static_dephasing_lifetime,
    static_lifetime,
)

__all__ = [
    "Design",
    "closed_form_gain",
    "dephasing_cells_needed",
    "dephasing_p_fail",
    "design_frames",
    "expected_gain",
    "grid_hit_bound",
    "grid_points_needed",
    "leading_p_fail",
    "log_p_fail",
    "optimal_gain",
    "oracle_lifetime",
    "p_fail",
    "static_dephasing_lifetime",
    "static_lifetime",
]
