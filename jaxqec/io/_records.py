"""Syndrome records and their frames, a block at a time."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.codes._code import Code
from jaxqec.io._matrices import read_npy
from jaxqec.io._text import bit_rows, cells, is_comment, is_heading, raw_lines, tidy

FORMATS = ("01", "b8", "dets", "csv")
BLOCK_CYCLES = 2**15

T = TypeVar("T")


def read_syndromes(
    path: PathLike, code: Code | str, *, format: str | None = None
) -> Iterator[np.ndarray]:
    """Yield a record as blocks of booleans for `Tracker.update`, with a row for each cycle.

    Args:
        path: The record. Each cycle has the X-type checks in row order, then the Z-type ones.
        code: The code, which fixes the width.
        format: `01`, `b8` or `dets`, which need Stim, or `csv`. By default the file's suffix.
    """
    code = Code.parse(code) if isinstance(code, str) else code
    suffix = Path(path).suffix.lower()[1:].replace("tsv", "csv")
    if format is None and suffix not in FORMATS:
        raise ValueError(
            f"cannot tell the format of {path} from its name; give --format {'|'.join(FORMATS)}"
        )
    reader = {"01": _zeros_and_ones, "b8": _packed, "dets": _detections, "csv": _table}
    empty = True
    for block in reader[checks.one_of("format", format or suffix, FORMATS)](
        path, len(code.hx) + len(code.hz)
    ):
        empty = False
        yield block
    if empty:
        raise ValueError(f"{path} holds no cycles")


def _blocks(items: Iterable[T]) -> Iterator[list[T]]:
    stream = iter(items)
    return iter(lambda: list(islice(stream, BLOCK_CYCLES)), [])


def _through_stim(data: bytes, format: str, width: int) -> np.ndarray:
    """Stim reads only whole files, so each block passes through a small one."""
    try:
        import stim
    except ImportError:
        raise ValueError(
            f"reading the {format} format needs Stim: install jaxqec's `stim` extra"
        ) from None
    with tempfile.TemporaryDirectory() as directory:
        (block := Path(directory, "block")).write_bytes(data)
        return stim.read_shot_data_file(path=str(block), format=format, num_detectors=width)


def _wrong_width(path: PathLike, number: int, found: int, width: int) -> ValueError:
    return ValueError(
        f"{path}, line {number}: the cycle has {found} bits, but the code has {width} checks; "
        "the record is truncated or has the wrong width"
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

    for block in _blocks(shots()):
        yield _through_stim("\n".join([*block, ""]).encode(), "01", width)


def _packed(path: PathLike, width: int) -> Iterator[np.ndarray]:
    size, offset = -(-width // 8), 0
    with open(path, "rb") as file:
        while data := file.read(size * BLOCK_CYCLES):
            if extra := len(data) % size:
                end = offset + len(data) - extra
                raise ValueError(
                    f"{path}, byte {end} (cycle {end // size + 1}): the record ends after {extra} "
                    f"of a cycle's {size} bytes, so it is truncated or has the wrong width"
                )
            block = _through_stim(data, "b8", 8 * size)
            for cycle in np.flatnonzero(block[:, width:].any(axis=1))[:1]:
                raise ValueError(
                    f"{path}, byte {offset + cycle * size} (cycle {offset // size + cycle + 1}): a "
                    f"bit past the code's {width} checks is set, so the record has the wrong width"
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

    for block in _blocks(shots()):
        yield _through_stim("".join(block).encode(), "dets", width)


def _table(path: PathLike, width: int) -> Iterator[np.ndarray]:
    for block in _blocks(bit_rows(path)):
        for number, row in block:
            if len(row) != width:
                raise _wrong_width(path, number, len(row), width)
        yield np.frombuffer(b"".join(row for _, row in block), bool).reshape(-1, width)


def _frame_blocks(path: PathLike) -> Iterator[np.ndarray]:
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    if not is_npy:
        yield from (np.reshape(block, (-1, 3, 3)) for block in _blocks(_frame_rows(path)))
        return
    frames = read_npy(path)
    if frames.dtype.kind not in "iuf" or not (
        frames.shape[-2:] == (3, 3) or frames.shape[1:] == (9,)
    ):
        raise ValueError(
            f"{path} must hold real frames of shape (cycles, 3, 3), not {frames.shape}"
        )
    frames = frames.reshape(-1, 3, 3)
    for start in range(0, len(frames), BLOCK_CYCLES):
        yield np.array(frames[start : start + BLOCK_CYCLES], np.float64)


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _frame_rows(path: PathLike) -> Iterator[list]:
    started = False
    for number, line in raw_lines(path):
        row = [] if is_comment(line) else cells(line)
        values = [_number(cell) for cell in row]
        if not row or (not started and is_heading(row, [x is not None for x in values])):
            continue
        started = True
        if None in values:
            raise ValueError(f"{path}, line {number}: {row[values.index(None)]!r} is not a number")
        if len(values) != 9:
            raise ValueError(
                f"{path}, line {number}: a frame is nine numbers, row by row, not {len(values)}"
            )
        yield values


def with_frames(
    blocks: Iterable[np.ndarray], path: PathLike | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pair each block of `read_syndromes` with its frames. A single frame holds throughout."""
    frames, cycles = iter([np.eye(3)[None]]) if path is None else _frame_blocks(path), 0
    current = next(frames, np.zeros((0, 3, 3)))
    constant = len(current) == 1
    for block in blocks:
        misfit = np.abs(current @ current.mT - np.eye(3)).max((1, 2), initial=0)
        for place in np.flatnonzero(~(misfit < 1e-4) | ~(np.linalg.det(current) > 0))[:1]:
            raise ValueError(
                f"{path}: frame {cycles + place + 1} is not a rotation (orthonormal rows to four "
                "digits, and determinant +1)"
            )
        if not constant and len(current) != len(block):
            count = "fewer" if len(current) < len(block) else "more"
            raise ValueError(
                f"{path} has {count} frames than the record has cycles: one of them ends after "
                f"{cycles + min(len(current), len(block)):,}"
            )
        yield block, current[0] if constant else current
        cycles += len(block)
        current = current if constant else next(frames, current[:0])
    if not constant and len(current):
        raise ValueError(f"{path} has more frames than the record's {cycles:,} cycles")
