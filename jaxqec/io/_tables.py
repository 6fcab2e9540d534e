"""Tables of bits or numbers, under any titles, with or without a header."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxqec.io._text import cells, is_comment, raw_lines, separator_of, tidy

ROW_NUMBER_HEADERS = ("", "cycle", "shot", "round", "index", "row", "check", "unnamed: 0")
_COUNT_NAME = re.compile(
    r"n|(n|num|number)(of)?(shots|cycles|samples|times|occurrences)|shots|cycles|times|hits"
    r"|(shot|cycle|n)?(counts?|cnt|weights?)|freq(s|uency|uencies)?|occurrences?|multiplicity"
    r"|rep(s|eats?|etitions?)"
)
Match = Callable[[list[str]], list[int] | dict[int, Callable]]
_BITS = {"0": 0, "1": 1, "false": 0, "true": 1}


def letters_of(name: str) -> str:
    """Return a column's name in lower case, without digits or marks."""
    return re.sub(r"[\W\d_]", "", name.lower())


def is_count_name(name: str) -> bool:
    """Tell whether a column of this name says how often each row came."""
    return bool(_COUNT_NAME.fullmatch(re.sub(r"[\W_]", "", name.lower())))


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


def count(cell: str) -> float | None:
    """Return the number in a cell, unless it is like 1,829, which has two readings."""
    return None if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) else number(cell)


def digits(cell: str) -> bytes | None:
    """Return the bits that run together in a cell."""
    joined = cell.replace(" ", "")
    return bytes(map(int, joined)) if re.fullmatch("[01]+", joined) else None


_EXPECTED: dict[Callable, str] = {
    bit: "0 or 1",
    number: "a number",
    count: "a count in plain digits",
    digits: "a string of zeros and ones",
}


def is_heading(row: list[str], read: Callable[[str], Any]) -> bool:
    """Tell a title or header from a row of data with a slip in it."""
    labels = [cell for cell in row[not row[0] :] if not is_count_name(cell)]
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

    def __init__(self, headings: list[tuple[str, str]], first: str, match: Match) -> None:
        self.columns: list[int] | slice = slice(None)
        self.readers: dict[int, Callable] = {}
        self.separator, self.cells, complaint = None, 0, None
        width = len(cells(re.sub(r"[][]", "", first)))
        for place, line in reversed(headings):
            text = re.sub(r"^[#%]+ *", "", tidy(line)) if is_comment(line) else line
            header = cells(text)
            is_counted = any(map(is_count_name, header))
            if (
                len(header) == 2 == width
                and header[0].lower() in ROW_NUMBER_HEADERS
                and not is_counted
            ):
                self.columns = slice(1, None)  # A row's number, and its bits run together.
                return
            # Prose is a title, even if it has as many words as the table has columns.
            is_prose = separator_of(text) == " " and (separator_of(first) != " " or text != line)
            are_names = all(re.search(r"\d", x) or is_count_name(x) for x in header[-2:])
            is_prose = is_prose and not are_names
            if len(header) < max(width - 1, 2) or is_prose:
                continue
            try:
                columns = match(header)
            except ValueError as error:
                if len(header) >= len(_split(first)) - 1:
                    complaint = ValueError(f"{place}: {error}")
                continue
            self.columns, self.readers = list(columns), columns if isinstance(columns, dict) else {}
            self.cells, self.separator = len(header), separator_of(first)
            return
        if complaint:
            raise complaint

    def pick(self, line: str) -> list[tuple[int, str]]:
        """Return the values' cells, each with its column."""
        row = (cells if digits in self.readers.values() else _split)(line, self.separator)
        if isinstance(self.columns, slice):
            kept = row[self.columns]
            return list(
                enumerate(_split(kept[0]) if len(kept) == 1 else kept, len(row) - len(kept))
            )
        if not max(self.columns) < len(row) <= self.cells:
            raise ValueError(f"the row has {len(row)} cells, but the header has {self.cells}")
        return [(column, row[column]) for column in self.columns]


def table_rows(path: Any, read: Callable[[str], Any], match: Match) -> Iterator[tuple[int, list]]:
    """Yield the values of each row, with its line number. Comments and empty rows are passed over.

    Args:
        path: The table. Single digits may run together.
        read: `bit` or `number`.
        match: Gives the columns to take, in order, for a header; or raises `ValueError`. It may
            map each to a function that takes the place of `read`.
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
        # A string of bits with a count looks like a title, so a header of counts ends the titles.
        last = cells(headings[-1][1]) if headings else []
        has_begun = bool(layout) or (any(map(is_count_name, last)) and _is_header(last, match))
        if is_comment(line) or (
            is_heading(row, read) and (not has_begun or _is_header(row, match))
        ):
            headings = [*headings[-20:], (place, line)]
            continue
        if headings or not layout:
            layout, headings, known = _Layout(headings, line, match), [], {}
        try:
            picked = layout.pick(line)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        values = [layout.readers.get(column, read)(cell) for column, cell in picked]
        if None in values:
            column, cell = picked[values.index(None)]
            expected = _EXPECTED[layout.readers.get(column, read)]
            raise ValueError(
                f"{place}, column {column + 1}: expected {expected}, but found {cell!r}"
            )
        if len(known) < 2**14:
            known[line] = values
        yield line_number, values


def _is_header(row: list[str], match: Match) -> bool:
    """Below the first row only a header may stand, as where files were joined."""
    try:
        return bool(match(row))
    except ValueError:
        return False
