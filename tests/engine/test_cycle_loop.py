from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from inside import run_engine
from scipy import stats

import jaxqec as jq
from jaxqec.engine._problem import make_problem

SMALL, BCH = jq.Code(15, 1, 7, 3), jq.Code(31, 6, 7, 5)


@pytest.mark.slow
def test_drift_matches_a_plain_simulation_and_is_tracked():
    noise = jq.OrientedNoise(0.04, drift=0.02)
    static = run_engine(make_problem(SMALL, noise, jq.Static()), 20_000)["lifetimes"]
    expected = plain.oriented(
        SMALL, 0.04, noise.eccentricities, 0, 20_000, np.random.default_rng(0), 0.02
    )
    plain.assert_same_mean(static.mean(), stats.sem(static), expected[0])
    tracked = jq.simulate(
        SMALL, jq.OrientedNoise(3e-3, drift=1e-4), jq.GaussianFilter(), trials=1024
    )
    assert tracked.gain > 1.5 + 4 * tracked.gain_se


@pytest.mark.slow
def test_unlike_qubits_fail_at_the_exact_rate_and_gain_from_their_own_frames():
    rng = np.random.default_rng(0)
    code, p = jq.Code(9, 1, 5, 3), rng.uniform(1e-3, 4e-3, 9)
    channel = jq.Channel.from_eccentricities(p, (0.9, 0.05, 0.05), rotation=plain.haar(rng, 9))
    static = 1 / jq.analysis.p_fail(code, channel.rates(), per_qubit=True)
    noise = jq.GivenNoise(channel)
    unturned = run_engine(make_problem(code, noise, jq.Static()), 8000, every_error=True)[
        "lifetimes"
    ]
    assert unturned.mean() == pytest.approx(static, abs=4 * stats.sem(unturned))
    own = run_engine(make_problem(code, noise, jq.GaussianFilter()), 512)["lifetimes"]
    shared_frames = plain.shares(channel.matrix, plain.haar(rng, 300, 1)) * p[:, None]
    best_shared = 1 / jq.analysis.p_fail(code, shared_frames, per_qubit=True).min()
    assert own.mean() > best_shared + 3 * stats.sem(own)


def test_lookup_trials_fail_at_the_exact_logical_rate():
    channel = jq.Channel.from_rates((0.02, 0.004, 0.006))
    code = jq.Code.parse("reed-muller-15")
    lifetimes = run_engine(
        make_problem(code, jq.GivenNoise(channel), jq.Static(), decoder="lookup"), 40_000
    )["lifetimes"]
    exact = 1 / jq.analysis.p_fail(code, channel.rates(), decoder="lookup")
    assert lifetimes.mean() == pytest.approx(exact, abs=4 * stats.sem(lifetimes))
    assert exact > 1 / jq.analysis.p_fail(code, channel.rates())


@dataclass(frozen=True)
class Broken(jq.Filter):
    def init(self, key):
        return jnp.zeros(())

    def update(self, belief, counts, frame, key):
        return belief + jnp.nan

    def estimate(self, belief):
        return jq.Estimate(jnp.eye(3) / 3 + belief, jnp.eye(3) / 3, jnp.zeros((3,) * 4), belief)

    def frame(self, matrix):
        return 3 * matrix


def test_a_filter_that_loses_its_numbers_stops_the_run():
    with pytest.raises(FloatingPointError, match="lost its numbers"):
        jq.simulate(SMALL, jq.OrientedNoise(1e-2), Broken(), trials=10)
