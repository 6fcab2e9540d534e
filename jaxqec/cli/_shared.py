"""What several commands need."""

import json
import os
import re
from argparse import Namespace
from typing import Any

import numpy as np

from jaxqec.codes._code import Code, is_code_name
from jaxqec.io._codes import read_code


def code_from(arguments: Namespace) -> Code:
    """Return the code that the flags name."""
    if arguments.hx is None and arguments.hz is None:
        name = "15,1,7/3" if arguments.code is None else arguments.code
        if not is_code_name(name) and (os.path.exists(name) or re.search(r"\.[a-zA-Z]+$", name)):
            return read_code(name, distances=arguments.distances)
        if arguments.distances:
            raise ValueError("--distances goes with a code from files")
        return Code.parse(name)
    if arguments.code is not None:
        raise ValueError("give either --code, or --hx and --hz, but not both")
    if arguments.hx is None or arguments.hz is None:
        raise ValueError("--hx and --hz go together")
    return read_code(arguments.hx, arguments.hz, distances=arguments.distances)


def print_json(row: dict[str, Any]) -> None:
    """Print one strict JSON line. What is unknown or unbounded is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    print(
        json.dumps({key: plain(value) for key, value in row.items()}, allow_nan=False), flush=True
    )


def print_table(title: str, rows: dict[str, Any], notes: list[str] | None = None) -> None:
    """Print named values under a title."""
    print(title)
    for name, text in rows.items():
        print(f"  {name:<16} " + str(text).replace("\n", "\n" + " " * 19))
    for note in notes or []:
        print(f"  Note: {note}.")


def matrix_text(matrix: np.ndarray) -> str:
    """Return a small matrix, a row a line."""
    rounded = np.round(matrix, 4) + 0.0
    return "\n".join("  ".join(f"{entry: .4f}" for entry in row) for row in rounded)
