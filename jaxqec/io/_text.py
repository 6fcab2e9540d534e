"""Text as editors and spreadsheets really save it."""

import codecs
import csv
import functools
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from jaxqec._support.files import PathLike

MAX_LINE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {ord("−"): "-"}
_ROW_NUMBER_HEADERS = ("", "cycle", "shot", "round", "index", "row", "check", "unnamed: 0")
_BITS = {"0": 0, "1": 1, "false": 0, "true": 1}


def _as_latin_1(error: Any) -> tuple[str, int]:
    """Only headers and titles can hold such bytes, so a wrong code page changes no number."""
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("jaxqec-latin-1", _as_latin_1)


def _encoding(path: PathLike, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV or unpack it")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError(f"{path} holds binary data where text was expected")
    return "utf-8-sig"


def raw_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, counting from 1, in any common encoding."""
    with open(path, "rb") as raw:
        file = io.TextIOWrapper(raw, _encoding(path, raw.peek(4096)[:4096]), "jaxqec-latin-1")
        for number, line in enumerate(iter(functools.partial(file.readline, MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise ValueError(f"{path}, line {number}: the line is over {MAX_LINE:,} characters")
            yield number, line


def tidy(text: str) -> str:
    """Return `text` without invisible marks, odd spaces or outer white space."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return text.strip()


def is_comment(line: str) -> bool:
    """Tell a comment or a code fence from a row that starts with a spreadsheet's error."""
    return bool(re.match(r"%|```|#(?!N/A|[A-Z/0]+[!?])", tidy(line)))


def cells(line: str, separator: str | None = None) -> list[str]:
    """Split a line at `separator`, or at the one that it seems to use; drop empty last cells."""
    separator = separator or separator_of(line)
    text = line.rstrip("\n")
    text = tidy(text) if separator == " " else text
    try:
        row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        row = text.split(separator)
    row = [tidy(cell).strip("'") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def separator_of(line: str) -> str:
    """Return the separator that a line seems to use. A comma may be a decimal mark."""
    unquoted = re.sub(r'"[^"]*"', "", line.strip())
    return next((mark for mark in ";\t|," if mark in unquoted), " ")


def _bit(cell: str) -> int | None:
    if cell.lower() in _BITS:
        return _BITS[cell.lower()]
    try:
        return {0.0: 0, 1.0: 1}.get(float(cell.replace(",", ".")))
    except ValueError:
        return None


def bit_rows(path: PathLike) -> Iterator[tuple[int, bytes]]:
    """Yield each row of a table of zeros and ones with its line number, a byte for each bit.

    Bits may be separated or run together. Titles, a header, comments, empty rows and a
    first column of row numbers under a header are passed over.
    """
    started = numbered = False

    @functools.lru_cache(maxsize=2**14)
    def parse(line: str, numbered: bool) -> tuple[list[str], list[int | None]]:
        row = [] if is_comment(line) else cells(re.sub(r"[][]", "", line))
        row = row[1:] if numbered else row
        if len(row) == 1 and re.fullmatch("[0-9]+", row[0]):
            row = list(row[0])
        return row, [_bit(cell) for cell in row]

    for number, line in raw_lines(path):
        row, bits = parse(line, numbered and started)
        if not row:
            continue
        if not started and is_heading(row, [bit is not None for bit in bits]):
            numbered = len(row) > 1 and row[0].lower() in _ROW_NUMBER_HEADERS
            continue
        if not started:
            started = True
            row, bits = parse(line, numbered)
        if None in bits:
            column = bits.index(None)
            raise ValueError(
                f"{path}, line {number}, column {column + 1 + numbered}: expected 0 or 1, "
                f"but found {row[column]!r}"
            )
        yield number, bytes(bits)  # type: ignore[arg-type]


def is_heading(row: list[str], is_value: list[bool]) -> bool:
    """Tell a title or header from a row of data with a slip in it."""
    labels = row[1:] if not row[0] else row
    counting = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
    if len(labels) > 2 and labels in counting:
        return True
    others = [cell for cell, valid in zip(row, is_value, strict=True) if not valid]
    words = sum(bool(re.search(r"[^\W\d]", cell)) for cell in others)
    garbled = len(row) == 1 and 2 * len(re.findall("[01]", row[0])) > len(row[0])
    return words > 0 and words >= sum(is_value) and not garbled
