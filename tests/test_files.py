import numpy as np
import pytest
from scipy import io, sparse

import jaxqec as jq

CODE = jq.Code.parse("surface-3x2")


def alist(path, matrix):
    lists = [[np.flatnonzero(line) + 1 for line in side] for side in (matrix.T, matrix)]
    widths = [max(map(len, side)) for side in lists]
    rows = [matrix.shape[::-1], widths, matrix.sum(0), matrix.sum(1)]
    rows += [
        np.pad(x, (0, w - len(x))) for side, w in zip(lists, widths, strict=True) for x in side
    ]
    path.write_text("\n".join(" ".join(map(str, row)) for row in rows))


def text(separator, header="", encoding="utf-8"):
    def write(path, matrix):
        path.write_bytes(
            (header + "\r\n\r\n".join(separator.join(map(str, row)) for row in matrix)).encode(
                encoding
            )
        )

    return write


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("npy", np.save),
        ("npz", np.savez),
        ("npz", lambda path, matrix: sparse.save_npz(path, sparse.csr_array(matrix))),
        ("mtx", lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix.astype(int) * 3))),
        ("alist", alist),
        ("txt", np.savetxt),
        ("txt", text("")),
        ("csv", text(";", "Prüfmatrix\nq0;q1;q2;q3;q4;q5\n", "cp1252")),
        ("csv", text(",", "0,1,2,3,4,5\n", "utf-8-sig")),
        ("tsv", text("\t", "", "utf-16")),
    ],
)
def test_check_matrices_in_every_format(tmp_path, suffix, write):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("hx", "hz")]
    write(paths[0], CODE.hx)
    write(paths[1], CODE.hz)
    assert jq.read_code(*paths) == CODE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "1 1 0\n1 1\n", "line 2"),
        ("a.txt", "1 1 x 0\n1 1 0 0\n", "column 3"),
        ("a.csv", "#DIV/0!,1,0\n1,1,0\n", "column 1"),
        ("a.txt", "nothing here\n", "no rows"),
        (
            "a.mtx",
            "%%MatrixMarket matrix coordinate complex general\n1 2 1\n1 1 0 1\n",
            "not a CSS",
        ),
        (
            "a.mtx",
            "%%MatrixMarket matrix coordinate integer general\n1 2 2\n1 1 1\n",
            "announces 2",
        ),
        ("a.mtx", "%%MatrixMarket matrix coordinate integer general\n999999 999999 0\n", "limit"),
        ("a.alist", "3 1\n1 2\n1 1 0\n2\n1\n", "not a whole alist"),
    ],
)
def test_bad_matrices(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        jq.read_code(tmp_path / name, tmp_path / name)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickles_are_never_opened(tmp_path, save):
    with open(tmp_path / "a", "wb") as file:
        save(file, np.array([[{}]], object))
    with pytest.raises(ValueError, match="plain"):
        jq.read_code(tmp_path / "a", tmp_path / "a")


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("qubit,t1_us,t2_us\n0,1200.5,80\n1,250,300.25\n", "utf-8"),
        (
            "Gerät 3\r\n\r\nQubit;T1 (µs);T2 (µs)\r\n1;250;300,25\r\n;;\r\n0;1.200,5;80\r\n",
            "cp1252",
        ),
        (
            "sep=\t\nT2_NS\tnote\tQUBIT\tt1_ms\n8e4\ta, b\tQ0\t1.2005\n300250\t\tQ1\t0.25\n",
            "utf-16",
        ),
        ('"qubit","t1_us","t2_us",\n0,"1,200.5", 80 ,\n1,250,300.25,', "utf-8-sig"),
    ],
)
def test_calibration_as_spreadsheets_save_it(tmp_path, content, encoding):
    (tmp_path / "c.csv").write_bytes(content.encode(encoding))
    flip = (1 - np.exp(-1 / np.array([1200.5, 250]))) / 4
    expected = np.column_stack([flip, flip, (1 - np.exp(-1 / np.array([80, 300.25]))) / 2 - flip])
    np.testing.assert_allclose(
        jq.read_calibration(tmp_path / "c.csv", cycle_time=1e-6).rates(), expected
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("qubit,t1_us,t2_us\n0,100,50\n1,,50\n", r"line 3 \(qubit 1\): T1 is missing"),
        ("qubit,t1_us,t2_us\n0,100,201\n", "line 2.*exceeds 2·T1"),
        ("qubit,t1_us,t2_us\n0,100,50\n0,100,50\n", "second row"),
        ("qubit,t1_us,t2_us\n0,100,5,50,5\n", "decimal comma"),
        ("qubit;t1_us;t2_us\n0;1,234;50\n", "decimal or a thousands"),
        ("qubit,t1,t2\n0,100,50\n", "names no unit"),
        ("qubit,t1_us\n0,100\n", "0 T2 columns"),
    ],
)
def test_bad_calibration(tmp_path, content, message):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        jq.read_calibration(tmp_path / "c.csv", cycle_time=1e-6)
