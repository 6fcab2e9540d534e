"""Results as tables for other tools."""

import csv
import json
from collections.abc import Sequence

from jaxqec._support.files import PathLike, atomic_write
from jaxqec.engine._problem import problem_key
from jaxqec.engine._result import Result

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
    """Write sinter's statistics: each cycle is a shot, and each failed trial an error."""
    with atomic_write(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["shots", "errors", "discards", "seconds", "decoder", "strong_id", "json_metadata"]
        )
        for result in results:
            summary = result.to_dict()
            metadata = {name: summary[name] for name in (*_ABOUT, "policy")}
            metadata |= {name: result.problem["code"][name] for name in ("n", "k", "dx", "dz")}
            writer.writerow(
                [
                    int(result.lifetimes.sum()),
                    result.trials - result.censored,
                    0,
                    f"{result.seconds:.3f}",
                    _as_text(summary["decoder"]),
                    problem_key(result.problem),
                    json.dumps(metadata, sort_keys=True, separators=(",", ":")),
                ]
            )
