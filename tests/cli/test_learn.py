"""`jaxqec learn`, from files to files."""

import csv
import json
import signal
import warnings

import numpy as np
import pytest
import stim
from devices import generated, mechanisms, sample, scaled, uneven

import jaxqec as jq
from jaxqec._support.workers import Workers

CIRCUIT = generated()
DEVICE = uneven(CIRCUIT, 0)
EVENTS, FLIPS = sample(DEVICE, 10_001)


def save(name, bits):
    np.packbits(bits, axis=1, bitorder="little").tofile(name)


def rows(name):
    with open(name) as file:
        return list(csv.DictReader(file))


@pytest.fixture
def learn(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("c.stim")
    save("e.b8", EVENTS)
    save("o.b8", FLIPS)

    def run(command):
        status, out, err = cli("learn", *command.split(), "--json")
        return json.loads(out) if status == 0 else (status, out, err)

    return run


def test_a_missing_record_is_named_and_leaves_no_table(learn, tmp_path):
    status, _, err = learn("absent.b8 --circuit c.stim --csv a.csv")
    assert status == 2 and "absent.b8" in err and "a.csv" not in err
    assert not list(tmp_path.glob("*a.csv*"))


def test_outputs_and_the_proof(learn, tmp_path):
    from pymatching import Matching

    row = learn("e.b8 --circuit c.stim --observables o.b8 --out a.dem --csv a.csv --plot a.png")
    model, table = stim.DetectorErrorModel.from_file("a.dem"), rows("a.csv")
    assert (row["shots"], row["detectors"], row["held_out_shots"]) == (10_001, 32, 5000)
    assert row["fits"] and row["notes"] == [] and "changed" not in row
    written = {tuple(int(x[1:]) for x in y["detectors"].split()): float(y["p"]) for y in table}
    assert written == pytest.approx(mechanisms(model)) and row["mechanisms"] == len(table)
    assert all(0 < float(x["p_se"]) < float(x["p"]) for x in table)
    assert (tmp_path / "a.png").stat().st_size > 20_000
    prior = CIRCUIT.detector_error_model(decompose_errors=True)
    matching = Matching.from_detector_error_model(prior, enable_correlations=True)
    predicted = matching.decode_batch(EVENTS[1::2], enable_correlations=True)
    assert row["failures_before"] == (predicted != FLIPS[1::2]).sum()

    save("o.b8", np.random.default_rng(0).random(FLIPS.shape) < 0.5)
    assert "guessing" in learn("e.b8 --circuit c.stim --observables o.b8 --out b.dem")["notes"][0]
    assert (tmp_path / "a.dem").read_text() == (tmp_path / "b.dem").read_text()


@pytest.mark.slow
def test_the_proof_s_fit_never_sees_an_odd_shot(learn):
    from pymatching import Matching

    events, flips = EVENTS.copy(), FLIPS.copy()
    events[1::2], flips[1::2] = sample(scaled(CIRCUIT, np.where(np.arange(26) < 9, 8, 0.2)), 5000)
    save("e.b8", events)
    save("o.b8", flips)
    failures = []
    for fitted in (events[::2], events):
        (learner := jq.ModelLearner(CIRCUIT)).update(fitted)
        with warnings.catch_warnings(action="ignore"):
            matching = Matching.from_detector_error_model(learner.model(), enable_correlations=True)
        predicted = matching.decode_batch(events[1::2], enable_correlations=True)
        failures.append((predicted != flips[1::2]).sum())
    row = learn("e.b8 --circuit c.stim --observables o.b8")
    assert row["failures_after"] == failures[0] != failures[1]


@pytest.mark.slow
def test_windows_give_rates_over_time(learn):
    worse = scaled(DEVICE, np.full(DEVICE.num_qubits, 2))
    save("e.b8", np.vstack([EVENTS[:8000], sample(worse, 3000)[0]]))
    row = learn("e.b8 --circuit c.stim --window 4000 --csv a.csv --plot a.svg")
    assert row["changed"] == list(range(32)) and "across the device" in row["notes"][-1]
    table = rows("a.csv")
    spans = {(x["window"], x["first_shot"], x["shots"]) for x in table}
    assert spans == {("0", "0", "4000"), ("1", "4000", "4000"), ("2", "8000", "3000")}
    totals = np.reshape([float(x["p"]) for x in table], (3, -1)).sum(1)
    truth = sum(mechanisms(DEVICE.detector_error_model()).values())
    np.testing.assert_allclose(totals / truth, [1, 1, 2], rtol=0.06)


@pytest.mark.slow
def test_a_long_proof_runs_in_other_processes_and_learning_helps(learn):
    device = scaled(CIRCUIT, np.random.default_rng(0).lognormal(0, 0.9, CIRCUIT.num_qubits))
    save("e.b8", np.hstack(sample(device, 300_000)))
    row = learn("e.b8 --circuit c.stim --appended 1 --observables e.b8")
    assert row["failures_after"] < row["failures_before"] - 4 * row["failures_saved_se"]


@pytest.mark.slow
def test_hyperedges_without_coordinates_go_to_bp_osd(learn):
    from ldpc.ckt_noise.dem_matrices import detector_error_model_to_check_matrices

    circuit = generated("color_code:memory_xyz", 3, 3, 0.002)
    text = str(circuit.detector_error_model().flattened())
    with open("a.dem", "w") as file:
        file.write(text[: text.index("detector")])
    device = uneven(circuit, 0)
    for name, bits in zip(("e.b8", "o.b8"), sample(device, 20_000), strict=True):
        save(name, bits)
    row = learn("e.b8 --dem a.dem --observables o.b8 --out b.dem --csv a.csv --plot a.png")
    assert row["decoder"] == "bposd" and row["fits"] and 0 < row["failures_after"] < 1000
    model, truth = stim.DetectorErrorModel.from_file("b.dem"), device.detector_error_model()
    errors = np.array([float(x["p_se"]) for x in rows("a.csv")])
    misses = [mechanisms(model)[x] - p for x, p in sorted(mechanisms(truth).items())]
    assert np.abs(misses / errors).max() < 4
    matrices = detector_error_model_to_check_matrices(model, allow_undecomposed_hyperedges=True)
    assert matrices.check_matrix.shape == (row["detectors"], row["mechanisms"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flips", "words"),
    [
        (np.roll(FLIPS, 1), "1 shot late"),
        (np.roll(FLIPS, -2), "2 shots early"),
        (0 * FLIPS, "never flip"),
        (~FLIPS, "inverted"),
        (np.r_[FLIPS[:7500], FLIPS[:2501]], "from about shot 7,500 on"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_flips_of_other_shots_get_no_comparison(learn, flips, words):
    save("o.b8", flips)
    row = learn("e.b8 --circuit c.stim --observables o.b8")
    assert row["failures_before"] is row["failures_after"] is None and not row["fits"]
    assert "belong to these shots" in row["notes"][0] and words in row["notes"][0]


@pytest.mark.slow
def test_counts_have_no_windows_and_are_held_out_at_random(learn):
    distinct, counts = np.unique(np.hstack([EVENTS, FLIPS]), axis=0, return_counts=True)
    np.savez("e.npz", detectors=distinct[:, :-1], observables=distinct[:, -1], counts=counts)
    row = learn("e.npz --circuit c.stim --observables e.npz --window 1000 --csv a.csv")
    own = learn("e.b8 --circuit c.stim --observables o.b8 --csv b.csv")
    assert "no order" in row["notes"][0] and row["fits"] and rows("a.csv") == rows("b.csv")
    assert row["held_out_shots"] == 5000
    assert abs(row["failures_after"] - own["failures_after"]) < 4 * own["failures_after"] ** 0.5


@pytest.mark.slow
def test_a_decomposition_that_matching_refuses_goes_to_bp_osd(learn, monkeypatch, tmp_path):
    (circuit := generated("color_code:memory_xyz", 5, 2, 0.002)).to_file("c.stim")
    for name, bits in zip(("e.b8", "o.b8"), sample(circuit, 2000), strict=True):
        save(name, bits)
    row = learn("e.b8 --circuit c.stim --observables o.b8")
    assert row["decoder"] == "bposd" and row["fits"] and row["failures_after"] < 100

    submit = Workers.submit
    monkeypatch.setattr(Workers, "submit", lambda x, _: submit(x, signal.raise_signal, 9))
    status, out, err = learn("e.b8 --circuit c.stim --observables o.b8 --out a.dem")
    assert status == 2 and "lack of memory" in err and json.loads(out)["shots"] == 2000
    assert (tmp_path / "a.dem").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("e.b8", "either --circuit or --dem"),
        ("e.b8 --dem c.stim", "give it as --circuit"),
        ("e.b8 --dem c.stim --measurements", "needs --circuit"),
        ("e.b8 --circuit c.stim --sweep o.b8", "goes with --measurements"),
        ("e.b8 --circuit c.stim --out c.stim", "would overwrite"),
        ("e.b8 --circuit c.stim --window 0", "at least 1"),
        ("e.b8 --circuit c.stim --observables e.b8", "--appended 1"),
        ("o.b8 --circuit c.stim --csv a.csv", "truncated"),
        ("missing.b8 --circuit c.stim", "missing.b8"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(learn, tmp_path, command, message):
    status, out, err = learn(command)
    assert (status, out) == (2, "") and message in err
    assert sorted(x.name for x in tmp_path.iterdir()) == ["c.stim", "e.b8", "o.b8"]


@pytest.mark.slow
def test_a_learned_model_that_decodes_worse_gets_a_note(learn):
    """The observables are the predictions of the prior's decoder, so no fit can beat that."""
    from pymatching import Matching

    (circuit := uneven(CIRCUIT, 1)).to_file("c.stim")
    prior = circuit.detector_error_model(decompose_errors=True)
    matching = Matching.from_detector_error_model(prior, enable_correlations=True)
    save("e.b8", events := sample(DEVICE, 80_000)[0])
    save("o.b8", matching.decode_batch(events, enable_correlations=True))
    row = learn("e.b8 --circuit c.stim --observables o.b8")
    assert row["failures_before"] < row["failures_after"]
    assert "decode with the prior" in row["notes"][0]
