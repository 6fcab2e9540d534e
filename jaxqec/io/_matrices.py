"""Check matrices from files."""

import io
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxqec._support.files import PathLike, read_arrays
from jaxqec.codes._code import Code
from jaxqec.codes._matrices import MAX_CHECKS, MAX_QUBITS, binary_matrix, check_size
from jaxqec.io._text import bit_rows, raw_lines, tidy

MAX_MATRIX_BYTES = 8 * MAX_CHECKS * MAX_QUBITS + 2**10


def read_code(hx: PathLike, hz: PathLike, *, distances: tuple[int, int] | None = None) -> Code:
    """Return the CSS code whose X-type and Z-type checks are in two files.

    Each is `.npy`, `.npz` (dense or SciPy sparse), MatrixMarket, `.alist`, or text or CSV of
    zeros and ones. One `.npz` may serve as both, with arrays named `hx` and `hz`.
    """
    return Code.from_checks(_read(hx, "hx"), _read(hz, "hz"), distances=distances)


def _read(path: PathLike, name: str) -> np.ndarray:
    _check_bytes(path, os.path.getsize(path))
    with open(path, "rb") as file:
        head = file.read(6)
    if head == b"\x93NUMPY":
        matrix = read_npy(path)
    elif head.startswith(b"PK") and Path(path).suffix.lower() not in (".xlsx", ".ods"):
        matrix = _read_npz(path, name)
    elif (
        next((tidy(line) for _, line in raw_lines(path) if tidy(line)), "")
        .lower()
        .startswith("%%matrixmarket")
    ):
        matrix = _read_matrix_market(path)
    elif Path(path).suffix.lower() == ".alist":
        matrix = _read_alist(path)
    else:
        matrix = _read_table(path)
    return binary_matrix(str(path), matrix)


def _check_bytes(path: PathLike, size: int) -> None:
    if size > MAX_MATRIX_BYTES:
        raise ValueError(f"{path} holds {size:,} bytes, but the limit is {MAX_MATRIX_BYTES:,}")


def read_npy(path: PathLike) -> np.ndarray:
    """Map a `.npy` file into memory. One that holds Python objects is refused."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of plain numbers: {error}") from None


def _read_npz(path: PathLike, name: str) -> Any:
    from scipy import sparse

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_bytes(path, sum(member.file_size for member in archive.infolist()) // 2)
    arrays = {key.lower().replace("_", ""): value for key, value in read_arrays(path).items()}
    if {"format", "shape", "data"} <= set(arrays):
        check_size(str(path), tuple(arrays["shape"].tolist()))
        try:
            matrix = sparse.load_npz(path)  # It never unpickles.
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
        except (ValueError, KeyError) as error:
            raise ValueError(f"{path} is not a valid sparse matrix: {error}") from None
        return matrix
    if name in arrays or len(arrays) == 1:
        return arrays.get(name, next(iter(arrays.values())))
    raise ValueError(f"{path} must hold one array, or one named {name}, but holds {list(arrays)}")


def _read_matrix_market(path: PathLike) -> Any:
    from scipy.io import mminfo, mmread

    banner, *lines = (text for _, line in raw_lines(path) if (text := tidy(line)))
    body = [line for line in lines if not line.startswith("%")]
    data = "\n".join([f"%%MatrixMarket{banner[14:].lower()}", *body, ""]).encode()
    try:
        shape = mminfo(io.BytesIO(data))[:3]
        check_size("it", shape[:2])
        if "coordinate" in banner.lower() and shape[2] != len(body) - 1:
            raise ValueError(f"it announces {shape[2]} entries, but has {len(body) - 1}")
        return mmread(io.BytesIO(data), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} is not a usable MatrixMarket file: {error}") from None


def _read_alist(path: PathLike) -> np.ndarray:
    """Read MacKay's format: sizes, weights, each column's rows, and each row's columns."""
    words = [word for _, line in raw_lines(path) for word in tidy(line).split("#")[0].split()]
    if bad := [word for word in words if not re.fullmatch("[0-9]{1,9}", word)]:
        raise ValueError(f"{path} is not an alist file: {bad[0]!r} is not a whole number")
    columns, rows, _, _, *numbers = [*map(int, words), *[0] * (4 - len(words))]
    check_size(str(path), (rows, columns))
    weights, places = numbers[: columns + rows], [x - 1 for x in numbers[columns + rows :] if x]
    if not columns or len(weights) < columns + rows or len(places) != sum(weights):
        raise ValueError(
            f"{path} is not a whole alist file: its weights announce {sum(weights)} entries, "
            f"but it has {len(places)}"
        )
    owners = np.repeat([*range(columns), *range(rows)], weights).tolist()
    split = sum(weights[:columns])
    ones = sorted(zip(places[:split], owners[:split], strict=True))
    if ones != sorted(zip(owners[split:], places[split:], strict=True)):
        raise ValueError(f"{path} is not a valid alist file: its columns and rows disagree")
    matrix = np.zeros((rows, columns), np.uint8)
    for one in ones:
        matrix[one] = 1
    return matrix


def _read_table(path: PathLike) -> np.ndarray:
    rows: list[bytes] = []
    for number, row in bit_rows(path):
        if rows and len(row) != len(rows[0]):
            raise ValueError(
                f"{path}, line {number}: the row has width {len(row)}, but earlier rows have "
                f"width {len(rows[0])}"
            )
        rows.append(row)
        check_size(str(path), (len(rows), len(row)))
    if not rows:
        raise ValueError(f"{path} has no rows of zeros and ones")
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)
