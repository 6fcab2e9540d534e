"""Weighted points in the five coordinates of A, as the grid and the particle filter hold."""

import jax.numpy as jnp
from jax import Array

from jaxqec._support.compiling import materialise
from jaxqec._support.draws import uniforms
from jaxqec._support.kernels import positive_log, running_sum
from jaxqec.geometry import BASIS, Components, share, share_slope, to_matrix

_BLOCK = 64


def smallest_share(dtype: jnp.dtype) -> float:
    """Return the size of the rounding in a share, below which it cannot be told from zero."""
    return float(jnp.finfo(dtype).eps)


def log_share(slope: Components, points: Components) -> Array:
    """Return the log of the share of errors that each point puts along one axis."""
    value = share(slope, points)
    floor = smallest_share(value.dtype)
    return positive_log(jnp.where(value > floor, value, floor))


def frame_slopes(frame: Array) -> Array:
    """Return h(r) for each row of `frame`, shape (3, 5)."""
    return jnp.stack(share_slope(frame.T), axis=1)


def log_likelihood(points: Array, counts: Array, frame: Array) -> Array:
    """Return Σ_a counts_a log(r_aᵀ X r_a) for each point X."""
    slopes = materialise(frame_slopes(frame))
    x, y, z = (counts[a] * log_share(slopes[a], points) for a in range(3))
    return x + y + z


def pick_points(points: Array, index: Array) -> Array:
    """Return `points[:, index]`, a row at a time; a TPU would pad each column to 128 numbers."""
    return jnp.stack([row.at[index].get(mode="clip") for row in points])


def weighted_mean(points: Array, weights: Array) -> Array:
    """Return the mean of points whose weights sum to 1."""
    return (points * weights[None, :]).sum(1)


def weighted_covariance(points: Array, weights: Array) -> Array:
    """Return the 5×5 covariance of points whose weights sum to 1."""
    offsets = points - weighted_mean(points, weights)[:, None]
    return (offsets[:, None] * (offsets * weights[None, :])[None]).sum(2)


def matrix_covariance(covariance: Array) -> Array:
    """Return the covariance of A's entries from that of its coordinates."""
    basis = jnp.asarray(BASIS, covariance.dtype)
    return jnp.einsum("aij,ab,bkl->ijkl", basis, covariance, basis, precision="highest")


def draw_index(weights: Array, key: Array) -> Array:
    """Draw an index by weight: first a block, then a member, to avoid one long running sum."""
    blocks = jnp.pad(weights, (0, -len(weights) % _BLOCK)).reshape(-1, _BLOCK)

    def pick(masses: Array, unit: Array) -> Array:
        edges = running_sum(masses)
        return jnp.minimum((edges < unit * edges[-1]).sum(), len(masses) - 1)

    outer, inner = uniforms(key, (2,))
    block = pick(blocks.sum(1), outer)
    return jnp.minimum(block * _BLOCK + pick(blocks[block], inner), len(weights) - 1)


def tempered_draw(points: Array, weights: Array, key: Array, temperature: Array) -> Array:
    """Return the mean plus `temperature` times a drawn point's distance from it, as a matrix."""
    mean = weighted_mean(points, weights)
    return to_matrix(mean + temperature * (pick_points(points, draw_index(weights, key)) - mean))


def cholesky(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Return a lower-triangular root, and whether a pivot had to be raised to `floor`."""
    columns, raised = [], jnp.array(False)
    index = jnp.arange(len(matrix))
    for k in range(len(matrix)):
        low = ~(matrix[k, k] > floor)
        pivot = jnp.sqrt(jnp.where(low, floor, matrix[k, k]))
        column = jnp.where(index == k, pivot, jnp.where((index < k) | low, 0, matrix[k] / pivot))
        matrix = matrix - column[:, None] * column[None, :]
        columns.append(column)
        raised |= low
    return jnp.stack(columns, axis=1), raised
