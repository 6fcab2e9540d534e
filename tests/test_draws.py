import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxqec import _draws as draws
from jaxqec._xla import _kernels as kernels

KEY = jax.random.key(0)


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
    np.testing.assert_allclose(jax.jit(kernels.log1p)(x), np.log1p(exact), rtol=1e-6)
