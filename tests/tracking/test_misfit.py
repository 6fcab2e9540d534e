import numpy as np
import plain
import pytest

import jaxqec as jq

CODE, RATES = jq.Code.parse("surface-5x5"), (0.008, 0.001, 0.002)


def draw(code=CODE, cycles=1500, rates=RATES, seed=0):
    return plain.syndromes(code, np.tile(rates, (cycles, 1)), np.random.default_rng(seed))


def noisy_checks(record):
    flips = np.random.default_rng(1).random((len(record) + 1, record.shape[1])) < 0.005
    return record ^ flips[1:] ^ flips[:-1]


@pytest.mark.parametrize("name", ["steane-7", "reed-muller-15", "surface-5x5", "surface-7x5"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda record: 1 - record, "inverted"),
        (lambda record: np.cumsum(record, axis=0) % 2, "never differenced"),
        (noisy_checks, "noisy checks"),
        (lambda record: record * (np.arange(record.shape[1]) != 2), "check 2 fired 0|another"),
    ],
    ids=["inverted", "raw", "noisy", "dead"],
)
def test_a_record_that_does_not_fit_says_why(name, spoil, cause):
    code = jq.Code.parse(name)
    tracker = jq.Tracker(code, jq.Static())
    tracker.update(spoil(draw(code, 3000, (0.006, 0.002, 0.004))))
    with pytest.warns(UserWarning, match=cause):
        assert not tracker.fit().fits


def test_another_code_s_record_does_not_fit():
    for name, other in (("surface-3x5", "surface-5x3"), ("reed-muller-15", "surface-5x3")):
        tracker = jq.Tracker(name, jq.Static())
        tracker.update(draw(jq.Code.parse(other), 3000))
        with pytest.warns(UserWarning, match="another code"):
            assert not tracker.fit().fits


@pytest.mark.parametrize("name", ["steane-7", "reed-muller-15", "surface-3x5", "golay-23"])
def test_sound_records_fit(name):
    code, rng = jq.Code.parse(name), np.random.default_rng(0)
    for cycles, p in ((3, 0.02), (40, 0.02), (300, 1e-4), (1500, 0.04), (60_000, 0.01)):
        truth = plain.channels(plain.haar(rng), rng.dirichlet([0.5] * 3))
        frames = np.repeat(plain.haar(rng, 3), -(-cycles // 3), axis=0)[:cycles]
        tracker = jq.Tracker(code, jq.Static())
        tracker.update(plain.syndromes(code, p * plain.shares(truth, frames), rng), frames=frames)
        assert tracker.fit().fits, (cycles, p)


def test_a_saved_tracker_remembers_a_misfit(tmp_path):
    tracker = jq.Tracker(CODE, jq.Static())
    for syndrome in noisy_checks(draw()):
        tracker.update(syndrome)
    tracker.save(tmp_path / "t.npz")
    with pytest.warns(UserWarning, match="noisy checks"):
        jq.Tracker.load(tmp_path / "t.npz").fit()
