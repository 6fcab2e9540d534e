"""Syndrome records, a block at a time."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.codes import Code
from jaxqec.io._headers import check_columns
from jaxqec.io._tables import bit, table_rows
from jaxqec.io._text import raw_lines, tidy

FORMATS = ("01", "b8", "dets", "csv")
BLOCK_CYCLES = 2**15
MAX_APPENDED = 4_000
_WRONG_WIDTH = "has the wrong width (if observables follow the checks, give --appended)"

T = TypeVar("T")


def read_syndromes(
    path: PathLike, code: Code | str, *, format: str | None = None, appended: int = 0
) -> Iterator[np.ndarray]:
    """Yield a record as blocks of booleans for `Tracker.update`, with a row for each cycle.

    Args:
        path: The record. Each cycle has the X-type checks in row order, then the Z-type ones.
        code: The code, which fixes the width.
        format: Stim's `01`, `b8` or `dets`, or `csv`. By default the file's suffix.
        appended: The number of observables that follow the checks in each cycle, to leave out.
    """
    code = Code.parse(code) if isinstance(code, str) else code
    suffix = Path(path).suffix.lower()[1:].replace("tsv", "csv")
    if format is None and suffix not in FORMATS:
        raise ValueError(
            f"cannot tell the format of {path} from its name; give --format {'|'.join(FORMATS)}"
        )
    format = checks.one_of("format", format or suffix, FORMATS)
    appended = checks.whole_number("appended", appended, 0, MAX_APPENDED)
    width, empty = len(code.hx) + len(code.hz), True
    if format == "csv":
        blocks = _table(path, len(code.hx), len(code.hz), appended)
    else:
        reader = {"01": _zeros_and_ones, "b8": _packed, "dets": _detections}[format]
        blocks = reader(path, width + appended)
    for block in blocks:
        empty = False
        yield block[:, :width]
    if empty:
        raise ValueError(f"{path} holds no cycles")


def in_blocks(items: Iterable[T]) -> Iterator[list[T]]:
    """Yield lists of `BLOCK_CYCLES` items, and then the rest."""
    stream = iter(items)
    return iter(lambda: list(islice(stream, BLOCK_CYCLES)), [])


def _through_stim(data: bytes, format: str, width: int) -> np.ndarray:
    """Stim reads only whole files, so each block passes through a small one."""
    import stim

    with tempfile.TemporaryDirectory() as directory:
        (block := Path(directory, "block")).write_bytes(data)
        return stim.read_shot_data_file(path=str(block), format=format, num_detectors=width)


def _wrong_width(path: PathLike, number: int, found: int, width: int) -> ValueError:
    return ValueError(
        f"{path}, line {number}: the cycle has {found} bits, but {width} were expected; "
        f"the record is truncated or {_WRONG_WIDTH}"
    )


def _zeros_and_ones(path: PathLike, width: int) -> Iterator[np.ndarray]:
    def shots() -> Iterator[str]:
        for number, line in raw_lines(path):
            shot = tidy(line)
            if stray := shot.strip("01"):
                raise ValueError(f"{path}, line {number}: expected 0 or 1, but found {stray[0]!r}")
            if shot and len(shot) != width:
                raise _wrong_width(path, number, len(shot), width)
            if shot:
                yield shot

    for block in in_blocks(shots()):
        yield _through_stim("\n".join([*block, ""]).encode(), "01", width)


def _packed(path: PathLike, width: int) -> Iterator[np.ndarray]:
    size, offset = -(-width // 8), 0
    with open(path, "rb") as file:
        while data := file.read(size * BLOCK_CYCLES):
            if extra := len(data) % size:
                end = offset + len(data) - extra
                raise ValueError(
                    f"{path}, byte {end} (cycle {end // size + 1}): the record ends after {extra} "
                    f"of a cycle's {size} bytes, so it is truncated or {_WRONG_WIDTH}"
                )
            block = _through_stim(data, "b8", 8 * size)
            for cycle in np.flatnonzero(block[:, width:].any(axis=1))[:1]:
                raise ValueError(
                    f"{path}, byte {offset + cycle * size} (cycle {offset // size + cycle + 1}): a "
                    f"bit past the {width} expected is set, so the record {_WRONG_WIDTH}"
                )
            offset += len(data)
            yield block[:, :width]


def _detections(path: PathLike, width: int) -> Iterator[np.ndarray]:
    def shots() -> Iterator[str]:
        for number, line in raw_lines(path):
            if line == "shot\n":
                yield line
                continue
            if not (words := tidy(line).upper().split()):
                continue
            if words[0] != "SHOT" or not all(re.fullmatch("[DML][0-9]+", x) for x in words[1:]):
                raise ValueError(
                    f"{path}, line {number}: expected `shot D0 D1 …`, but found {tidy(line)[:60]!r}"
                )
            if not line.endswith("\n"):
                raise ValueError(
                    f"{path}, line {number}: the line has no end, so the record may be truncated; "
                    "if it is whole, add a final newline"
                )
            fired = [int(word[1:]) for word in words[1:] if word[0] != "L"]  # L is an observable.
            if fired and max(fired) >= width:
                raise ValueError(
                    f"{path}, line {number}: check {max(fired)} fired, but the code's checks are "
                    f"0 to {width - 1}, so the record has the wrong width"
                )
            yield " ".join(["shot", *(f"D{check}" for check in fired)]) + "\n"

    for block in in_blocks(shots()):
        yield _through_stim("".join(block).encode(), "dets", width)


def _table(path: PathLike, x_checks: int, z_checks: int, appended: int) -> Iterator[np.ndarray]:
    width, named = x_checks + z_checks, False

    def match(header: list[str]) -> list[int]:
        nonlocal named
        columns, named = check_columns(header, x_checks, z_checks, appended), True
        return columns

    def cycles() -> Iterator[bytes]:
        for number, row in table_rows(path, bit, match):
            if not named and len(row) != width + appended:
                raise _wrong_width(path, number, len(row), width + appended)
            yield bytes(row[:width])

    for block in in_blocks(cycles()):
        yield np.frombuffer(b"".join(block), bool).reshape(-1, width)
