"""Records as labs save them, and records that the model cannot explain."""

import json

import numpy as np
import plain
import pytest

import jaxqec as jq

CODE, RATES = jq.Code.parse("surface-5x5"), (0.008, 0.001, 0.002)
TYPED = [f"{a}{i}" for a in "XZ" for i in range(12)]


def draw(code=CODE, cycles=1500, rates=RATES, seed=0):
    return plain.syndromes(code, np.tile(rates, (cycles, 1)), np.random.default_rng(seed))


def table(path, names, rows, separator=",", above=""):
    lines = [separator.join(map(str, row)) for row in [names, *rows]]
    path.write_text(above + "\n".join(lines))
    return path


def read(path, **options):
    return np.concatenate(list(jq.read_syndromes(path, CODE, **options)))


@pytest.mark.parametrize(
    "names",
    [
        TYPED,
        [f"D{i}" for i in range(24)],
        [f"check {i + 1}" for i in range(24)],
        [f"{'sx' if i < 12 else 'sz'}_{i}" for i in range(24)],
        [str(i) for i in range(24)],
    ],
    ids=lambda names: names[0],
)
@pytest.mark.parametrize("above", ["", "Run 7, cold fridge\n\n", "# "])
def test_columns_are_matched_by_name(tmp_path, names, above):
    record, order = draw(cycles=60), np.random.default_rng(0).permutation(24)
    shuffled = np.array(names)[order].tolist()
    np.testing.assert_array_equal(
        read(table(tmp_path / "a.csv", shuffled, record[:, order], ";", above)), record
    )
    rows = [[i, f"2026-01-05T10:00:{i:02}", *row, 1] for i, row in enumerate(record[:, order])]
    wide = table(tmp_path / "b.csv", ["shot_id", "timestamp", *shuffled, "L0"], rows, ",", above)
    np.testing.assert_array_equal(read(wide), record)


def test_joined_files_may_each_have_their_own_order(tmp_path):
    record = draw(cycles=40)
    rows = [*record[:20], TYPED[::-1], *record[20:, ::-1]]
    np.testing.assert_array_equal(read(table(tmp_path / "a.csv", TYPED, rows)), record)


@pytest.mark.parametrize(
    "names",
    [list("abcdefghijklmnopqrstuvwx"), [*TYPED[:-1], "Z0"], [f"D{2 * i}" for i in range(24)]],
)
def test_a_header_that_cannot_be_matched_is_refused(tmp_path, names):
    with pytest.raises(ValueError, match="line 1: the header"):
        read(table(tmp_path / "a.csv", names, draw(cycles=5)))


def test_frames_are_matched_by_name(tmp_path, cli):
    frame, record = plain.haar(np.random.default_rng(0)), table(tmp_path / "r.csv", TYPED, draw())
    by_column = [f"r{i}{j}" for j in range(3) for i in range(3)]
    frames = table(tmp_path / "f.csv", ["cycle", *by_column], [[0, *frame.T.ravel()]])
    arguments = ("track", record, "--code", "surface-5x5", "--frames", frames, "--json")
    np.testing.assert_allclose(json.loads(cli(*arguments)[1])["rates_frame"], frame)
    table(frames, list("abcdefghi"), [frame.ravel()])
    assert "cannot be matched" in cli(*arguments)[2]


def test_appended_observables_are_left_out_or_noticed(tmp_path, cli):
    record = draw()
    shots = np.hstack([record, np.random.default_rng(0).random((1500, 2)) < 0.04])
    np.packbits(shots, axis=1, bitorder="little").tofile(tmp_path / "r.b8")
    for name, separator in (("r.01", ""), ("r.csv", ",")):
        np.savetxt(tmp_path / name, shots, "%d", separator)
    for name in ("r.b8", "r.01", "r.csv"):
        np.testing.assert_array_equal(read(tmp_path / name, appended=2), record)
    arguments = ("track", tmp_path / "r.b8", "--code", "surface-5x5", "--json")
    right, wrong = (json.loads(cli(*arguments, *x)[1]) for x in (["--appended", 2], []))
    assert right["fits"] and not wrong["fits"] and "--appended" in wrong["notes"][0]
