"""Rows of bits in Stim's formats or in a table, a block at a time. Stim reads only whole files."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.io._tables import bit, table_rows
from jaxqec.io._text import is_comment, raw_lines, tidy

MAX_APPENDED = 4_000
_WRONG_WIDTH = "has the wrong width (if observables follow the {}s, give --appended)"
_RUN_BYTES = 2**16
_DETS_LINE = re.compile(r"SHOT(?:\s+[DML][0-9]{1,9})*")

T = TypeVar("T")


class Row(NamedTuple):
    """What a file's rows hold."""

    width: int
    appended: int  # Observables, which follow.
    name: str  # Such as `shot`, for messages.
    bit_name: str  # Such as `detector`.
    block: int  # Rows to read at once; a multiple of 64.
    match: Callable[[list[str]], list[int]]  # Picks the columns of a table by its header.

    @property
    def bits(self) -> int:
        return self.width + self.appended

    @property
    def wrong_width(self) -> str:
        if self.bit_name in ("check", "detector"):
            return _WRONG_WIDTH.format(self.bit_name)
        return f"has the wrong number of {self.bit_name}s"


def in_blocks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Yield lists of `size` items, and then the rest."""
    stream = iter(items)
    return iter(lambda: list(islice(stream, size)), [])


def _regrouped(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Yield the same rows in blocks of `size`, and then the rest."""
    waiting: list[np.ndarray] = []
    count = 0
    for block in blocks:
        while count + len(block) >= size:
            taken, block = np.split(block, [size - count])
            yield np.concatenate([*waiting, taken]) if waiting else taken
            waiting, count = [], 0
        if len(block):
            waiting, count = [*waiting, block], count + len(block)
    if waiting:
        yield np.concatenate(waiting)


def format_of(path: PathLike, given: str | None, fallback: str | None = None) -> str:
    """Return the format that is given, or else the file's suffix, or else the fallback."""
    suffix = Path(path).suffix.lower()[1:].replace("tsv", "csv")
    chosen = given or (suffix if suffix in _READERS else fallback)
    if chosen is None:
        raise ValueError(
            f"cannot tell the format of {path} from its name; give --format {'|'.join(_READERS)}"
        )
    return checks.one_of("format", chosen, _READERS)


def read_rows(path: PathLike, format: str, row: Row) -> Iterator[np.ndarray]:
    """Yield booleans, `row.block` rows at a time. A table may lack the appended columns."""
    block = None
    for block in _regrouped(_READERS[format](path, row), row.block):
        yield block
    if block is None:
        raise ValueError(f"{path} holds no {row.name}s")


def _wrong_length(path: PathLike, number: int, found: int, row: Row) -> ValueError:
    return ValueError(
        f"{path}, line {number}: the {row.name} has {found} bits, but {row.bits} were expected; "
        f"the record is truncated or {row.wrong_width}"
    )


def _zeros_and_ones(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    def shots() -> Iterator[bytes]:
        for number, line in raw_lines(path):
            shot = tidy(line).encode()
            if stray := shot.translate(None, b"01").decode():
                raise ValueError(f"{path}, line {number}: expected 0 or 1, but found {stray[0]!r}")
            if shot and len(shot) != row.bits:
                raise _wrong_length(path, number, len(shot), row)
            if shot:
                yield shot

    for block in in_blocks(shots(), row.block):
        yield np.frombuffer(b"".join(block), np.uint8).reshape(len(block), -1) == ord("1")


def _pieces(
    path: PathLike, row: Row, size: int, rows_in_each: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the number of pieces so far, and some more pieces of `size` bytes."""
    done = 0
    with open(path, "rb") as file:
        while data := file.read(size * (row.block // rows_in_each)):
            whole, extra = divmod(len(data), size)
            if extra:
                piece = f"a {row.name}'s" if rows_in_each == 1 else f"{rows_in_each} {row.name}s'"
                raise ValueError(
                    f"{path}, byte {(done + whole) * size} ({row.name} "
                    f"{(done + whole) * rows_in_each + 1}): the record ends after {extra} of "
                    f"{piece} {size} bytes, so it is truncated or {row.wrong_width}"
                )
            yield done, np.frombuffer(data, np.uint8).reshape(whole, size)
            done += whole


def _packed(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    size = -(-row.bits // 8)
    for done, pieces in _pieces(path, row, size, 1):
        block = np.unpackbits(pieces, axis=1, bitorder="little").view(bool)
        for index in done + np.flatnonzero(block[:, row.bits :].any(axis=1))[:1]:
            raise ValueError(
                f"{path}, byte {index * size} ({row.name} {index + 1}): a bit past the {row.bits} "
                f"expected is set, so the record {row.wrong_width}"
            )
        yield block[:, : row.bits]


def _transposed(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    for _, pieces in _pieces(path, row, 8 * row.bits, 64):
        bits = np.unpackbits(pieces, axis=1, bitorder="little").view(bool)
        yield bits.reshape(-1, row.bits, 64).swapaxes(1, 2).reshape(-1, row.bits)


def _run_lengths(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    """A byte is that many zeros and, below 255, a one. An extra one ends each row."""
    length, done, reached, ones = row.bits + 1, 0, 0, np.zeros(0, np.int64)
    with open(path, "rb") as file:
        while data := file.read(_RUN_BYTES):
            runs = np.frombuffer(data, np.uint8).astype(np.int64)
            ends = reached + np.cumsum(runs + (runs < 255))
            ones, (whole, reached) = np.r_[ones, ends[runs < 255] - 1], divmod(ends[-1], length)
            block = np.zeros((whole, length), bool)
            block.flat[ones[ones < block.size]] = True
            for index in np.flatnonzero(~block[:, -1])[:1]:
                raise ValueError(
                    f"{path}, {row.name} {done + index + 1}: a run of zeros passes the end of the "
                    f"{row.name}, so the record {row.wrong_width}"
                )
            ones, done = ones[ones >= block.size] - block.size, done + whole
            yield block[:, :-1]
    if reached:
        raise ValueError(
            f"{path} ends inside {row.name} {done + 1}, so it is truncated or {row.wrong_width}"
        )


def _listed(
    path: PathLike, row: Row, parse: Callable[[str], list[int] | None]
) -> Iterator[np.ndarray]:
    """Read lines that list their ones. `parse` returns None for a line that is no row."""

    def shots() -> Iterator[list[int]]:
        for number, line in raw_lines(path):
            try:
                ones = parse(tidy(line))
            except ValueError as error:
                raise ValueError(
                    f"{path}, line {number}: expected {error}, but found {tidy(line)[:60]!r}"
                ) from None
            if ones is None:
                continue
            if not line.endswith("\n"):
                raise ValueError(
                    f"{path}, line {number}: the line has no end, so the record may be truncated; "
                    "if it is whole, add a final newline"
                )
            if ones and max(ones) >= row.bits:
                raise ValueError(
                    f"{path}, line {number}: {row.bit_name} {max(ones)} fired, but they run from 0 "
                    f"to {row.bits - 1}, so the record {row.wrong_width}"
                )
            yield ones

    for lists in in_blocks(shots(), row.block):
        block = np.zeros((len(lists), row.bits), bool)
        rows = np.repeat(np.arange(len(lists)), [len(ones) for ones in lists])
        block[rows, np.array([x for ones in lists for x in ones], int)] = True
        yield block


def _detections(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    def parse(line: str) -> list[int] | None:
        if not line or is_comment(line):
            return None
        if not _DETS_LINE.fullmatch(line := line.upper()):
            raise ValueError("`shot D0 D1 …`")
        words = line.split()[1:]
        flips = [int(word[1:]) for word in words if word[0] == "L"] if "L" in line else []
        ones = [int(word[1:]) for word in words if word[0] != "L"] if row.width else []
        return ones + [row.width + x for x in flips if x < row.appended or not row.width]

    return _listed(path, row, parse)


def _hits(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    def parse(line: str) -> list[int]:
        if not re.fullmatch(r"[0-9,;\s]*", line):
            raise ValueError("numbers such as `3,17`")
        return [int(word) for word in re.findall("[0-9]+", line)]

    return _listed(path, row, parse)


def _table(path: PathLike, row: Row) -> Iterator[np.ndarray]:
    named = False

    def match(header: list[str]) -> list[int]:
        nonlocal named
        columns, named = row.match(header), True
        return columns

    def rows() -> Iterator[bytes]:
        width = None
        for number, values in table_rows(path, bit, match):
            if not named and len(values) != row.bits:
                raise _wrong_length(path, number, len(values), row)
            width = width or len(values)
            if len(values) < width:
                raise _wrong_length(path, number, len(values), row)
            yield bytes(values[:width])

    for block in in_blocks(rows(), row.block):
        yield np.frombuffer(b"".join(block), bool).reshape(len(block), -1)


_READERS = {
    "01": _zeros_and_ones,
    "b8": _packed,
    "r8": _run_lengths,
    "ptb64": _transposed,
    "hits": _hits,
    "dets": _detections,
    "csv": _table,
}
