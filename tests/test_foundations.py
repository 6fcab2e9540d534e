import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.spatial.transform import Rotation

import jaxqec as jq
from jaxqec._support import draws, kernels
from jaxqec.engine._counts import binomial
from jaxqec.engine._tally import Tally, Timing, Wide, spend_one
from jaxqec.geometry._rotations import PAULIS, from_quaternion, wander

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eigenframe_sorts_any_spectrum(dtype):
    spectra = [(0.7, 0.2, 0.1), (1, 0, 0), (0.5, 0.5, 0), (0.45, 0.44, 0.11), (0.34, 0.33, 0.33)]
    spectra = np.repeat(spectra, 200, axis=0)
    matrices = plain.channels(plain.haar(np.random.default_rng(0), 1000), spectra)
    frames = jq.eigenframe(matrices.astype(dtype))
    tolerance = 30 * np.finfo(dtype).eps
    diagonal = spectra[:, [0, 2, 1], None] * np.eye(3)
    np.testing.assert_allclose(frames @ matrices @ frames.mT, diagonal, atol=tolerance)
    np.testing.assert_allclose(np.linalg.det(frames), 1, atol=tolerance)
    np.testing.assert_array_equal(jq.eigenframe(np.eye(3, dtype=dtype) / 3), np.eye(3))


@given(st.tuples(*[st.floats(-np.pi, np.pi)] * 3))
def test_unitary_carries_each_pauli_onto_its_axis(vector):
    frame = Rotation.from_rotvec(vector).as_matrix()
    lift = jq.unitary(frame)
    np.testing.assert_allclose(
        lift @ PAULIS @ lift.conj().T, np.tensordot(frame, PAULIS, 1), atol=1e-12
    )


def test_unitary_follows_jax_arrays():
    frame = plain.haar(np.random.default_rng(0), 5)
    np.testing.assert_allclose(
        jax.jit(jq.unitary)(jnp.asarray(frame)), jq.unitary(frame), atol=1e-6
    )


@pytest.mark.parametrize("variance", [1e-3, 0.1, 1.0, 2.5, 1e6])
def test_brownian_rotation_decays_as_the_heat_kernel(variance):
    start = jnp.tile(jnp.array([1.0, 0, 0, 0]), (100_000, 1))
    turned = jax.jit(lambda v: from_quaternion(wander(start, v, KEY)))(variance)
    cosine = np.asarray(turned[:, 0, 0], float)
    for degree, values in ((1, cosine), (2, 1.5 * cosine**2 - 0.5)):
        expected = np.exp(-degree * (degree + 1) * variance / 2)
        assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values))


@pytest.mark.core
def test_unrolled_generator_is_threefry():
    words = np.array([123, 456], np.uint32)
    ours = draws.random_words(draws.as_key(words), np.uint32(9), np.uint32(7))
    np.testing.assert_array_equal(ours, threefry_2x32(words, np.array([7, 9], np.uint32)))


def test_normals_are_normal():
    sample = jax.jit(lambda: draws.normals(KEY, (200_000,)))()
    assert stats.kstest(sample, "norm").pvalue > 1e-3


@pytest.mark.core
def test_fast_logarithms_are_as_exact_as_float32():
    x = np.geomspace(1e-30, 1e30, 30_001).astype(np.float32)
    exact = x.astype(np.float64)
    np.testing.assert_allclose(
        jax.jit(kernels.positive_log)(x), np.log(exact), rtol=2e-7, atol=2e-7
    )
    np.testing.assert_allclose(jax.jit(kernels.positive_log1p)(x), np.log1p(exact), rtol=1e-6)


def test_binomial_has_its_mean_and_variance_at_every_scale(x64):
    keys = jax.random.split(KEY, 40_000)
    sample = jax.jit(jax.vmap(binomial, (0, None, None)))
    cases = [
        (20, 0.3),
        (1e4, 0.99),
        (1e9, 0.5),
        (1e10, 3e-6),
        (1e17, 1e-3),
        (1e24, 2e-24),
        (1e24, 5e-20),
        (1e24, 1.5e-6),
    ]
    for tries, chance in cases:
        variance = tries * chance * (1 - chance)
        z = (np.asarray(sample(keys, float(tries), chance)) - tries * chance) / variance**0.5
        assert abs(z.mean()) < 4 * stats.sem(z)
        assert abs((z**2).mean() - 1) < 4 * stats.sem(z**2)


@pytest.mark.core
def test_clock_and_hazard_stay_exact_over_a_million_float32_steps():
    def step(_, tally):
        return spend_one(tally, Timing(0.0, None), jnp.float32(1_000_003), jnp.float32(2**-30))

    start = Tally.start(np.zeros(2, np.uint32), jnp.float32(1))
    end = jax.jit(lambda tally: jax.lax.fori_loop(0, 10**6, step, tally))(start)
    assert np.add(*end.cycles, dtype=np.float64) == 1_000_003 * 10**6
    assert np.add(*end.threshold, dtype=np.float64) == 1 - 10**6 * 2**-30
    assert sum(Wide.of(2**40 + 1)) == 2**40 + 1
