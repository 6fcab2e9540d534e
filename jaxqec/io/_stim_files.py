"""Stim's circuits and detector error models."""

import contextlib
import re
from typing import Any

from jaxqec._support.files import PathLike
from jaxqec.io._text import raw_lines, tidy

MAX_CHARACTERS = 2**28


def read_circuit(path: PathLike) -> Any:
    """Return the `stim.Circuit` in a file."""
    import stim

    return _read(path, stim.Circuit, "a Stim circuit", stim.DetectorErrorModel, "--dem")


def read_error_model(path: PathLike) -> Any:
    """Return the `stim.DetectorErrorModel` in a file."""
    import stim

    return _read(path, stim.DetectorErrorModel, "a detector error model", stim.Circuit, "--circuit")


def _read(path: PathLike, kind: Any, name: str, other: Any, other_flag: str) -> Any:
    lines, size = [], 0
    for _, line in raw_lines(path):
        if (size := size + len(line)) > MAX_CHARACTERS:
            raise ValueError(f"{path} is past the limit of {MAX_CHARACTERS:,} characters")
        lines.append("" if line.startswith("```") else tidy(line))
    with contextlib.suppress(ValueError, IndexError):
        return kind("\n".join(lines))
    if _complaint(other, lines) is None:
        raise ValueError(f"{path} is not {name}; give it as {other_flag}")
    for number, line in enumerate(lines, 1):
        if not re.search("[{}]", line) and (own := _complaint(kind, [line])):
            raise ValueError(f"{path}, line {number} is not part of {name}: {own}")
    raise ValueError(f"{path} is not {name}, or is truncated: {_complaint(kind, lines)}")


def _complaint(kind: Any, lines: list[str]) -> str | None:
    try:
        kind("\n".join(lines))
    except (ValueError, IndexError) as error:
        return str(error).split("\n")[0]
    return None
