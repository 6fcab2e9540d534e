"""One Gaussian belief about many qubits, which may be more or less alike.

Each qubit's coordinates are a common part plus its own. Given the common part the qubits are
independent, so an error updates only that part and one qubit. Copies of the belief assume
different sizes for the qubits' own parts, and count by how well they forecast the errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.filters import _cloud
from jaxqec.filters._gaussian import GaussianBelief
from jaxqec.filters._prior import PAPER_VARIANCE
from jaxqec.geometry import dot, product, share

# For each copy: the variance of a qubit's own part, over that of all channels; and its weight.
# They are tuples, since JAX remembers the precision in which it first met a NumPy array.
_UNLIKENESS = (0, 0.1, 0.35, 1)
_PRIOR_WEIGHTS = (0.45, 0.18, 0.12, 0.25)
# Of the five coordinates together, at most. A wider start would blur the copies' forecasts.
_TOTAL_VARIANCE = 10 * PAPER_VARIANCE
_LEAST_VARIANCE = 1e-10


class Own(NamedTuple):
    """A qubit's coordinates are `offset` + `gain` · the common part, give or take `covariance`."""

    offset: Array
    gain: Array
    covariance: Array


class PooledBelief(NamedTuple):
    """Each array has an axis for the copies; in `qubits` it follows the qubits' own."""

    mean: Array  # Of the common part.
    covariance: Array
    qubits: Own
    log_weights: Array
    errors: Array  # For each qubit.


def _times(matrix: Array, vector: Array) -> Array:
    return dot(vector[:, None], matrix.T)


def _outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None, :]


def _moments(mean: Array, covariance: Array, own: Own) -> tuple[Array, Array]:
    """Return one copy's mean and covariance for one qubit."""
    carried = product(product(own.gain, covariance), own.gain.T)
    return own.offset + _times(own.gain, mean), own.covariance + carried


def start_pool(single: GaussianBelief, qubits: int) -> PooledBelief:
    """Return the belief before any error, from that of a filter for a single qubit."""
    copies, unlike = len(_UNLIKENESS), np.array(_UNLIKENESS)[:, None, None]
    whole = product(single.root, single.root.T)
    whole *= jnp.minimum(_TOTAL_VARIANCE / jnp.trace(whole), 1)
    each = Own(
        jnp.zeros((copies, 5)), jnp.tile(jnp.eye(5)[None], (copies, 1, 1)), unlike * whole[None]
    )
    return PooledBelief(
        jnp.tile(single.mean[None], (copies, 1)),
        (1 - unlike) * whole[None],
        jax.tree.map(lambda x: jnp.broadcast_to(x, (qubits, *x.shape)), each),
        jnp.log(jnp.asarray(_PRIOR_WEIGHTS)),
        jnp.zeros(qubits),
    )


def qubit_belief(belief: PooledBelief, qubit: Array) -> GaussianBelief:
    """Return the mixture of the copies for one qubit, as the one normal law that a policy reads."""
    own = jax.tree.map(lambda x: x[qubit], belief.qubits)
    means, covariances = jax.vmap(_moments)(belief.mean, belief.covariance, own)
    weights = jax.nn.softmax(belief.log_weights)
    mean = dot(weights[:, None], means)
    apart = means - mean[None, :]
    covariance = dot(weights[:, None, None], covariances + jax.vmap(_outer)(apart, apart))
    root, _ = _cloud.cholesky(covariance, _LEAST_VARIANCE)
    # About as many errors as one qubit would need to be this sure. It paces exploration.
    experience = belief.errors[qubit] + weights[0] * (belief.errors.sum() - belief.errors[qubit])
    return GaussianBelief(mean, root, -experience, jnp.zeros(()))


def _update_copy(mean: Array, covariance: Array, own: Own, counts: Array, frame: Array) -> tuple:
    """Take the counts in turn, as `GaussianFilter` does. Also return their log-probability."""
    errors, slopes = counts[0] + counts[1] + counts[2], _cloud.frame_slopes(frame)
    before = own.offset + _times(own.gain, mean)

    def measure(axis: Array, carry: tuple) -> tuple:
        mean, covariance, own, chances = carry
        slope, count = slopes[axis], counts[axis]
        through, alone = _times(own.gain.T, slope), _times(own.covariance, slope)
        shared = _times(covariance, through)
        of_own, of_common = jnp.abs(dot(slope, alone)), jnp.abs(dot(through, shared))
        expected, variance = share(slope, before), of_own + of_common + _LEAST_VARIANCE
        given = jnp.maximum(expected, jnp.sqrt(variance)) + errors * of_own
        miss = count - errors * share(slope, own.offset)
        total = given + errors * of_common
        mean += shared * ((miss - errors * dot(through, mean)) / total)
        covariance -= _outer(errors / total * shared, shared)
        pull = errors / given * alone
        own = Own(
            own.offset + alone * (miss / given),
            own.gain - _outer(pull, through),
            own.covariance - _outer(pull, alone),
        )
        chance = expected + jnp.sqrt(expected**2 + 2 * variance) + 1e-6
        return mean, covariance, own, jnp.where(jnp.arange(3) == axis, chance, chances)

    *moments, chances = jax.lax.fori_loop(0, 3, measure, (mean, covariance, own, jnp.ones(3)))
    return *moments, dot(counts, jnp.log(chances / chances.sum()))


def update_pool(belief: PooledBelief, qubit: Array, counts: Array, frame: Array) -> PooledBelief:
    """Take in one qubit's errors in its frame."""
    own = jax.tree.map(lambda x: x[qubit], belief.qubits)
    mean, covariance, own, logs = jax.lax.map(
        lambda copy: _update_copy(copy[0], copy[1], copy[2], counts, frame),
        (belief.mean, belief.covariance, own),
    )
    logs += belief.log_weights
    qubits, errors = jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, qubit, 0),
        (belief.qubits, belief.errors),
        (own, belief.errors[qubit] + counts.sum()),
    )
    return PooledBelief(mean, covariance, qubits, logs - logs.max(), errors)


def predict_pool(belief: PooledBelief, variance: Array) -> PooledBelief:
    """Let the belief relax towards that about any channel, as drift of this variance does."""
    kept, lost = jnp.exp(-3 * variance), -jnp.expm1(-6 * variance) * PAPER_VARIANCE
    unlike, identity = jnp.asarray(_UNLIKENESS)[:, None, None], jnp.eye(5)[None]
    own = belief.qubits
    # A qubit that had come to rely on its own errors follows the common part's steps too.
    free = identity[None] - own.gain
    widening = unlike[None] * identity[None] + (1 - unlike[None]) * product(free, free.mT)
    return belief._replace(
        mean=kept * belief.mean,
        covariance=kept**2 * belief.covariance + lost * (1 - unlike) * identity,
        qubits=Own(
            kept * own.offset,
            identity[None] - kept**2 * free,
            kept**2 * own.covariance + lost * widening,
        ),
    )
