"""A table of each qubit's T1 and T2."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.codes._matrices import MAX_QUBITS
from jaxqec.io._text import cells, is_comment, raw_lines, separator_of
from jaxqec.noise._channel import Channel

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_EXPECTED = "the columns qubit, t1_us and t2_us (or _ns, _ms, _s)"


class _Row(NamedTuple):
    place: str
    qubit: str
    t1: str
    t2: str


def read_calibration(path: PathLike, *, cycle_time: float) -> Channel:
    """Return a channel for each qubit, idle for `cycle_time` seconds, in order of `qubit`.

    The file is a table with the columns `qubit`, `t1_us` and `t2_us` (or `_ns`, `_ms`, `_s`).
    """
    if not checks.non_negative("the cycle time", cycle_time):
        raise ValueError("the cycle time must be positive, but is 0")
    rows, units = _read_rows(path)
    mark = _decimal_mark(rows)
    times: dict[int, tuple[float, ...]] = {}
    for row in rows:
        label = re.fullmatch(r"(?:q|qubit)?[ _]?(\d+)(?:[.,]0+)?", row.qubit.lower())
        if label is None:
            raise ValueError(f"{row.place}: the qubit must be a number, but is {row.qubit!r}")
        if int(label[1]) in times:
            raise ValueError(f"{row.place}: qubit {label[1]} has a second row")
        place = f"{row.place} (qubit {label[1]})"
        t1, t2 = (
            _time(place, name, text, mark) * unit
            for name, text, unit in zip(("T1", "T2"), row[2:], units, strict=True)
        )
        if t2 > 2 * t1 * (1 + 1e-12):
            raise ValueError(
                f"{place}: T2 = {row.t2} exceeds 2·T1 for T1 = {row.t1}, which is not physical"
            )
        times[int(label[1])] = (t1, t2)
    relaxation, coherence = np.array([times[qubit] for qubit in sorted(times)]).T
    return Channel.from_t1_t2(relaxation, coherence, cycle_time)


def _find_columns(place: str, header: list[str]) -> tuple[list[int], list[float]] | None:
    """Return the places of the three columns and the two units, if this is the header."""
    names = [re.sub(r"[\W_]", "", re.sub("[µμ]|micro", "u", cell.lower())) for cell in header]
    patterns = {"qubit": "qubit(?:s|id|index)?", "T1": "t1([mun]?s)?", "T2": "t2([mun]?s)?"}
    found = {
        column: [
            (i, match) for i, name in enumerate(names) if (match := re.fullmatch(pattern, name))
        ]
        for column, pattern in patterns.items()
    }
    if sum(map(bool, found.values())) < 2 or "and" in names:  # A title may name them too.
        return None
    for column, matches in found.items():
        if len(matches) != 1:
            raise ValueError(
                f"{place}: the header has {len(matches)} {column} columns; it needs {_EXPECTED}"
            )
        if column != "qubit" and not matches[0][1][1]:
            raise ValueError(
                f"{place}: the {column} column names no unit; the header needs {_EXPECTED}"
            )
    return [found[x][0][0] for x in patterns], [_SECONDS[found[x][0][1][1]] for x in ("T1", "T2")]


def _read_rows(path: PathLike) -> tuple[list[_Row], list[float]]:
    lines, complaint = raw_lines(path), ValueError(f"{path} has no header with {_EXPECTED}")
    for number, line in lines:
        separator = separator_of(line)
        header = cells(line, separator)
        try:
            if found := _find_columns(f"{path}, line {number}", header):
                break
        except ValueError as error:
            complaint = error  # It stands only if no later line is the header.
    else:
        raise complaint
    columns, units = found
    rows = []
    for number, line in lines:
        row = cells(line, separator)
        if not row or row == header or is_comment(line):
            continue
        place = f"{path}, line {number}"
        if len(row) > len(header):
            raise ValueError(
                f"{place}: the row has {len(row)} cells, but the header has {len(header)}; "
                "a decimal comma needs quotes or another separator"
            )
        row += [""] * len(header)
        rows.append(_Row(place, *(row[column] for column in columns)))
        checks.whole_number(f"the number of rows in {path}", len(rows), 1, MAX_QUBITS)
    if not rows:
        raise ValueError(f"{path} has a header but no rows")
    return rows, units


def _decimal_mark(rows: list[_Row]) -> str:
    """Return the table's decimal mark; the other mark then groups thousands."""
    doubtful = None
    for row in rows:
        for text in (row.t1, row.t2):
            marks = re.findall("[.,]", text)
            if marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
                repeated = len(marks) > 1 and len(set(marks)) == 1
                return {".": ",", ",": "."}[marks[0]] if repeated else marks[-1]
            if "," in marks:
                doubtful = doubtful or f"{row.place}: {text!r}"
    if doubtful:
        raise ValueError(
            f"{doubtful} could hold a decimal or a thousands comma; use a decimal point"
        )
    return "."


def _time(place: str, name: str, text: str, mark: str) -> float:
    if text.lower() in ("", "nan", "na", "n/a", "#n/a", "null", "none", "-"):
        raise ValueError(f"{place}: {name} is missing")
    group = "[, ']" if mark == "." else "[. ']"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    if not re.fullmatch(rf"[+-]?(?=.?\d){whole}(?:{re.escape(mark)}\d*)?(?:[eE][+-]?\d+)?", text):
        raise ValueError(
            f"{place}: {name} must be a number with {mark!r} as its decimal mark, but is {text!r}"
        )
    value = float(re.sub(group, "", text).replace(mark, "."))
    if not 0 < value < math.inf:
        raise ValueError(f"{place}: {name} must be positive and finite, but is {text}")
    return value
