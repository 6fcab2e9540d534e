import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import special, stats

import jaxqec as jq
from jaxqec.filters._particles import systematic_resample

SMALL, BCH = jq.Code(15, 1, 7, 3), jq.Code(31, 6, 7, 5)
KEY = jax.random.key(0)


def closed_loop(estimator, truths, errors):
    """Return the estimates after single errors, steered by the filter's own policy."""

    def trial(truth, key):
        def step(belief, keys):
            frame = estimator.default_policy(estimator, belief, keys[0])
            kind = jax.random.categorical(keys[1], jnp.log(jq.pauli_shares(truth, frame)))
            return estimator.update(belief, jax.nn.one_hot(kind, 3), frame, keys[2]), None

        belief, _ = jax.lax.scan(step, estimator.init(key), jax.random.split(key, (errors, 3)))
        return estimator.estimate(belief)

    keys = jax.random.split(KEY, len(truths))
    return jax.device_get(jax.jit(jax.vmap(trial))(jnp.asarray(truths), keys))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [jq.GaussianFilter(), jq.ParticleFilter()],
    ids=["gaussian", "smc"],
)
def test_credible_regions_cover_and_the_edge_is_survived(estimator):
    rng = np.random.default_rng(0)
    edge = plain.channels(plain.haar(rng, 160), np.array([1.0, 0, 0]))
    truths = np.concatenate([edge, plain.paper_prior(rng, 304)[0]])
    estimate = closed_loop(estimator, truths, 1000)
    assert 0.85 <= estimate.covers(truths, 0.9)[160:].mean() <= 0.95
    assert np.linalg.eigvalsh(estimate.mean).min() > -1e-5
    assert np.median(np.linalg.norm(estimate.mean - truths, axis=(1, 2))[:160]) < 0.1
    assert np.isfinite(estimate.log_evidence).all()


@pytest.mark.slow
def test_every_filter_approximates_the_exact_posterior():
    rng = np.random.default_rng(0)
    frames = plain.haar(rng, 150)
    counts = np.array(
        [rng.multinomial(1, plain.shares(np.diag([0.5, 0.3, 0.2]), f)) for f in frames]
    )
    matrices = plain.paper_prior(rng, 100_000)[0]
    axes = np.einsum("ta,tai->ti", counts, frames)
    logs = np.log(
        matrices.reshape(-1, 9) @ (axes[:, :, None] * axes[:, None]).reshape(-1, 9).T
    ).sum(1)
    weights = np.exp(logs - logs.max())
    mean = np.average(matrices, 0, weights)
    spread = np.average(((matrices - mean) ** 2).sum((1, 2)), 0, weights)
    prior = jq.Prior(matrices[:5000])
    for estimator in (jq.BlochGrid(), jq.ParticleFilter(10_000), jq.GaussianFilter(prior=prior)):

        def run(estimator=estimator):
            data = (jnp.asarray(counts, float), frames, jax.random.split(KEY, 150))
            belief, _ = jax.lax.scan(
                lambda b, x: (estimator.update(b, *x), None), estimator.init(KEY), data
            )
            return estimator.estimate(belief)

        estimate = jax.jit(run)()
        if isinstance(estimator, jq.BlochGrid):
            assert np.linalg.norm(estimate.mean - mean) < 0.3 * spread**0.5
            assert np.einsum("ijij", estimate.covariance) == pytest.approx(spread, rel=0.25)
        # The other two match moments, so they are not exact: they must hold the exact mean
        # well inside their credible region.
        assert estimate.covers(mean, 0.25)
        assert estimate.log_evidence == pytest.approx(logs.max() + np.log(weights.mean()), abs=1)


@pytest.mark.slow
def test_gaussian_prediction_matches_sampled_drift():
    rng = np.random.default_rng(0)
    cloud = 0.7 * np.diag([0.8, 0.15, 0.05]) + 0.3 * plain.paper_prior(rng, 20_000)[0]
    estimator = jq.GaussianFilter(prior=jq.Prior(cloud))
    predicted = jax.jit(
        lambda: estimator.estimate(estimator.predict(estimator.init(KEY), 0.1, KEY))
    )()
    for _ in range(20):
        turns = plain.Rotation.from_rotvec(
            rng.normal(0, (0.1 / 20) ** 0.5, (len(cloud), 3))
        ).as_matrix()
        cloud = turns @ cloud @ turns.mT
    np.testing.assert_allclose(predicted.mean, cloud.mean(0), atol=4 * stats.sem(cloud).max())
    np.testing.assert_allclose(
        predicted.covariance.reshape(9, 9), np.cov(cloud.reshape(-1, 9).T), atol=5e-4
    )


@pytest.mark.core
def test_particles_recover_from_a_wrong_or_singular_prior():
    estimator = jq.ParticleFilter(200, prior=jq.Prior([np.diag([1.0, 0, 0])]))

    @jax.jit
    def after(counts):
        return estimator.estimate(estimator.update(estimator.init(KEY), counts, jnp.eye(3), KEY))

    assert after(jnp.array([1.0, 0, 0])).recoveries == 0
    ruled_out, collapsed = after(jnp.array([0, 0, 1.0])), after(jnp.array([0, 0, 5000.0]))
    assert ruled_out.recoveries == 1 and collapsed.recoveries == 2
    assert ruled_out.mean[2, 2] > 0.35 and collapsed.mean[2, 2] > 0.7
    assert np.isfinite(collapsed.covariance).all()


def test_systematic_resampling_is_within_one_of_the_expected_counts():
    weights = np.random.default_rng(0).dirichlet(np.ones(50))
    counts = np.bincount(systematic_resample(jnp.asarray(weights), KEY, 1000), minlength=50)
    assert np.abs(counts - 1000 * weights).max() < 1


@pytest.mark.core
def test_gaussian_nears_the_oracle():
    noise = jq.OrientedNoise(1e-3)
    result = jq.simulate(SMALL, noise, jq.GaussianFilter(), trials=2048)
    assert 0.82 < result.lifetime / result.oracle_lifetime < 1


def test_gaussian_evidence_is_that_of_its_own_prior_on_physical_channels():
    rng = np.random.default_rng(1)
    estimator = jq.GaussianFilter(prior=jq.Prior(plain.paper_prior(rng, 5000)[0]))
    noise = rng.normal(0, (2 / 45) ** 0.5, (40_000, 3, 3))
    noise = (noise + noise.mT) / 2
    matrices = noise + np.eye(3) * (1 - np.trace(noise, 0, 1, 2))[:, None, None] / 3
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0]

    @jax.jit
    def evidence(counts, frames):
        def step(belief, cycle):
            return estimator.update(belief, *cycle, KEY), None

        return estimator.estimate(jax.lax.scan(step, estimator.init(KEY), (counts, frames))[0])[3]

    gaps = []
    for truth in matrices[:30]:
        frames = plain.haar(rng, 100)
        counts = rng.multinomial(1, plain.shares(truth, frames)).astype(float)
        axes = np.einsum("ta,tai->ti", counts, frames)
        outer = (axes[:, :, None] * axes[:, None]).reshape(-1, 9)
        logs = np.log(matrices[30:].reshape(-1, 9) @ outer.T).sum(1)
        gaps.append(evidence(counts, frames) - special.logsumexp(logs, b=1 / len(logs)))
    assert abs(np.mean(gaps)) < 0.3 and np.std(gaps) < 0.6
