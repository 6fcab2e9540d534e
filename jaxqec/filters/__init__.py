"""Beliefs about a qubit's channel, as pure functions."""

from jaxqec.filters._cloud import frame_slopes
from jaxqec.filters._gaussian import GaussianFilter
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._particles import ParticleFilter
from jaxqec.filters._pooled import predict_pool, qubit_belief, start_pool, update_pool
from jaxqec.filters._prior import Prior
from jaxqec.filters._rotation import RotationFilter
from jaxqec.filters._static import Static, never_turns
from jaxqec.filters.grid import AngleGrid, BlochGrid
