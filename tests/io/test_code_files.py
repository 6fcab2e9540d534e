import json

import numpy as np
import pytest
from scipy import io, sparse

import jaxqec as jq

CODE = jq.Code.parse("surface-3x2")
MARKET = "%%MatrixMarket matrix coordinate integer general\n"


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
        ("mtx", lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix.astype(int)))),
        ("alist", lambda path, matrix: alist(path, matrix.T)),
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
        ("a.alist", "2 1\n2 2\n2 0\n2\n1 1\n1 1\n", "repeated entry"),
        ("a.mtx", f"{MARKET}% Field: GF(3)\n1 2 1\n1 1 1\n", r"field is GF\(3\)"),
        ("a.mtx", f"{MARKET}% Field: GF(2^2)\n1 2 1\n1 1 1\n", "only binary"),
        ("a.mtx", f"{MARKET}% Field: GF(2)\n1 2 1\n1 1 0.5\n", "holds 0.5"),
        ("a.mtx", f"{MARKET}1 2 1\n1 1 1,5\n", "not an entry"),
        ("a.mtx", f"{MARKET}1 2 2\n1 2 1\n1 2 1\n", "repeated entry at row 1, column 2"),
        ("a.csv", "a,b,a\n1,1,0\n", "name of its own"),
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


def test_entries_are_never_reduced_silently(tmp_path):
    io.mmwrite(tmp_path / "hx.mtx", sparse.coo_array(CODE.hx.astype(int) * 3))
    np.save(tmp_path / "hz.npy", CODE.hz)
    with pytest.warns(UserWarning, match="holds 3 in row 1.*modulo 2"):
        assert jq.read_code(tmp_path / "hx.mtx", tmp_path / "hz.npy") == CODE
    twice = sparse.coo_array(([1, 1], ([0, 0], [1, 1])), shape=(1, 2))
    sparse.save_npz(tmp_path / "twice.npz", twice)
    with pytest.raises(ValueError, match="repeated entry"):
        jq.read_code(tmp_path / "twice.npz", tmp_path / "hz.npy")


def test_two_alists_may_differ_in_their_order(tmp_path):
    code = jq.Code.parse("surface-5x3")
    alist(tmp_path / "hx.alist", code.hx.T)
    alist(tmp_path / "hz.alist", code.hz)
    assert jq.read_code(tmp_path / "hx.alist", tmp_path / "hz.alist") == code


@pytest.mark.parametrize("names", [[f"q{i}" for i in range(15)], list("abcdefghijklmno")])
def test_a_matrix_s_columns_are_matched_by_name(tmp_path, names):
    code, order = jq.Code.parse("surface-5x3"), np.random.default_rng(0).permutation(15)
    text(",", ",".join(names) + "\n")(tmp_path / "hx.csv", code.hx)
    text(",", ",".join(np.array(names)[order]) + "\n")(tmp_path / "hz.csv", code.hz[:, order])
    assert jq.read_code(tmp_path / "hx.csv", tmp_path / "hz.csv") == code


def test_a_code_in_one_file(tmp_path, cli):
    supports = [[np.flatnonzero(row).tolist() for row in h] for h in (CODE.hx, CODE.hz)]
    document = {"name": "mine", "checks": dict(zip("XZ", supports, strict=True))}
    (tmp_path / "c.json").write_text(json.dumps(document), "utf-16")
    strings = [
        " ".join(np.where(row, a, "I"))
        for a, h in zip("XZ", (CODE.hx, CODE.hz), strict=True)
        for row in h
    ]
    (tmp_path / "c.txt").write_text("\n".join(["My code", "# stabilizers", *strings, ""]))
    np.savez(tmp_path / "c.npz", hx=CODE.hx, hz=CODE.hz)
    for name in ("c.json", "c.txt", "c.npz"):
        assert jq.read_code(tmp_path / name) == CODE
        assert json.loads(cli("code", "--code", tmp_path / name, "--json")[1])["code"] == str(CODE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"checks": {"X": [[0, 1, 1]], "Z": [[0, 1]]}}', "repeated qubit"),
        ('{"n": 4, "checks": {"X": [[1, 2, 3, 4]], "Z": [[1, 2, 3, 4]]}}', "count from 0"),
        ('{"checks": {"X": [[1, 2, 3, 4]], "Z": [[1, 2, 3, 4]]}}', "count from 0"),
        ('{"checks": {"X": [[0, 0.5]], "Z": []}}', "whole number"),
        ('{"checks": {"X": [[0, 1]]}}', "`X` and `Z`"),
        ('{"checks": ', "not valid JSON"),
        ("XXQX\nZZZZ\n", "line 1"),
        ("XZZXI\nIXZZX\n", "not a CSS"),
        ("1 1 0\n0 1 1\n", "--hx"),
    ],
)
def test_bad_code_files(tmp_path, content, message):
    (tmp_path / "c").write_text(content)
    with pytest.raises(ValueError, match=message):
        jq.read_code(tmp_path / "c")
