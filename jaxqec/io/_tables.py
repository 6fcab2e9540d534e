"""Tables of bits or numbers, under any titles, with or without a header."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxqec._support.files import PathLike
from jaxqec.io._text import cells, is_comment, raw_lines, separator_of, tidy

ROW_NUMBER_HEADERS = ("", "cycle", "shot", "round", "index", "row", "check", "unnamed: 0")
_BITS = {"0": 0, "1": 1, "false": 0, "true": 1}


def number(cell: str) -> float | None:
    """Return the number in a cell, with either decimal mark."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


@functools.lru_cache(maxsize=256)
def bit(cell: str) -> int | None:
    """Return the bit in a cell."""
    return _BITS.get(cell.lower(), {0.0: 0, 1.0: 1, None: None}.get(number(cell)))


def is_heading(row: list[str], read: Callable[[str], Any]) -> bool:
    """Tell a title or header from a row of data with a slip in it."""
    labels = row[1:] if not row[0] else row
    if len(labels) > 2 and all(label.isdecimal() for label in labels):
        numbers = sorted(map(int, labels))
        if numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(labels))):
            return True
    others = [cell for cell in row if read(cell) is None]
    words = sum(bool(re.search(r"[^\W\d]", cell)) for cell in others)
    garbled = len(row) == 1 and 2 * len(re.findall("[01]", row[0])) > len(row[0])
    return words > 0 and words >= len(row) - len(others) and not garbled


def _split(line: str, separator: str | None = None) -> list[str]:
    row = cells(re.sub(r"[][]", "", line), separator)
    return list(row[0]) if len(row) == 1 and re.fullmatch("[0-9]+", row[0]) else row


class _Layout:
    """Where the values stand in the rows below some headings."""

    def __init__(
        self, headings: list[tuple[str, str]], first: str, match: Callable[[list[str]], list[int]]
    ) -> None:
        self.columns: list[int] | slice = slice(None)
        self.separator, self.cells, complaint = None, 0, None
        width = len(cells(re.sub(r"[][]", "", first)))
        for place, line in reversed(headings):
            text = re.sub(r"^[#%]+ *", "", tidy(line)) if is_comment(line) else line
            header = cells(text)
            if len(header) == 2 == width and header[0].lower() in ROW_NUMBER_HEADERS:
                self.columns = slice(1, None)  # A row's number, and its bits run together.
                return
            # Prose is a title, even if it has as many words as the table has columns.
            is_prose = separator_of(text) == " " and (separator_of(first) != " " or text != line)
            is_prose = is_prose and not all(re.search(r"\d", name) for name in header[-2:])
            if len(header) < max(width - 1, 2) or is_prose:
                continue
            try:
                self.columns = match(header)
            except ValueError as error:
                if len(header) >= len(_split(first)) - 1:
                    complaint = ValueError(f"{place}: {error}")
                continue
            self.cells, self.separator = len(header), separator_of(first)
            return
        if complaint:
            raise complaint

    def pick(self, line: str) -> list[tuple[int, str]]:
        """Return the values' cells, each with its column."""
        row = _split(line, self.separator)
        if isinstance(self.columns, slice):
            kept = row[self.columns]
            return list(
                enumerate(_split(kept[0]) if len(kept) == 1 else kept, len(row) - len(kept))
            )
        if not max(self.columns) < len(row) <= self.cells:
            raise ValueError(f"the row has {len(row)} cells, but the header has {self.cells}")
        return [(column, row[column]) for column in self.columns]


def table_rows(
    path: PathLike, read: Callable[[str], Any], match: Callable[[list[str]], list[int]]
) -> Iterator[tuple[int, list]]:
    """Yield the values of each row, with its line number. Comments and empty rows are passed over.

    Args:
        path: The table. Single digits may run together.
        read: `bit` or `number`.
        match: Gives the columns to take, in order, for a header; or raises `ValueError`.
    """
    headings: list[tuple[str, str]] = []
    layout: _Layout | None = None
    known: dict[str, list] = {}  # Most lines of a record are one of a few.
    for line_number, line in raw_lines(path):
        if line in known and not headings:
            yield line_number, known[line]
            continue
        place = f"{path}, line {line_number}"
        if not (row := _split(line)):
            continue
        if is_comment(line) and layout:
            continue
        if is_comment(line) or (is_heading(row, read) and _may_head(row, layout, match)):
            headings = [*headings[-20:], (place, line)]
            continue
        if headings or not layout:
            layout, headings, known = _Layout(headings, line, match), [], {}
        try:
            picked = layout.pick(line)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        values = [read(cell) for _, cell in picked]
        if None in values:
            column, cell = picked[values.index(None)]
            expected = "0 or 1" if read is bit else "a number"
            raise ValueError(
                f"{place}, column {column + 1}: expected {expected}, but found {cell!r}"
            )
        if len(known) < 2**14:
            known[line] = values
        yield line_number, values


def _may_head(row: list[str], layout: _Layout | None, match: Callable) -> bool:
    """Below the first row only a header may stand, as where files were joined."""
    if layout is None:
        return True
    try:
        return bool(match(row))
    except ValueError:
        return False
