"""Syndrome records, a block at a time."""

from collections.abc import Iterator

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.codes import Code
from jaxqec.io._headers import check_columns
from jaxqec.io._shots import MAX_APPENDED, Row, format_of, read_rows

BLOCK_CYCLES = 2**15


def read_syndromes(
    path: PathLike, code: Code | str, *, format: str | None = None, appended: int = 0
) -> Iterator[np.ndarray]:
    """Yield a record as blocks of booleans for `Tracker.update`, with a row for each cycle.

    Args:
        path: The record. Each cycle has the X-type checks in row order, then the Z-type ones.
        code: The code, which fixes the width.
        format: Stim's `01`, `b8`, `r8`, `ptb64`, `hits` or `dets`, or `csv`. By default the suffix.
        appended: The number of observables that follow the checks in each cycle, to leave out.
    """
    code = Code.parse(code) if isinstance(code, str) else code
    format = format_of(path, format)
    appended = checks.whole_number("appended", appended, 0, MAX_APPENDED)
    x_checks, z_checks = len(code.hx), len(code.hz)

    def match(header: list[str]) -> list[int]:
        return check_columns(header, x_checks, z_checks, appended)

    row = Row(x_checks + z_checks, appended, "cycle", "check", BLOCK_CYCLES, match)
    for block in read_rows(path, format, row):
        yield block[:, : row.width]
