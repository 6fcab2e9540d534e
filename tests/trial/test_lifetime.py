"""`Trial.lifetime` and its gradient, against `simulate` and against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import own_parts
import pytest
from inside import run_engine
from scipy import stats

import jaxqec as jq
from jaxqec.engine import make_problem

SMALL, STEANE = jq.Code.parse("15,1,7/3"), jq.Code.parse("steane-7")
KEY, GAUSSIAN = jax.random.key(0), jq.GaussianFilter()
BIASED = (0.9, 0.07, 0.03)
NETWORK = own_parts.Network({"in": np.array([1.0, 0.5]), "out": np.array([0.2, 0.4])})
CASES = {
    "grid": (SMALL, jq.OrientedNoise(0.04), jq.BlochGrid(200), {}),
    "grid, mean, tilted": (
        STEANE,
        jq.OrientedNoise(0.04, BIASED),
        jq.BlochGrid(200),
        {"policy": jq.PosteriorMean()},
    ),
    "angles, drift": (SMALL, jq.DephasingNoise(0.04, drift=0.01), jq.AngleGrid(32), {}),
    "particles": (SMALL, jq.OrientedNoise(0.05, drift=1e-3), jq.ParticleFilter(30), {}),
    "per qubit": (STEANE, jq.OrientedNoise(0.04, BIASED, per_qubit=True), GAUSSIAN, {}),
    "pooled": (STEANE, jq.OrientedNoise(0.05, BIASED, per_qubit=True, spread=0.2), GAUSSIAN, {}),
    "rotation, drift": (SMALL, jq.OrientedNoise(0.02, rotation=0.2, drift=1e-3), GAUSSIAN, {}),
    "lookup": (SMALL, jq.OrientedNoise(0.04), GAUSSIAN, {"decoder": "lookup"}),
    "oracle": (SMALL, jq.OrientedNoise(0.04, rotation=0.2), jq.Oracle(), {}),
    "own parts": (SMALL, own_parts.OwnNoise(0.05, np.array(BIASED)), GAUSSIAN, {"policy": NETWORK}),
}
LONG = ("angles, drift", "own parts")


def over_keys(function, count):
    return jax.device_get(jax.jit(jax.vmap(function))(jax.random.split(KEY, count)))


def simulated(code, noise, estimator, trials, **options):
    """Return the mean lifetime and its error, from the sums of the groups' stratified trials."""
    lifetimes = run_engine(make_problem(code, noise, estimator, **options), trials)["lifetimes"]
    groups = lifetimes.reshape(-1, 32, 32).mean(1).ravel()
    return np.array([groups.mean(), stats.sem(groups)])


def assert_agree(sample, expected, precision):
    error = np.hypot(stats.sem(sample), expected[1])
    assert abs(sample.mean() - expected[0]) < 3 * error < precision * abs(expected[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_mean_is_that_of_simulate(name):
    *parts, options = CASES[name]
    trial = jq.Trial(*parts, **options)
    lifetimes, tails = over_keys(
        lambda key: trial.lifetime(key, 400 if name in LONG else 150, with_tail=True), 1024
    )
    assert tails.mean() < 0.01 * lifetimes.mean()
    assert_agree(lifetimes, simulated(*parts, 8192, **options), 0.12)


def biased(b):
    return b, 2 * (1 - b) / 3, (1 - b) / 3


# For each number: its value, the step of its difference, the parts, and the precision to reach.
GRADIENTS = {
    "p": (0.03, 0.001, lambda p: (jq.OrientedNoise(p), GAUSSIAN, None), 0.06),
    "eccentricities": (
        0.7,
        0.02,
        lambda b: (jq.OrientedNoise(0.03, biased(b)), GAUSSIAN, None),
        0.1,
    ),
    "drift": (
        0.01,
        0.002,
        lambda x: (jq.OrientedNoise(0.03, BIASED, drift=x), GAUSSIAN, jq.Thompson(warm_up=0)),
        0.3,
    ),
    "temperature": (
        1.5,
        0.1,
        lambda x: (jq.OrientedNoise(0.04, BIASED), GAUSSIAN, jq.Thompson(x, warm_up=2)),
        0.4,
    ),
    "p, grid": (0.04, 0.001, lambda p: (jq.OrientedNoise(p), jq.BlochGrid(50), None), 0.1),
    "drift, angles": (
        *(0.04, 0.004),
        lambda x: (jq.DephasingNoise(0.04, drift=x), jq.AngleGrid(16, drift=0.04), None),
        0.3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRADIENTS)
def test_the_gradient_s_mean_is_the_slope_of_simulate(name):
    value, step, parts, precision = GRADIENTS[name]
    slope = jax.grad(lambda x, key: jq.Trial(SMALL, *parts(x)).lifetime(key, 150))
    slopes = over_keys(lambda key: slope(value, key), 32_768 if "angles" in name else 8192)
    above, below = (
        simulated(SMALL, noise, estimator, 2**18, policy=policy)
        for noise, estimator, policy in (parts(value + step), parts(value - step))
    )
    expected = np.array([above[0] - below[0], np.hypot(above[1], below[1])]) / (2 * step)
    assert_agree(slopes, expected, precision)


@pytest.mark.slow
@pytest.mark.parametrize("decoder", ["lookup", own_parts.Hamming()], ids=["exact", "estimated"])
def test_the_gradient_under_a_real_decoder_is_the_exact_one(decoder):
    def lifetime(rates, key):
        noise = jq.GivenNoise(jq.Channel.from_rates(rates))
        return jq.Trial(STEANE, noise, jq.Static(), decoder=decoder).lifetime(key, 60)

    rates = jnp.array([0.04, 0.01, 0.02])
    exact = jax.value_and_grad(lambda x: 1 / jq.analysis.p_fail(STEANE, x, decoder="lookup"))(rates)
    found = over_keys(lambda key: jax.value_and_grad(lifetime)(rates, key), 2048)
    for sample, truth in zip(np.column_stack(found).T, np.hstack(exact), strict=True):
        assert_agree(sample, (truth, 1e-4 * truth), 0.15)


def test_a_static_code_s_tail_is_exact_and_says_how_much_is_missing():
    trial = jq.Trial(SMALL, jq.GivenNoise(jq.Channel.from_rates((7e-3, 1e-3, 2e-3))), jq.Static())
    lifetime, tail = trial.lifetime(KEY, 100, with_tail=True)
    assert lifetime == pytest.approx(1 / 9.255153140194e-4, rel=1e-4)
    assert tail / lifetime == pytest.approx((1 - 9.255153140194e-4 / (1 - 0.99**15)) ** 100, 1e-4)
    with pytest.warns(UserWarning, match="52% of this lifetime is a guess"):
        trial.lifetime(KEY, 100)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            lambda x: (jq.OrientedNoise(0.02), jq.BlochGrid(10), jq.Thompson(x)),
            "pick among the points",
        ),
        (lambda x: (jq.DephasingNoise(0.02, drift=x), jq.AngleGrid(8)), "given its own"),
        (lambda x: (jq.OrientedNoise(0.02), jq.ParticleFilter(10), jq.Thompson(x)), "resamples"),
        (
            lambda x: (jq.OrientedNoise(x, rotation=0.1, drift=0.1), jq.Static()),
            "both a rotation and drift",
        ),
    ],
)
def test_a_gradient_that_would_be_biased_is_refused(parts, message, derivative):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(derivative(lambda x: jq.Trial(SMALL, *parts(x)).lifetime(KEY, 2)), 0.1)


@pytest.mark.slow
def test_a_whole_trial_s_gradient_reaches_a_user_s_arrays():
    trial = jq.Trial(SMALL, own_parts.OwnNoise(0.04, np.array(BIASED)), GAUSSIAN, NETWORK)
    slopes = over_keys(lambda key: jax.grad(lambda x: x.lifetime(key, 4))(trial), 64)
    assert all(np.isfinite(x).all() and x.any() for x in jax.tree.leaves(slopes))
    # The network reads its weights only through their product.
    weights = slopes.policy.weights
    np.testing.assert_allclose(weights["in"] / [[0.2, 0.4]], weights["out"] / [[1, 0.5]], rtol=1e-4)
    assert slopes.noise.p.mean() < 0
