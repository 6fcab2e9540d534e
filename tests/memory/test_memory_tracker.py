"""The tracker of a memory experiment, on shots from a plain NumPy simulation."""

from pathlib import Path

import numpy as np
import pymatching
import pytest
from devices import memory_shots
from scipy.spatial.transform import Rotation

import jaxqec as jq

CODE, ROUNDS, P = jq.Code.parse("surface-3x3"), 3, 0.02
FLIPS = np.linspace(0.004, 0.02, 8)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "memory-tracker-v1.npz"
MAY_BE_SURPRISED = pytest.mark.filterwarnings("ignore:the belief cannot explain")


def device(seed, code=CODE, eccentricities=(0.9, 0.07, 0.03)):
    axes = Rotation.random(code.n, seed).as_matrix()
    return P * np.einsum("qia,a,qja->qij", axes, eccentricities, axes)


def feed(tracker, errors, blocks, seed=0, shots=500, flips=FLIPS, code=CODE, rounds=ROUNDS):
    rng = np.random.default_rng(seed)
    for _ in range(blocks):
        tracker.update(memory_shots(code, errors, tracker.frames, flips, rounds, shots, rng)[0])
    return tracker


def believed(tracker):
    return tracker.channel.p[:, None, None] * tracker.channel.matrix


def miss(tracker, errors):
    """Return each qubit's Frobenius error, relative to p."""
    return np.linalg.norm(believed(tracker) - errors, axis=(1, 2)) / P


def rates_in(tracker, errors):
    return np.einsum("qai,qij,qaj->qa", tracker.frames, errors, tracker.frames)


@pytest.mark.core
def test_it_learns_the_channels_and_readout_errors_and_turns_every_qubit():
    errors = device(0)
    tracker = feed(jq.MemoryTracker(CODE), errors, 60)
    assert tracker.fits and tracker.shots == 30_000 and tracker.gates is None
    assert miss(tracker, errors).mean() < 0.15  # Knowing nothing gives 0.69.
    np.testing.assert_allclose(tracker.readout_errors, FLIPS, rtol=0.2)
    shares = rates_in(tracker, errors) / P
    assert shares[:, ::2].max(1).mean() > 0.85 and set(shares.argmax(1)) == {0, 2}

    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    turned = np.einsum("qij,ajk,qlk->qail", tracker.unitaries, paulis, tracker.unitaries.conj())
    np.testing.assert_allclose(turned, np.tensordot(tracker.frames, paulis, 1), atol=1e-6)

    rng, failures = np.random.default_rng(1), []
    for each in (jq.MemoryTracker(CODE), tracker):
        events, flips = memory_shots(CODE, errors, each.frames, FLIPS, ROUNDS, 20_000, rng)
        matching = pymatching.Matching.from_detector_error_model(each.model())
        failures.append((matching.decode_batch(events) != flips).any(1).sum())
    assert failures[1] < failures[0] - 5 * np.sqrt(sum(failures))


def test_the_model_predicts_the_events_in_its_frames():
    errors, shots = device(1), 40_000
    tracker = feed(jq.MemoryTracker(CODE), errors, 40)
    rng = np.random.default_rng(2)
    seen = memory_shots(CODE, errors, tracker.frames, FLIPS, ROUNDS, shots, rng)[0].mean(0)
    foreseen = tracker.model().compile_sampler(seed=0).sample(shots)[0].mean(0)
    assert np.abs(seen - foreseen).max() < 7 * np.sqrt(2 * seen.max() / shots)


@MAY_BE_SURPRISED
def test_it_follows_one_qubit_that_jumps_and_keeps_the_others():
    errors = device(2)
    tracker = feed(jq.MemoryTracker(CODE), errors, 40)
    jumped = errors.copy()
    jumped[4] = 2 * device(3)[4]
    assert miss(tracker, jumped)[4] > 1
    feed(tracker, jumped, 25, seed=1)
    assert miss(tracker, jumped)[4] < 0.4 and np.delete(miss(tracker, jumped), 4).mean() < 0.2
    assert tracker.fits


@MAY_BE_SURPRISED
def test_a_calibration_gives_frames_at_once_and_a_wrong_one_is_unlearned():
    errors = device(4)
    prior = jq.Channel(np.full(CODE.n, P), errors / P)
    tracker = jq.MemoryTracker(CODE, prior=prior, readout_error=FLIPS)
    np.testing.assert_allclose(rates_in(tracker, errors)[:, ::2].max(1), 0.9 * P, rtol=1e-6)
    np.testing.assert_allclose(tracker.readout_errors, FLIPS, rtol=0.01)
    assert miss(feed(tracker, errors, 2), errors).mean() < 0.15
    other = device(5)
    tracker = jq.MemoryTracker(CODE, prior=prior, readout_error=FLIPS)
    assert miss(feed(tracker, other, 60), other).mean() < 0.2


def test_clifford_frames_find_the_axis_of_noise_along_the_axes():
    axes = np.arange(CODE.n) % 3
    errors = P * np.array([np.diag(np.roll((0.9, 0.05, 0.05), x)) for x in axes])
    tracker = feed(jq.MemoryTracker(CODE, cliffords=True), errors, 20)
    assert len(tracker.gates) == CODE.n and set(np.unique(tracker.frames)) <= {-1, 0, 1}
    np.testing.assert_allclose(rates_in(tracker, errors)[:, ::2].max(1), 0.9 * P)


def test_blocks_of_any_size_in_frames_of_the_user_s_own():
    errors, rng = device(6), np.random.default_rng(0)
    small, large = jq.MemoryTracker(CODE), jq.MemoryTracker(CODE)
    for index in range(12):
        frames = Rotation.random(CODE.n, index).as_matrix()
        events = memory_shots(CODE, errors, frames, FLIPS, ROUNDS, 3000, rng)[0]
        large.update(events, frames=frames)
        for piece in np.split(events, [0, 1, 3, 10, 100, 1000]):
            small.update(piece, frames=frames)
    assert small.shots == large.shots == 36_000
    assert max(miss(small, errors).mean(), miss(large, errors).mean()) < 0.15


def test_silence_gives_tiny_rates_and_a_model():
    tracker = jq.MemoryTracker(CODE)
    for _ in range(10):
        tracker.update(np.zeros((5000, 32), bool))
    assert tracker.fits and tracker.channel.p.max() < 1e-4 > tracker.readout_errors.max()
    assert tracker.model().num_detectors == 32


@pytest.mark.parametrize("fault", ["inverted", "shuffled"])
def test_events_that_the_model_cannot_explain_are_reported(fault):
    rng, tracker = np.random.default_rng(0), jq.MemoryTracker(CODE)
    events = memory_shots(CODE, device(7), tracker.frames, FLIPS, ROUNDS, 20_000, rng)[0]
    by_check = events.reshape(-1, ROUNDS + 1, 8).swapaxes(1, 2).reshape(events.shape)
    with pytest.warns(UserWarning, match="inverted" if fault == "inverted" else "another order"):
        tracker.update(~events if fault == "inverted" else by_check)
    assert not tracker.fits


def test_a_saved_tracker_goes_on_exactly(tmp_path):
    errors = device(8)
    tracker = feed(jq.MemoryTracker(CODE, seed=2**32 - 1), errors, 3)
    tracker.save(tmp_path / "t.npz")
    loaded = jq.MemoryTracker.load(tmp_path / "t.npz")
    assert loaded.model() == tracker.model()
    for each in (tracker, loaded):
        feed(each, errors, 5, seed=1)
    np.testing.assert_array_equal(loaded.frames, tracker.frames)
    assert loaded.model() == tracker.model()


def test_format_one_still_opens():
    tracker = jq.MemoryTracker.load(FIXTURE)
    assert tracker.shots == 15_000 and miss(tracker, device(0)).mean() < 0.2
    assert feed(tracker, device(0), 2).fits


def test_bad_input_is_named_and_changes_nothing(tmp_path):
    tracker = feed(jq.MemoryTracker(CODE), device(0), 1)
    frames, quiet = tracker.frames, np.zeros((5, 32), bool)
    (tmp_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:2000])
    for action, cause in [
        (lambda: tracker.update(quiet[:, :24]), "32"),
        (lambda: tracker.update(quiet + 2), "zeros and ones"),
        (lambda: tracker.update(quiet, frames=2 * np.eye(3)), "rotation"),
        (lambda: tracker.update(quiet, frames=frames[:4]), "shape"),
        (lambda: jq.MemoryTracker("25,1,5"), "check"),
        (lambda: jq.MemoryTracker(CODE, rounds=0), "rounds"),
        (lambda: jq.MemoryTracker(CODE, readout_error=0.5), "below 0.5"),
        (lambda: jq.MemoryTracker(CODE, readout_error=FLIPS[:3]), "8 checks"),
        (lambda: jq.MemoryTracker(CODE, prior=jq.Channel.from_rates(np.full((4, 3), 0.01))), "9"),
        (lambda: jq.MemoryTracker.load(tmp_path / "cut.npz"), "not a whole"),
        (lambda: jq.MemoryTracker.load(FIXTURE.with_name("tracker-v1.npz")), "jaxqec-"),
    ]:
        with pytest.raises(ValueError, match=cause):
            action()
    assert tracker.shots == 500
    np.testing.assert_array_equal(tracker.frames, frames)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rounds", "flip"),
    [("steane-7", 1, 0), ("toric-4", 2, 0.01), ("reed-muller-15", 2, 0.005)],
)
def test_other_codes(name, rounds, flip):
    code = jq.Code.parse(name)
    errors, tracker = device(0, code) / 2, jq.MemoryTracker(name, rounds=rounds)
    feed(tracker, errors, 50, shots=4000 // rounds, flips=flip, code=code, rounds=rounds)
    assert tracker.fits and 2 * miss(tracker, errors).mean() < 0.15
    assert tracker.readout_errors.mean() == pytest.approx(flip, abs=5e-4)
