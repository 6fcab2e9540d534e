"""Models learned from simulated devices, against the truth."""

import functools

import devices
import numpy as np
import pytest
import stim
from devices import failures, generated, mechanisms, off_by_error, sample, scaled, scores, uneven

import jaxqec as jq
from jaxqec.circuits._decomposition import with_fewest_parts

CIRCUIT = generated()
MODEL = CIRCUIT.detector_error_model(decompose_errors=True).flattened()
DEVICE = uneven(CIRCUIT, 0)
EVENTS = sample(DEVICE, 30_000)[0]


learned = functools.partial(devices.learned, prior=CIRCUIT)


@pytest.mark.core
def test_the_model_is_learned_and_keeps_its_form():
    learner, truth = jq.ModelLearner(CIRCUIT), mechanisms(DEVICE.detector_error_model())
    assert learner.model().approx_equals(MODEL, atol=1e-9)
    for part in np.split(EVENTS, [1, 5000]):
        learner.update(part)
    model, fit = learner.model(), learner.fit()
    assert [x.targets_copy() for x in model] == [x.targets_copy() for x in MODEL]
    assert model.get_detector_coordinates() == MODEL.get_detector_coordinates()
    assert mechanisms(model) == pytest.approx(dict(zip(fit.mechanisms, fit.p, strict=True)))
    before, after = (
        np.std([np.log(p / truth[x]) for x, p in mechanisms(each).items()])
        for each in (MODEL, model)
    )
    assert after < before / 3 and fit.fits and fit.notes == [] and fit.shots == 30_000
    np.testing.assert_array_equal(learned(EVENTS.astype(int)).fit().p, fit.p)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "shots"),
    [(CIRCUIT, 2000), (CIRCUIT, 100_000), (MODEL, 20_000), (CIRCUIT.without_noise(), 20_000)],
    ids=["few", "many", "model", "noiseless"],
)
def test_intervals_cover_the_truth_and_sound_devices_fit(prior, shots):
    covered = []
    for seed in range(20):
        model = uneven(CIRCUIT, seed).detector_error_model()
        fit = learned(sample(model, shots, seed)[0], prior=prior).fit()
        covered.append((np.mean(np.abs(scores(fit, model)) < 1.645), fit.fits))
    coverage, fitting = np.mean(covered, axis=0)
    assert 0.85 < coverage < 0.95 and fitting >= 0.95


@pytest.mark.slow
def test_the_prior_widens_for_mechanisms_that_have_nothing_in_common():
    model = off_by_error(CIRCUIT.detector_error_model(), 0.7, 0)
    fit = learned(sample(model, 100_000)[0]).fit()
    assert fit.fits and 0.85 < np.std(scores(fit, model)) < 1.2


@pytest.mark.slow
def test_one_mechanism_far_from_its_copies_is_followed():
    model = MODEL + stim.DetectorErrorModel("error(0.05) D12 D20")
    fit = learned(sample(model, 30_000)[0]).fit()
    assert fit.fits and abs(scores(fit, model)[fit.mechanisms.index((12, 20))]) < 3


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 7, 1000])
@pytest.mark.parametrize("p", [1e-6, 0.03])
def test_few_shots_and_extreme_rates_give_a_proper_model(shots, p):
    circuit = generated(p=p)
    fit = learned(sample(circuit, shots)[0], prior=circuit).fit()
    assert fit.fits and (fit.p > 0).all() and (fit.p < 0.5).all()
    assert np.abs(scores(fit, circuit.detector_error_model())).max() < 4


@pytest.mark.slow
def test_a_noiseless_circuit_is_enough_to_decode_like_the_truth():
    device = scaled(CIRCUIT, np.random.default_rng(0).lognormal(0, 0.9, CIRCUIT.num_qubits))
    learner, shots = jq.ModelLearner(CIRCUIT.without_noise()), sample(device, 200_000, 1)
    before = failures(learner.model(), *shots)
    learner.update(sample(device, 20_000)[0])
    best = failures(with_fewest_parts(device.detector_error_model(decompose_errors=True)), *shots)
    assert failures(learner.model(), *shots) < best + (before - best) / 5 < before


@pytest.mark.slow
def test_errors_that_look_alike_are_named_and_keep_their_proportions():
    text = "error({}) D0\nerror({}) D0 L0\nerror({}) D0 D1\nerror(0.01) L1\nerror(0) D1"
    prior = stim.DetectorErrorModel(text.format(0.001, 0.003, 0.01))
    learner = learned(
        sample(stim.DetectorErrorModel(text.format(0.02, 0, 0.03)), 50_000)[0], prior=prior
    )
    fit, p = learner.fit(), [x.args_copy()[0] for x in learner.model() if x.type == "error"]
    assert (np.abs(fit.p - [0.02, 0.03]) < 4 * fit.p_se).all()
    np.testing.assert_allclose(fit.p_se, np.sqrt(fit.p / 50_000), rtol=0.4)
    assert p[1] / p[0] == pytest.approx(3, rel=0.02) and p[3:] == [0.01, 0]
    assert "cannot tell apart" in fit.notes[0] and fit.notes[0].endswith("D0")
    assert "L1" in fit.notes[1]


def test_a_correlation_without_a_mechanism_is_reported():
    assert not any({5, 27} <= set(x) for x in mechanisms(MODEL))
    learner = learned(sample(MODEL + stim.DetectorErrorModel("error(0.008) D5 D27"), 30_000)[0])
    fit = learner.fit()
    assert not fit.fits and "D5 D27" in fit.notes[0]
    assert fit.correlations == [(5, 27, pytest.approx(0.008, rel=0.2))]
    with pytest.warns(UserWarning, match="D5 D27"):
        learner.model()


@pytest.mark.parametrize(("value", "word"), [(False, "dead"), (True, "stuck")])
@pytest.mark.slow
def test_a_broken_detector_is_named_and_does_not_spoil_the_rest(value, word):
    events = EVENTS.copy()
    events[:, 13] = value
    fit = learned(events).fit()
    assert not fit.fits and len(fit.notes) == 1
    assert fit.notes[0].startswith("D13 ") and word in fit.notes[0]
    assert np.abs(scores(fit, DEVICE.detector_error_model())).max() < 4


@pytest.mark.parametrize(
    "events",
    [
        EVENTS[:, np.random.default_rng(0).permutation(32)],
        np.roll(EVENTS, 1, axis=1),
        np.random.default_rng(0).random((30_000, 32)) < 0.05,
    ],
    ids=["shuffled", "shifted", "independent"],
)
@pytest.mark.slow
def test_events_of_another_circuit_are_noticed(events):
    fit = learned(events).fit()
    assert not fit.fits and "do not look like this circuit's" in fit.notes[0]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (EVENTS[:, 1:], r"shape \(shots, 32\)"),
        (np.packbits(EVENTS, axis=1), "unpack"),
        (2 * EVENTS, "zeros and ones"),
        (np.full((3, 32), np.nan), "zeros and ones"),
        (~EVENTS, "inverted"),
        (0 * EVENTS, "no detector fires"),
        (EVENTS[:0], "nothing to fit"),
    ],
)
def test_what_is_no_record_is_refused(events, message):
    with pytest.raises(ValueError, match=message):
        learned(events).fit()


def tripled(circuit, qubit):
    return scaled(circuit, np.where(np.arange(circuit.num_qubits) == qubit, 3, 1))


def rises(before, after):
    models = [mechanisms(x.detector_error_model()) for x in (before, after)]
    return {d for x, p in models[1].items() if p > 1.01 * models[0][x] for d in x}


@pytest.mark.parametrize("qubit", [10, 11], ids=["data", "ancilla"])
@pytest.mark.slow
def test_a_tripled_qubit_is_found_within_5000_shots(qubit):
    worse = tripled(DEVICE, qubit)
    events = np.vstack([EVENTS[:10_000], sample(worse, 5000, 1)[0]])
    fit = learned(events, window=1000).fit()
    assert fit.changed and len(set(fit.changed) - rises(DEVICE, worse)) <= len(fit.changed) / 5
    assert f"rise in shots 10,000 to 14,999, and qubit {qubit} " in fit.notes[-1]
    np.testing.assert_array_equal(fit.detection_rates[3], events[3000:4000].mean(0))


def test_one_detector_that_changed_for_a_while_is_named_alone():
    events = EVENTS.copy()
    events[8000:10_000, 13] = False
    fit = learned(events, window=2000).fit()
    assert fit.changed == [13] and "fall in shots 8,000 to 9,999" in fit.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "window"), [(0.004, 1000), (0.0002, 100), (0.02, 5000)])
def test_a_steady_device_seldom_raises_an_alarm(p, window):
    from jaxqec.learning._drift import find_changes

    circuit, alarms = generated(p=p), 0
    for events in np.split(sample(circuit, 100 * 10_000)[0], 100):
        learner = learned(events, prior=circuit, window=window)
        state = (learner._device, learner._over_time)
        alarms += bool(find_changes(*state, learner._device.model.attenuations).detectors)
    assert alarms <= 5
