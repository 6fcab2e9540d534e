"""Results as tables for other tools."""

import csv
import json
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqec._support.files import PathLike, atomic_write
from jaxqec.results import Result, labels, problem_key

_ABOUT = ("code", "noise", "estimator", "decoder", "p", "drift")
_ROWS_AT_ONCE = 2**16


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_csv(results: Sequence[Result], path: PathLike) -> None:
    """Write a row for each trial."""
    with atomic_write(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        columns = (
            "seed",
            "trial",
            "group",
            "lifetime",
            "error_cycles",
            "frobenius_error",
            "status",
        )
        writer.writerow(["problem", *_ABOUT, *columns, "recoveries"])
        for result in results:
            summary = result.to_dict()
            about = [
                f"id-{problem_key(result.problem)[:24]}",
                *(_as_text(summary[x]) for x in _ABOUT),
            ]
            values = (
                result._columns["seeds"],
                result._columns["indices"],
                result.groups,
                result.lifetimes,
                result.error_cycles,
                result.frobenius_errors,
                result.statuses,
                result.recoveries,
            )
            for start in range(0, result.trials, _ROWS_AT_ONCE):
                rows = zip(
                    *(x[start : start + _ROWS_AT_ONCE].tolist() for x in values), strict=True
                )
                writer.writerows([*about, *x[:3], int(x[3]), int(x[4]), *x[5:]] for x in rows)


def write_sinter(results: Sequence[Result], path: PathLike) -> None:
    """Write sinter's statistics: each cycle is a shot, and each failed trial an error.

    sinter adds up rows with one `strong_id`, and refuses them if their metadata differ. So a row
    is one problem and seed, and is marked with its export: two that overlap cannot be added.
    """
    export = f"{uuid.uuid4().hex[:12]} (merge overlapping runs with `jaxqec report`)"
    with atomic_write(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["shots", "errors", "discards", "seconds", "decoder", "strong_id", "json_metadata"]
        )
        for result in results:
            key, seeds = problem_key(result.problem), result._columns["seeds"]
            metadata = _metadata(result) | {"problem": key[:24], "export": export}
            for seed in np.unique(seeds).tolist():
                own = seeds == seed
                writer.writerow(
                    [
                        int(result.lifetimes[own].sum()),
                        np.count_nonzero(own & ~result._columns["censored"]),
                        0,
                        f"{result.seconds * own.mean():.3f}",
                        _as_text(result.problem["decoder"]),
                        problem_key([key, seed]) if seed else key,
                        json.dumps(
                            metadata | {"seed": seed}, sort_keys=True, separators=(",", ":")
                        ),
                    ]
                )


def _metadata(result: Result) -> dict[str, Any]:
    problem, summary = result.problem, result.to_dict()
    return {
        **{name: summary[name] for name in (*_ABOUT, "policy")},
        **{name: problem["code"][name] for name in ("n", "k", "dx", "dz")},
        **{
            name: problem.get(name) for name in ("per_qubit", "max_cycles", "precision", "steering")
        },
        "eccentricities": problem["noise"].get("options", {}).get("eccentricities"),
        "points": problem["estimator"].get("options", {}).get("points"),
        "label": ", ".join(labels(problem).values()),
    }
