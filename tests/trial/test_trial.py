"""`Trial` as a JAX user meets it."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import own_parts
import plain
import pytest
from scipy import stats

import jaxqec as jq

SMALL, STEANE = jq.Code.parse("15,1,7/3"), jq.Code.parse("steane-7")
KEY, NOISE = jax.random.key(0), jq.OrientedNoise(0.03)
CHANNELS = jq.Channel.from_rates(np.random.default_rng(0).uniform(0.002, 0.03, (7, 3)))
PARTS = [
    jq.OrientedNoise(0.01, drift=1e-3, per_qubit=True, rotation=0.1, spread=0.2),
    jq.DephasingNoise(0.01, drift=1e-3),
    jq.GivenNoise(CHANNELS),
    jq.GivenNoise(jq.Channel.from_rates((0.01, 0, 0))),
    jq.BlochGrid(prior=jq.Prior([np.eye(3) / 3])),
    jq.AngleGrid(8, drift=0.1),
    jq.GaussianFilter(drift=0.1, rotation=0.1),
    jq.ParticleFilter(10, drift=0.1),
    *(jq.Static(), jq.Oracle(), jq.MostProbable(), jq.PosteriorMean(), jq.Thompson()),
    jq.Trial(SMALL, NOISE, jq.GaussianFilter()),
]


@pytest.mark.core
@pytest.mark.parametrize("part", PARTS, ids=lambda x: type(x).__name__)
def test_a_part_is_a_pytree_of_its_real_numbers(part):
    leaves, structure = jax.tree.flatten(part)
    assert all(np.asarray(x).dtype == np.float64 for x in leaves)
    again = jax.tree.unflatten(structure, leaves)
    assert again == part and hash(again) == hash(part)
    for stand_in in (0, None, object()):
        assert (
            jax.tree.structure(jax.tree.map(lambda _, x=stand_in: x, part), lambda x: x is None)
            == structure
        )
    doubled = jax.jit(lambda x: jax.tree.map(lambda leaf: 2 * leaf, x))(part)
    for old, new in zip(leaves, jax.tree.leaves(doubled), strict=True):
        np.testing.assert_allclose(new, 2 * np.asarray(old), rtol=1e-6)


def test_sizes_and_switches_are_static():
    assert jax.tree.leaves(jq.OrientedNoise(0.01)) == [0.01, 0.7, 0.2, 0.1]
    assert jax.tree.leaves(jq.ParticleFilter(10, drift=0.5)) == [0.5]
    assert jax.tree.leaves(jq.Trial(SMALL, jq.DephasingNoise(0.1), jq.AngleGrid())) == [0.1]


def test_numbers_from_an_optimiser_are_checked_when_they_are_used():
    policy = jax.tree.map(lambda x: jnp.asarray(x) - 1, jq.Thompson())
    with pytest.raises(ValueError, match="temperature must not be negative"):
        jq.simulate(SMALL, NOISE, jq.GaussianFilter(), policy=policy)
    tuned = jax.tree.map(jnp.asarray, jq.Thompson(0.5))
    assert jq.Trial(SMALL, NOISE, jq.GaussianFilter(), tuned).policy == jq.Thompson(0.5)


def first_cycles(trial, count, frame):
    def one(key):
        return trial.step(trial.init(key), key, frame=frame)

    return jax.tree.map(np.float64, jax.jit(jax.vmap(one))(jax.random.split(KEY, count)))


@pytest.mark.core
def test_a_step_matches_cycles_that_numpy_draws_qubit_by_qubit():
    rng = np.random.default_rng(0)
    channel, frame = jq.Channel.from_rates((0.05, 0.01, 0.02)), plain.haar(rng)
    trial = jq.Trial(SMALL, jq.GivenNoise(channel), jq.Static())
    state, cycle = first_cycles(trial, 50_000, frame)
    weights = plain.draw_qubits(rng, np.tile(channel.rates(frame), (100_000, 1)), 15).sum(1)
    weights = weights[weights.any(1)]
    failed = plain.counting_fails(SMALL, weights)
    plain.assert_same_mean(cycle.p_fail[0], 0, failed)
    assert cycle.gap.mean() == pytest.approx(1 / (1 - 0.92**15), abs=4 * stats.sem(cycle.gap))
    assert not plain.counting_fails(SMALL, cycle.counts).any()
    for ours, theirs in zip(cycle.counts.T, weights[~failed].T, strict=True):
        plain.assert_same_mean(ours.mean(), stats.sem(ours), theirs)
    np.testing.assert_array_equal(state.cycles, cycle.gap)
    np.testing.assert_allclose(state.log_survival, np.log1p(-cycle.p_fail), rtol=1e-5)
    np.testing.assert_allclose(cycle.frame[0], frame, atol=1e-6)


@pytest.mark.parametrize("decoder", ["counting", "lookup", own_parts.Hamming()], ids=str)
def test_p_fail_on_unlike_qubits_is_the_exact_rate_or_has_it_as_its_mean(decoder):
    trial = jq.Trial(STEANE, jq.GivenNoise(CHANNELS), jq.Static(), decoder=decoder)
    _, cycle = first_cycles(trial, 4000, None)
    name = decoder if isinstance(decoder, str) else "lookup"
    exact = jq.analysis.p_fail(STEANE, CHANNELS.rates(), decoder=name, per_qubit=True)
    exact /= 1 - np.prod(1 - CHANNELS.p)
    assert cycle.p_fail.mean() == pytest.approx(exact, rel=1e-5, abs=4 * stats.sem(cycle.p_fail))
    assert (np.ptp(cycle.p_fail) < 1e-6) == isinstance(decoder, str)
    assert cycle.counts.shape == (4000, 7, 3) and cycle.counts.any((1, 2)).mean() > 0.99


def test_a_code_that_corrects_nothing_lives_until_its_first_error():
    trial = jq.Trial("5,1,1", NOISE, jq.Static())
    assert trial.lifetime(KEY, 3) == pytest.approx(1 / (1 - 0.97**5), rel=1e-5)


def test_a_traced_frame_that_is_no_rotation_gives_no_rate():
    trial = jq.Trial(SMALL, NOISE, jq.Static())
    p_fail = jax.jit(lambda x: trial.step(trial.init(KEY), KEY, frame=x)[1].p_fail)
    assert np.isfinite(p_fail(jnp.eye(3)))
    for frame in (jnp.zeros((3, 3)), 0.996 * jnp.eye(3), jnp.ones((3, 3)) / 3**0.5):
        assert np.isnan(p_fail(frame))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.init(0), "must be a JAX key"),
        (lambda t: t.init(jax.random.split(KEY)), "jax.vmap for more"),
        (lambda t: t.step((t.init(KEY), None), KEY), "must come from"),
        (lambda t: t.step(jax.vmap(t.init)(jax.random.split(KEY)), KEY), "one trial's state"),
        (lambda t: jax.jit(t.lifetime)(KEY, 5), "must be static"),
        (lambda t: t.lifetime(KEY, 0), "steps must be at least 1"),
        (lambda t: t.step(t.init(KEY), KEY, frame=2 * np.eye(3)), "must be a rotation"),
        (lambda t: t.step(t.init(KEY), KEY, frame=np.tile(np.eye(3), (15, 1, 1))), "per_qubit"),
        (lambda t: dataclasses.replace(t, policy=jq.Thompson()), "takes no policy"),
        (lambda t: jax.jit(jq.OrientedNoise)(jnp.ones(2)), "one number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(jq.Trial(SMALL, NOISE, jq.Static()))


def test_a_subclass_is_told_that_it_will_not_cancel_a_rotation():
    class Subclass(jq.GaussianFilter):
        pass

    with pytest.warns(UserWarning, match="neither learn a rotation nor pool"):
        jq.Trial(SMALL, jq.OrientedNoise(0.01, rotation=0.1), Subclass())


def test_a_sweep_under_vmap_is_each_trial_by_itself():
    def lifetime(p, b):
        noise = jq.OrientedNoise(p, (b, 1 - b, 0))
        return jq.Trial(SMALL, noise, jq.Static()).lifetime(KEY, 5, with_tail=True)[0]

    points = np.array([[0.01, 0.9], [0.03, 0.6]])
    swept = jax.jit(jax.vmap(lifetime))(*points.T)
    np.testing.assert_allclose(swept, [lifetime(*x) for x in points.tolist()], rtol=1e-4)


@pytest.mark.slow
def test_trials_spread_over_devices_and_suit_jax_s_strict_settings():
    script = """
import jax, numpy as np, jaxqec as jq
from jax.sharding import Mesh, NamedSharding, PartitionSpec
trial = jq.Trial("15,1,7/3", jq.OrientedNoise(0.05), jq.GaussianFilter())
run = jax.jit(jax.vmap(lambda trial, key: trial.lifetime(key, 20), (None, 0)))
keys = jax.random.split(jax.random.key(0), 64)
sharding = NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x"))
spread = run(trial, jax.device_put(keys, sharding))
assert len(spread.sharding.device_set) == 4
assert np.isclose(spread, run(trial, keys), rtol=1e-2).mean() > 0.9
"""
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
