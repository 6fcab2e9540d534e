"""What the qubits tell of each other's rare errors, whatever their axes.

A Gaussian belief in the lab's coordinates cannot say that every qubit has one common error and two
rare ones. But a rare rate is its eigenvalue plus the leak from a misjudged axis, so knowing the one
tells the other. Here the rare eigenvalues get a prior of their own, fitted to all the qubits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.geometry import BASIS, eigenframe
from jaxqec.memory._population import solve

MATRICES = np.concatenate([np.eye(3)[None] / 3, BASIS])  # pA, by a qubit's six coordinates.

# A symmetric 2×2 block's mean eigenvalue, and the two parts of their difference.
_PARTS = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / 2
_LEAST_SPREAD, _OUTLIER = 0.3, 2.5


def sharpened(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Return each qubit's belief under that prior too. Its first six coordinates are pA's."""
    matrices = jnp.pad(MATRICES, ((0, mean.shape[1] - 6), (0, 0), (0, 0)))
    errors = jnp.tensordot(mean, matrices, 1)
    axes = eigenframe(errors / jnp.abs(errors).max((1, 2), keepdims=True))[:, np.array([1, 2, 0])]
    own = jnp.einsum("qai,kij,qbj->qabk", axes, matrices, axes)
    values = jnp.einsum("qaak,qk->qa", own, mean)
    p = jnp.maximum(values[:, 2:], jnp.sqrt(covariance[:, :1, 0]))
    gap = jnp.maximum(values[:, 2] - values[:, 1], 1e-3 * p[:, 0])
    tilts = own[:, :2, 2]
    leaks = tilts @ covariance @ tilts.mT / (gap * p[:, 0])[:, None, None]
    rows = jnp.einsum("cab,qabk->qck", _PARTS, own[:, :2, :2]) / p[..., None]
    shares = jnp.sum(rows * mean[:, None], -1) - jnp.einsum("cab,qab->qc", _PARTS, leaks)
    crossed, scatter = rows @ covariance, jnp.sum(leaks**2, (1, 2))[:, None] / 2
    noise = jnp.sum(crossed * rows, -1) + scatter

    usual = jnp.maximum(jnp.average(shares[:, 0], weights=1 / noise[:, 0]), 0)
    misses = shares - (usual * np.array([1.0, 0, 0]))[None]
    spreads = jnp.average(misses**2 - noise, 0, noise**-2)
    spreads = jnp.maximum(spreads.at[1:].set(spreads[1:].mean()), (_LEAST_SPREAD * usual) ** 2)
    widths = jnp.maximum(spreads[None], misses**2 - _OUTLIER**2 * noise) + scatter
    gains = solve(crossed @ rows.mT + widths[:, None] * np.eye(3)[None], crossed).mT
    return mean - jnp.sum(gains * misses[:, None], -1), covariance - gains @ crossed
