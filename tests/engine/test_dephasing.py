import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from inside import run_engine
from scipy import stats

import jaxqec as jq
from jaxqec.engine._problem import make_problem
from jaxqec.filters.grid._angle_grid import AngleBelief

SMALL = jq.Code(15, 1, 7, 3)


@pytest.mark.parametrize(
    ("p", "drift", "cells", "lifetime", "se", "static", "static_se"),
    [
        (1e-2, 0, 1000, 73_670, 390, None, None),
        (1e-3, 0, 1000, 7.29e8, 5e6, None, None),
        (1e-2, 0.01, 64, 823, 3, 314, 2),
        (1e-3, 0.01, 64, 35_340, 350, 25_640, 180),
    ],
)
def test_reference_values(p, drift, cells, lifetime, se, static, static_se):
    row = jq.simulate(
        SMALL, jq.DephasingNoise(p, drift=drift), jq.AngleGrid(cells), trials=1024
    ).to_dict()
    assert abs(row["lifetime"] - lifetime) < 4 * np.hypot(se, row["lifetime_se"]) < 0.1 * lifetime
    if static:
        assert abs(row["static_lifetime"] - static) < 4 * np.hypot(
            static_se, row["static_lifetime_se"]
        )


@pytest.mark.core
def test_refining_grid_reaches_distance_seven():
    results = [jq.simulate(SMALL, jq.DephasingNoise(10.0**-k), trials=2048) for k in range(2, 8)]
    for result in results[1:]:
        assert 0.95 < result.lifetime * jq.analysis.p_fail(SMALL, (result.p, 0, 0)) < 1.02
    fit = jq.fit_exponent(results)
    assert fit.exponent == pytest.approx(4, abs=0.03)
    assert fit.effective_distance == pytest.approx(7, abs=0.06)
    assert results[-1].error_cycles.sum() / results[-1].lifetimes.sum() == pytest.approx(
        15e-7, rel=1e-5
    )


@pytest.mark.parametrize(
    ("code", "p", "cells", "drift"),
    [
        (SMALL, 0.06, 64, 0.01),
        pytest.param(jq.Code(15, 1, 9, 5), 0.15, 8, 0, marks=pytest.mark.slow),
        pytest.param(jq.Code(9, 1, 5, 1), 0.1, 8, 0, marks=pytest.mark.slow),
    ],
)
def test_engine_matches_a_cycle_by_cycle_simulation(code, p, cells, drift):
    columns = run_engine(
        make_problem(code, jq.DephasingNoise(p, drift=drift), jq.AngleGrid(cells)), 20_000
    )
    lifetimes, errors = plain.dephasing(code, p, cells, 15_000, np.random.default_rng(0), drift)
    for ours, theirs in ((columns["lifetimes"], lifetimes), (columns["error_cycles"], errors)):
        plain.assert_same_mean(ours.mean(), stats.sem(ours), theirs)


@pytest.mark.core
def test_prediction_is_right_for_any_step():
    predict, angles = jax.jit(jq.AngleGrid(128).predict), (np.arange(128) - 64) * np.pi / 128
    start = AngleBelief(jnp.zeros(128).at[64].set(1), jnp.zeros(()))
    for variance in (1e-9, 1e-5, 1e-2):
        masses = np.asarray(predict(start, variance, None).masses)
        assert masses.min() >= 0
        assert masses @ angles**2 == pytest.approx(variance, rel=1e-2)
    np.testing.assert_allclose(predict(start, 1e6, None).masses, 1 / 128, rtol=1e-4)


@pytest.mark.slow
def test_a_filter_that_ignores_drift_does_worse():
    noise = jq.DephasingNoise(1e-2, drift=0.01)
    right, wrong = (
        jq.simulate(SMALL, noise, jq.AngleGrid(64, drift=x), trials=1024) for x in (None, 1e-9)
    )
    ratio = jq.compare(right, wrong)
    assert ratio.value > 1 + 5 * ratio.se


@pytest.mark.slow
def test_recording_replays_the_trials_and_plots(tmp_path):
    noise = jq.DephasingNoise(1e-3)
    runs = jq.record(SMALL, noise, trials=60)
    lifetimes = jq.simulate(SMALL, noise, trials=60).lifetimes
    np.testing.assert_allclose([run.cycles[-1] for run in runs], lifetimes, rtol=1e-9)
    assert {run.status for run in runs} == {"failed"}
    # At a fixed row, as a trial's last one is selected for a small miss.
    long = [run for run in runs if len(run.cycles) > 3]
    misses = [np.linalg.norm(run.estimate.mean[3] - run.truth[3]) ** 2 for run in long]
    spreads = [np.einsum("ijij", run.estimate.covariance[3]) for run in long]
    assert 0.5 < np.mean(np.divide(misses, spreads)) < 2
    figure = jq.plot.trajectory(runs[0])
    figure.savefig(tmp_path / "run.png")
    assert "angle" in figure.axes[0].get_ylabel()
