"""Every filter and policy steers to the frame that is best for the code and decoder."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from inside import run_engine
from scipy import stats

import jaxqec as jq
from jaxqec.decoders import COUNTING, find_decoder
from jaxqec.engine._description import describe
from jaxqec.engine._problem import make_problem
from jaxqec.steering._balance import best_balance
from jaxqec.steering._tilt import tilt

SPECTRA = [(0.7, 0.2, 0.1), (0.9, 0.05, 0.05), (1, 0, 0), (0.5, 0.5, 0), (0.4, 0.3, 0.3)]
SLOW = pytest.mark.slow
GOLAY, SMALL, MIRROR = (jq.Code.parse(x) for x in ("golay-23", "15,1,7/3", "15,1,3/7"))


def mirror(code):
    return jq.Code(code.n, code.k, code.dz, code.dx)


@pytest.mark.parametrize(
    ("name", "decoder"),
    [
        (x, "counting")
        for x in ("15,1,7/3", "15,1,3/7", "31,6,7/5", "23,1,7", "99,1,9/11", "5,1,1/3")
    ]
    + [(x, "lookup") for x in ("surface-4x3", "surface-2x5", "steane-7")],
)
def test_no_other_frame_beats_the_chosen_one(name, decoder):
    code, rng = jq.Code.parse(name), np.random.default_rng(0)
    about_y = plain.Rotation.from_rotvec(np.outer(np.linspace(0, np.pi / 2, 100), [0, 1, 0]))
    rivals = np.concatenate([about_y.as_matrix(), plain.haar(rng, 100)])
    for p in (1e-4, 3e-3, 3e-2):
        for largest, middle, smallest in SPECTRA:
            matrix = np.diag([largest, smallest, middle]).astype(float)
            chosen = tilt(np.eye(3), matrix, best_balance(code, find_decoder(decoder, "trials"), p))
            rates = p * plain.shares(matrix, np.concatenate([chosen[None], rivals]))
            ours, *others = jq.analysis.p_fail(code, np.maximum(rates, 0), decoder=decoder)
            assert ours < 1.02 * min(others), (p, largest)


def test_the_reference_tilt():
    frame = tilt(
        np.eye(3), np.diag([1.0, 0, 0]), best_balance(jq.Code(31, 6, 7, 5), COUNTING, 0.01)
    )
    assert frame[2, 0] ** 2 == pytest.approx(0.201, abs=1e-3)


@SLOW
def test_a_symmetric_code_gains():
    result = jq.simulate(
        GOLAY, jq.OrientedNoise(1e-2, (0.9, 0.05, 0.05)), jq.GaussianFilter(), trials=256
    )
    assert 2 < result.gain < 3.17 + 4 * result.gain_se


@SLOW
@pytest.mark.parametrize(
    ("name", "spectrum", "estimator", "options"),
    [
        ("15,1,7/3", SPECTRA[0], jq.GaussianFilter(), {}),
        ("31,6,7/5", SPECTRA[1], jq.GaussianFilter(), {"policy": jq.PosteriorMean()}),
        ("15,1,7/3", SPECTRA[0], jq.BlochGrid(1000), {}),
        ("15,1,5/3", SPECTRA[2], jq.BlochGrid(300), {"policy": jq.Thompson()}),
        ("15,1,5/3", SPECTRA[1], jq.ParticleFilter(300), {}),
    ],
    ids=["gaussian", "mean", "grid", "grid-thompson", "smc"],
)
def test_mirrored_codes_agree_and_never_lose(name, spectrum, estimator, options):
    code = jq.Code.parse(name)
    noise = jq.OrientedNoise(2e-2, spectrum)
    one, other = (
        jq.simulate(x, noise, estimator, trials=1024, **options) for x in (code, mirror(code))
    )
    assert abs(one.gain - other.gain) < 4 * np.hypot(one.gain_se, other.gain_se) < 0.2 * one.gain
    assert other.gain > 1 + 4 * other.gain_se


@SLOW
@pytest.mark.parametrize(
    ("name", "estimator"), [("steane-7", jq.GaussianFilter()), ("23,1,7", jq.BlochGrid(1000))]
)
def test_adapting_never_loses_on_a_symmetric_code(name, estimator):
    for spectrum in SPECTRA[2:]:
        result = jq.simulate(name, jq.OrientedNoise(2.5e-2, spectrum), estimator, trials=2048)
        assert result.gain > 1 - 3 * result.gain_se > 0.9


@SLOW
def test_the_decoder_and_unlike_qubits_are_steered_for():
    """Counting sees no difference between distances 3 and 4, but a decoder does."""
    channel = jq.Channel.from_rates((0, 0, 0.02))
    code = jq.Code.parse("surface-4x3")
    lookup = run_engine(
        make_problem(code, jq.GivenNoise(channel), jq.Oracle(), decoder="lookup"), 20_000
    )
    x_shares = np.linspace(0, 1, 101)[:, None]
    rates = 0.02 * (x_shares * [1, 0, -1] + [0, 0, 1])
    best = 1 / jq.analysis.p_fail(code, rates, decoder="lookup").min()
    assert lookup["lifetimes"].mean() == pytest.approx(best, abs=4 * stats.sem(lookup["lifetimes"]))
    noise = jq.OrientedNoise(3e-3, (0.98, 0.01, 0.01), per_qubit=True)
    own = jq.simulate("steane-7", noise, jq.GaussianFilter(), trials=1024)
    assert own.gain > 1.2 + 4 * own.gain_se


@SLOW
def test_dephasing_is_fast_and_right_for_any_code():
    for p in (1e-2, 1e-6):
        one, other = (jq.simulate(x, jq.DephasingNoise(p)) for x in (SMALL, MIRROR))
        np.testing.assert_allclose(one.lifetimes, other.lifetimes, rtol=1e-9)
    tilted = jq.simulate(GOLAY, jq.DephasingNoise(1e-5), trials=256)
    assert tilted.lifetime * jq.analysis.p_fail(GOLAY, (5e-6, 0, 5e-6)) == pytest.approx(
        1, abs=4 * tilted.lifetime_se / tilted.lifetime
    )
    columns = run_engine(make_problem(GOLAY, jq.DephasingNoise(0.05), jq.AngleGrid(32)), 6000)
    expected = plain.dephasing(GOLAY, 0.05, 32, 6000, np.random.default_rng(0), tilt=np.pi / 4)
    for name, theirs in zip(("lifetimes", "error_cycles"), expected, strict=True):
        plain.assert_same_mean(columns[name].mean(), stats.sem(columns[name]), theirs)


@pytest.mark.parametrize("name", ["surface-3x5", "golay-23"])
def test_a_tracker_and_its_fit_suggest_the_best_frame(name):
    code, rng = jq.Code.parse(name), np.random.default_rng(0)
    channel = jq.Channel.from_eccentricities(0.01, (0.9, 0.05, 0.05), rotation=plain.haar(rng))
    tracker = jq.Tracker(code)
    for _ in range(300):
        tracker.update(plain.syndromes(code, np.tile(channel.rates(tracker.frame), (40, 1)), rng))
    best = jq.analysis.p_fail(code, channel.rates(plain.haar(rng, 20_000))).min()
    for frame in (tracker.frame, tracker.fit().frame):
        assert jq.analysis.p_fail(code, channel.rates(frame)) < 1.3 * best


def test_only_new_steering_makes_a_new_problem():
    def is_new(code, estimator, **options):
        return "steering" in describe(
            make_problem(code, jq.OrientedNoise(1e-2), estimator, **options)
        )

    for code in ("15,1,7/3", "31,6,7/5"):
        assert not is_new(code, jq.BlochGrid()) and not is_new(
            code, jq.BlochGrid(), decoder="lookup"
        )
    assert not is_new(SMALL, jq.GaussianFilter()) and not is_new(GOLAY, jq.Static())
    assert is_new(GOLAY, jq.BlochGrid()) and is_new(MIRROR, jq.GaussianFilter())
    assert is_new("31,6,7/5", jq.BlochGrid(), policy=jq.Thompson())


def test_runs_steered_onto_x_still_report_but_are_not_extended(tmp_path, cli):
    runs = shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "runs-v1-on-x", tmp_path / "runs"
    )
    jq.simulate(MIRROR, jq.OrientedNoise(1e-2), jq.GaussianFilter(), trials=2048, out=runs)
    old, new = map(json.loads, cli("report", runs, "--json")[1].splitlines())
    assert (old["trials"], new["trials"]) == (256, 2048)
    assert old["gain"] < 1 < 2 < new["gain"] and "worse than not adapting" in old["notes"][0]


@dataclasses.dataclass(frozen=True)
class Swapped(jq.Static):
    def frame(self, matrix):
        return jnp.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])


def test_a_frame_of_one_s_own_is_honoured():
    noise = jq.GivenNoise(jq.Channel.from_rates((0.002, 0.001, 0.02)))
    lifetimes = run_engine(make_problem(MIRROR, noise, Swapped()), 4096)["lifetimes"]
    exact = 1 / jq.analysis.p_fail(MIRROR, (0.02, 0.001, 0.002))
    assert lifetimes.mean() == pytest.approx(exact, abs=4 * stats.sem(lifetimes))
    assert jq.Tracker("steane-7", Swapped()).frame[0, 2] == 1


def lost_after_an_error(estimator, belief, key):
    return jnp.eye(3) * jnp.where(belief > 0, jnp.nan, 1)


@pytest.mark.parametrize("syndromes", [[1, 0, 0, 0, 0, 0], [[1, 0, 0, 0, 0, 0]]])
def test_a_tracker_refuses_a_frame_that_is_no_rotation(syndromes):
    tracker = jq.Tracker("steane-7", jq.Static(), policy=lost_after_an_error)
    with pytest.raises(FloatingPointError, match="no rotation"):
        tracker.update(syndromes)
    assert tracker.cycles == 0 and (tracker.frame == np.eye(3)).all()


def test_options_without_effect_warn():
    prior = jq.Prior([np.eye(3) / 3])
    for points in (500, 30_000):
        with pytest.warns(UserWarning, match="is not used"):
            jq.BlochGrid(points, prior=prior)
    with pytest.warns(UserWarning, match="per_qubit has no effect"):
        make_problem(SMALL, jq.OrientedNoise(0.1, per_qubit=True), jq.Oracle(), per_qubit=False)
