import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

import jaxqec as jq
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
