"""Records that are sorted, misread, very short or leaky, and priors with gauges."""

import warnings

import numpy as np
import pytest
import stim
from devices import (
    failures,
    generated,
    leaky_shots,
    learned,
    mechanisms,
    never_reset,
    off_by_error,
    sample,
    scores,
    uneven,
)

import jaxqec as jq
from jaxqec.learning._order import OrderWatch

CIRCUIT, COLOUR = generated(), generated("color_code:memory_xyz", 5, 4, 0.002)
MODEL = CIRCUIT.detector_error_model().flattened()
EVENTS, FLIPS = sample(uneven(CIRCUIT, 0), 6000)


def in_order_of(keys, events=EVENTS):
    return events[np.argsort(keys, kind="stable")]


def as_counts(events):
    """Group like shots, in the order in which each first came."""
    _, first, which = np.unique(events, axis=0, return_index=True, return_inverse=True)
    return in_order_of(first[which], events)


def log_error(model, truth):
    truth = mechanisms(truth)
    return np.sqrt(np.mean([np.log(p / truth[x]) ** 2 for x, p in mechanisms(model).items()]))


def test_the_order_of_shots_changes_nothing_but_drift():
    own = learned(EVENTS, CIRCUIT, window=1000).fit()
    other = learned(EVENTS[np.lexsort(EVENTS.T)], CIRCUIT, window=1000).fit()
    np.testing.assert_array_equal([own.p, own.p_se], [other.p, other.p_se])
    assert own.notes == [] and len(own.window_shots) == 6
    assert "no order" in other.notes[0] and not other.changed and len(other.window_shots) == 1


@pytest.mark.parametrize("p", [0.0005, 0.004, 0.05])
def test_a_lost_order_is_told_from_drift(p):
    def is_lost(events):
        watch = OrderWatch(32)
        for part in np.array_split(events, 7):
            watch.add(part)
        return watch.is_lost()

    events = sample(generated(p=p), 6000)[0]
    assert is_lost(events[np.lexsort(events.T)]) and is_lost(in_order_of(-events.sum(1), events))
    assert is_lost(as_counts(np.vstack([events, events])))
    stuck = events | (np.arange(32) == 3) & (np.arange(6000) > 3000)[:, None]
    assert not any(map(is_lost, [events, stuck, np.vstack([0 * events > 0, events]), events[:5]]))


def reflowed(bits, width):
    """Read a b8 file with too few bytes for each shot."""
    data = np.packbits(bits, axis=1, bitorder="little").ravel()
    rows = data[: len(data) // (width // 8) * (width // 8)].reshape(-1, width // 8)
    return np.unpackbits(rows, axis=1, bitorder="little")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "prior", "words"),
    [
        (np.unpackbits(np.packbits(EVENTS, 1), 1, bitorder="little"), CIRCUIT, "each byte's bits"),
        (reflowed(np.hstack([EVENTS, FLIPS]), 32), CIRCUIT, "--appended 1"),
        # An even surface code is its own mirror image, but a calibrated one and this code are not.
        (as_counts(EVENTS)[:, ::-1], uneven(CIRCUIT, 0), "each shot's bits reversed"),
        (sample(uneven(COLOUR, 0), 6000)[0][:, ::-1], COLOUR, "each shot's bits reversed"),
    ],
    ids=["big-endian", "appended", "reversed", "reversed-colour"],
)
def test_a_misreading_is_named_and_the_device_is_not_blamed(events, prior, words):
    fit = learned(events, prior).fit()
    assert not fit.fits and len(fit.notes) == 1 and words in fit.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("rounds", "p"), [(3, 0.001), (4, 0.004)])
def test_intervals_cover_where_each_error_is_off_by_itself(rounds, p):
    circuit, covered = generated(rounds=rounds, p=p), []
    for seed in range(20):
        model = off_by_error(circuit.detector_error_model(), 0.3, seed)
        fit = learned(sample(model, 2000, seed)[0], circuit).fit()
        covered.append(np.mean(np.abs(scores(fit, model)) < 1.645))
    assert 0.85 < np.mean(covered) < 0.96 and min(covered) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 10, 100, 1000])
def test_few_shots_do_no_harm(shots):
    changes = []
    for seed in range(12):
        model = uneven(CIRCUIT, seed).detector_error_model()
        fitted = learned(sample(model, shots, seed)[0], CIRCUIT).model()
        changes.append(log_error(fitted, model) - log_error(MODEL, model))
    assert np.mean(changes) < 2 * np.std(changes) / len(changes) ** 0.5


@pytest.mark.slow
def test_the_rounds_of_one_long_shot_are_data():
    circuit = generated(rounds=1500)
    model, learner = uneven(circuit, 0).detector_error_model(), jq.ModelLearner(circuit)
    before = log_error(learner.model(), model)
    learner.update(sample(model, 1)[0])
    assert log_error(learner.model(), model) < 0.8 * before


@pytest.mark.slow
def test_leakage_does_not_empty_the_boundary():
    circuit = never_reset(3, 8, 0.005)
    events, flips = leaky_shots(uneven(circuit, 0), 3, 100_000, 0.02)
    learner = learned(events[::2], circuit.without_noise())
    fit, prior = learner.fit(), learner._device.model
    assert not fit.fits and "leakage" in fit.notes[0] and "a tenth of the prior" in fit.notes[-1]
    assert (fit.p > 0.1 * prior.attenuations / 2).all()
    with warnings.catch_warnings(action="ignore"):
        floored = learner.model()
    plain = prior.with_attenuations(learner._checked().belief.attenuations)
    assert failures(floored, events[1::2], flips[1::2]) < failures(plain, events[1::2], flips[1::2])


@pytest.mark.slow
def test_gauge_detectors_fit_and_stay_coin_flips():
    gauge = stim.DetectorErrorModel("error(0.5) D5 D13")
    device = uneven(CIRCUIT, 0).detector_error_model().flattened() + gauge
    learner = learned(sample(device, 30_000)[0], MODEL + gauge)
    fit = learner.fit()
    assert fit.fits and "D5 D13 are gauge" in fit.notes[0] and learner.model()[-1] == gauge[0]
    is_free = np.array([x != (5, 13) for x in fit.mechanisms])
    with np.errstate(divide="ignore", invalid="ignore"):
        assert np.mean(np.abs(scores(fit, device))[is_free] < 1.645) > 0.8

    text = "H 0\nCX 0 1\nM({0}) 0 1 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
    events = stim.Circuit(text.format(0.03)).compile_detector_sampler(seed=0).sample(20_000)
    fit = learned(events, stim.Circuit(text.format(0.01))).fit()
    assert fit.fits and fit.p[fit.mechanisms.index((2,))] == pytest.approx(0.03, rel=0.15)
