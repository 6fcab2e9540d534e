"""Beliefs, as pure functions."""

from jaxqec.filters._angle_grid import AngleGrid, cell_nodes, default_cells
from jaxqec.filters._angle_jumps import EqualCells, RefiningCells, Window, moments, recentred, wrap
from jaxqec.filters._bloch_grid import BlochGrid
from jaxqec.filters._cloud import frame_slopes
from jaxqec.filters._engine_grids import EagerBlochGrid, EngineGrid, FixedShapeGrid, LazyBlochGrid
from jaxqec.filters._gaussian import GaussianFilter
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._lazy_grid import (
    absorb,
    look_ahead,
)
from jaxqec.filters._mechanism_belief import MechanismBelief
from jaxqec.filters._memory_belief import (
    MemoryBelief,
    MemoryLikelihood,
    error_matrices,
    expected_rates,
    start_belief,
    update_belief,
)
from jaxqec.filters._particles import ParticleFilter
from jaxqec.filters._pooled import predict_pool, qubit_belief, start_pool, update_pool
from jaxqec.filters._prior import Prior
from jaxqec.filters._rotation import RotationFilter
from jaxqec.filters._round_windows import check_tracked_size, count_rounds, round_windows
from jaxqec.filters._static import Static, never_turns
from jaxqec.filters._windows import Windows, choose_windows, count_subsets
