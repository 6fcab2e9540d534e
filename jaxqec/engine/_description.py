"""A problem as JSON values, by which stored runs are found."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from jaxqec._support import parts
from jaxqec.codes import Code
from jaxqec.engine._problem import Problem
from jaxqec.filters import Filter, Prior
from jaxqec.steering import uses_eigenframe


def describe_part(part: Any) -> Any:
    """Return a noise model, filter or policy as JSON values.

    What is not a dataclass is marked `opaque`: two such objects cannot be told apart.
    """
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if isinstance(part, np.generic):
        return part.item()
    if isinstance(part, tuple):
        return [describe_part(item) for item in part]
    if isinstance(part, Prior):
        return hashlib.sha256(part._table).hexdigest()
    name = parts.name_of(part) or getattr(part, "__qualname__", type(part).__qualname__)
    if not dataclasses.is_dataclass(part):
        return {"name": name, "opaque": True}
    values = {
        f.name.lstrip("_"): getattr(part, f.name)
        for f in dataclasses.fields(part)
        if not (f.metadata.get("later") and getattr(part, f.name) == f.default)
    }
    described = {"name": name, "options": {key: describe_part(x) for key, x in values.items()}}
    revision = part._revision if isinstance(part, Filter) else 1
    return described if revision == 1 else described | {"revision": revision}


def describe_code(code: Code, with_checks: bool) -> dict[str, Any]:
    """Return a code as JSON values."""
    described: dict[str, Any] = {x: getattr(code, x) for x in ("n", "k", "dx", "dz")}
    for name in ("hx", "hz") * with_checks:
        described[name] = ["".join(map(str, row)) for row in getattr(code, name)]
    return described


def describe(problem: Problem) -> dict[str, Any]:
    """Return the whole problem as JSON values.

    Stored runs are found by this, so a new key may appear only where the trials are new.
    """
    described = {
        "code": describe_code(problem.code, with_checks=not problem.decoder.counts_only),
        "p": float(np.mean(problem.noise.p)),
        "drift": float(problem.noise.drift),
        "noise": describe_part(problem.noise),
        "estimator": describe_part(problem.estimator),
        "policy": describe_part(problem.policy),
        "decoder": problem.decoder.name,
        "per_qubit": problem.per_qubit,
        "max_cycles": problem.max_cycles,
        "precision": problem.precision,
    }
    described |= {"shared_grid": True} if problem.shared_grid else {}
    steers = uses_eigenframe(problem.estimator) or not problem.has_exact_oracle
    return described | {"steering": "best"} if steers and problem.balance is not None else described
