"""What several commands need."""

from __future__ import annotations

import itertools
import json
import math
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxqec as jq
from jaxqec import io
from jaxqec._support import parts
from jaxqec._support.files import atomic_write

CODE_FLAGS, MEMORY_FLAGS = ("code", "hx", "hz", "distances"), ("readout_error", "rounds")
SAMPLING_FLAGS = ("method", "shots", "target_error", "seed")
FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".webp")


def code_from(
    arguments: Namespace, needs_distances: bool = True, default: str = "15,1,7/3"
) -> jq.Code:
    """Return the code that the flags name. Distances that are not needed may be mere guesses."""
    from jaxqec.codes import UnknownDistance, is_code_name, with_searched_distances

    if arguments.hx is None and arguments.hz is None:
        name = default if arguments.code is None else arguments.code
        if is_code_name(name) or not (os.path.exists(name) or re.search(r"\.[a-zA-Z]+$", name)):
            if arguments.distances:
                raise ValueError("--distances goes with a code from files")
            return jq.Code.parse(name)
        matrices = io.read_checks(name, None)
    elif arguments.code is not None:
        raise ValueError("give either --code, or --hx and --hz, but not both")
    elif arguments.hx is None or arguments.hz is None:
        raise ValueError("--hx and --hz go together")
    else:
        matrices = io.read_checks(arguments.hx, arguments.hz)
    try:
        return jq.Code.from_checks(*matrices, distances=arguments.distances)
    except UnknownDistance:
        if needs_distances:
            raise
    code = with_searched_distances(*matrices)
    warnings.warn(
        f"the distances of {code} are those of the lightest logical errors that a search found; "
        "the true ones may be smaller",
        stacklevel=1,
    )
    return code


def given(arguments: Namespace, *flags: str) -> dict[str, Any]:
    """Return the values of those of these flags that were given."""
    return {x: getattr(arguments, x) for x in flags if getattr(arguments, x) is not None}


def is_sampled(arguments: Namespace, *also_for_others: str) -> bool:
    """Tell whether the decoder works on shots. If not, refuse the flags that describe those."""
    arguments.decoder = arguments.decoder or "counting"
    if "shots" in parts.load("decoder", arguments.decoder).uses:
        return True
    for flag in given(arguments, *MEMORY_FLAGS, *SAMPLING_FLAGS):
        if flag not in also_for_others:
            raise ValueError(
                f"--{flag.replace('_', '-')} applies only to a memory experiment, with --decoder "
                "matching or bposd"
            )
    return False


def rate_keys(name: str, rate: Any) -> dict[str, Any]:
    """Return the JSON keys of a sampled failure rate, which may be None."""
    values = (rate.p_fail, rate.p_fail_se, list(rate.interval)) if rate else (None,) * 3
    return dict(zip((name, f"{name}_se", f"{name}_interval"), values, strict=True))


def print_json(row: dict[str, Any]) -> None:
    """Print one strict JSON line. What is unknown or unbounded is null."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return plain(value.tolist())
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(row), allow_nan=False), flush=True)


def print_table(title: str, rows: dict[str, Any], notes: list[str] | None = None) -> None:
    """Print named values under a title."""
    print(title)
    for name, text in rows.items():
        print(f"  {name:<16} " + str(text).replace("\n", "\n" + " " * 19))
    for note in notes or []:
        print(f"  Note: {note}.")


def matrix_text(matrix: Any) -> str:
    """Return a small matrix, a row a line."""
    return "\n".join("  ".join(f"{x: .4f}" for x in row) for row in matrix.round(4) + 0.0)


def check_output(
    path: str | None, suffixes: Sequence[str] = (), folder_will_exist: bool = False
) -> None:
    """Refuse, before any work, a file that could not be written."""
    if path is None:
        return
    target = Path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: a figure's name ends in {', '.join(suffixes)}")
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a directory")
    if not folder_will_exist and not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(f"cannot write {path}: {target.parent} is not a writable directory")


def check_distinct(arguments: Namespace, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Refuse an output that is also an input, or another output."""
    paths = [
        (flag, os.path.realpath(path))
        for flag, value in given(arguments, *inputs, *outputs).items()
        for path in (value if isinstance(value, list) else [value])
    ]
    for (first, path), (second, other) in itertools.combinations(paths, 2):
        if second in outputs and path == other:
            raise ValueError(f"--{second} would overwrite the file given as {first}")


def check_plot_beside_out(arguments: Namespace) -> None:
    """Check `--plot`, which may lie in the directory that `--out` will make."""
    in_out = arguments.plot and arguments.out and Path(arguments.plot).parent == Path(arguments.out)
    check_output(arguments.plot, FIGURE_FORMATS, folder_will_exist=bool(in_out))


def save_figure(figure: Any, path: str) -> None:
    """Write a figure in the format that its name says."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
