"""The built-in noise models, estimators, policies, decoders and record formats, a line for each.

A line gives a part its name on the command line and in stored files. Classes are loaded when
they are asked for, so that `--help` need not wait for JAX.
"""

import dataclasses
import pkgutil
from typing import Any

_PARTS = (
    ("noise", "oriented", "noise._oriented:OrientedNoise"),
    ("noise", "dephasing", "noise._dephasing:DephasingNoise"),
    ("noise in Python alone", "given", "noise._given:GivenNoise"),
    ("estimator", "grid", "filters.grid._bloch_grid:BlochGrid"),
    ("estimator", "grid", "filters.grid._angle_grid:AngleGrid"),
    ("estimator", "gaussian", "filters._gaussian:GaussianFilter"),
    ("estimator", "smc", "filters._particles:ParticleFilter"),
    ("estimator", "static", "filters._static:Static"),
    ("estimator", "oracle", "steering._oracle:Oracle"),
    ("policy", "most-probable", "steering._policies:MostProbable"),
    ("policy", "mean", "steering._policies:PosteriorMean"),
    ("policy", "thompson", "steering._policies:Thompson"),
    ("decoder", "counting", "decoders._counting:Counting"),
    ("decoder", "lookup", "decoders._lookup:Lookup"),
    ("decoder", "ml", "decoders._ml:MaximumLikelihood"),
    ("decoder", "matching", "decoders._matching:Matching"),
    ("decoder", "pymatching", "decoders._matching:PlainMatching"),
    ("decoder", "bposd", "decoders._bposd:BpOsd"),
    ("record format", "01", "io.records._stim_formats:read_01"),
    ("record format", "b8", "io.records._stim_formats:read_b8"),
    ("record format", "r8", "io.records._stim_formats:read_r8"),
    ("record format", "ptb64", "io.records._stim_formats:read_ptb64"),
    ("record format", "hits", "io.records._stim_formats:read_hits"),
    ("record format", "dets", "io.records._stim_formats:read_dets"),
    ("record format", "csv", "io.records._csv:read_csv"),
    ("record format", "npy", "io.records._numpy:read_npy"),
    ("record format", "npz", "io.records._numpy:read_npz"),
    ("record format", "qiskit", "io.records._qiskit:read_qiskit"),
)


def names(kind: str) -> list[str]:
    """Return the names of the parts of one kind."""
    return list(dict.fromkeys(name for each, name, _ in _PARTS if each == kind))


def load(kind: str, name: str) -> Any:
    """Return the first class or reader with this name."""
    path = next(path for *key, path in _PARTS if key == [kind, name])
    return pkgutil.resolve_name(f"jaxqec.{path}")


def load_class(class_name: str) -> Any:
    """Return the built-in class that Python knows by this name."""
    paths = {path.partition(":")[2]: path for *_, path in _PARTS}
    return pkgutil.resolve_name(f"jaxqec.{paths[class_name]}")


def name_of(part: object) -> str | None:
    """Return the name of a built-in part; None for any other, even of a subclass."""
    own = f"{type(part).__module__}:{type(part).__qualname__}"
    return next((name for _, name, path in _PARTS if f"jaxqec.{path}" == own), None)


def later_option(default: Any) -> Any:
    """Return a field that stored files mention only where it is set, so older ones still match."""
    return dataclasses.field(default=default, metadata={"later": True})


class DefaultPolicy:
    """A filter's `default_policy` by name, since policies are built on filters."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, *_: object) -> Any:
        return load("policy", self._name)()
