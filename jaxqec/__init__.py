"""Adaptive encoding for asymmetric quantum codes (arXiv:1612.05823), in JAX.

The public interface is the names in `__all__`, and those of `jaxqec.analysis` and
`jaxqec.plot`. Each is imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxqec._support.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxqec import analysis as analysis
    from jaxqec import plot as plot
    from jaxqec.campaign._merge import load_results as load_results
    from jaxqec.campaign._simulate import simulate as simulate
    from jaxqec.codes._code import Code as Code
    from jaxqec.engine._comparisons import compare as compare
    from jaxqec.engine._comparisons import fit_exponent as fit_exponent
    from jaxqec.engine._inspect import lower as lower
    from jaxqec.engine._problem import Oracle as Oracle
    from jaxqec.engine._result import Result as Result
    from jaxqec.engine._trajectory import Trajectory as Trajectory
    from jaxqec.engine._trajectory import record as record
    from jaxqec.filters._angle_grid import AngleGrid as AngleGrid
    from jaxqec.filters._bloch_grid import BlochGrid as BlochGrid
    from jaxqec.filters._gaussian import GaussianFilter as GaussianFilter
    from jaxqec.filters._interface import Estimate as Estimate
    from jaxqec.filters._interface import Filter as Filter
    from jaxqec.filters._interface import Policy as Policy
    from jaxqec.filters._particles import ParticleFilter as ParticleFilter
    from jaxqec.filters._policies import MostProbable as MostProbable
    from jaxqec.filters._policies import PosteriorMean as PosteriorMean
    from jaxqec.filters._policies import Thompson as Thompson
    from jaxqec.filters._prior import Prior as Prior
    from jaxqec.filters._static import Static as Static
    from jaxqec.geometry._frames import eigenframe as eigenframe
    from jaxqec.geometry._frames import pauli_shares as pauli_shares
    from jaxqec.geometry._rotations import unitary as unitary
    from jaxqec.io._calibration import read_calibration as read_calibration
    from jaxqec.io._codes import read_code as read_code
    from jaxqec.io._records import read_syndromes as read_syndromes
    from jaxqec.noise._channel import Channel as Channel
    from jaxqec.noise._dephasing import DephasingNoise as DephasingNoise
    from jaxqec.noise._given import GivenNoise as GivenNoise
    from jaxqec.noise._interface import Noise as Noise
    from jaxqec.noise._oriented import OrientedNoise as OrientedNoise
    from jaxqec.tracking._tracker import Tracker as Tracker

_HOMES = {
    "AngleGrid": "filters._angle_grid",
    "BlochGrid": "filters._bloch_grid",
    "Channel": "noise._channel",
    "Code": "codes._code",
    "DephasingNoise": "noise._dephasing",
    "Estimate": "filters._interface",
    "Filter": "filters._interface",
    "GaussianFilter": "filters._gaussian",
    "GivenNoise": "noise._given",
    "MostProbable": "filters._policies",
    "Noise": "noise._interface",
    "Oracle": "engine._problem",
    "OrientedNoise": "noise._oriented",
    "ParticleFilter": "filters._particles",
    "Policy": "filters._interface",
    "PosteriorMean": "filters._policies",
    "Prior": "filters._prior",
    "Result": "engine._result",
    "Static": "filters._static",
    "Thompson": "filters._policies",
    "Tracker": "tracking._tracker",
    "Trajectory": "engine._trajectory",
    "compare": "engine._comparisons",
    "eigenframe": "geometry._frames",
    "fit_exponent": "engine._comparisons",
    "load_results": "campaign._merge",
    "lower": "engine._inspect",
    "pauli_shares": "geometry._frames",
    "read_calibration": "io._calibration",
    "read_code": "io._codes",
    "read_syndromes": "io._records",
    "record": "engine._trajectory",
    "simulate": "campaign._simulate",
    "unitary": "geometry._rotations",
}
_SUBPACKAGES = ("analysis", "plot")

__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxqec.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxqec' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxqec.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
