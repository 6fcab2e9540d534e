"""A Gaussian belief about many like things, such as qubits, that may each change with time.

Each thing's evidence is kept apart, as a precision and a precision-weighted mean, so the cost is
linear in their number. The prior ties them together: it has a common mean, and a spread about it,
both learned. The evidence is kept over several spans of the past, and each span counts by how well
it has forecast the newest data. So no rate of drift is needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SPANS = np.array([25, 100, 400, 1600, 6400, 25_600, np.inf])  # In errors of one thing.

# How far, in nats, a span may fall behind the best. One thing's record can outweigh all the rest.
_OWN_LAG, _SHARED_LAG = 12.0, 6.0
_WIDEST = 3.0
_INERTIA = 3.0  # The observations that the last spread is worth.


class NormalLikelihood(NamedTuple):
    """The log likelihood x · `weighted` − xᵀ `precision` x / 2, for each thing."""

    precision: Array
    weighted: Array


class HierarchicalBelief(NamedTuple):
    """Coordinate 0 is a thing's rate of errors."""

    mean: Array  # (things, d).
    covariance: Array
    evidence: NormalLikelihood  # With a first axis for the spans, as have the next three.
    forecasts: Array
    own_scores: Array
    shared_scores: Array
    spreads: Array  # (d,), in the prior's units.


class HierarchicalPrior(NamedTuple):
    """The things scatter about `centres` + `common` @ s, where s is normal and the same for all."""

    centres: Array  # (things, d).
    units: Array
    common: Array  # (things, d, the length of s).
    mean: Array  # Of s.
    precision: Array
    groups: np.ndarray  # Of each coordinate. Those in a group share their spread.
    narrowest: np.ndarray  # The least spread of each coordinate.


def start_population(
    mean: np.ndarray, units: np.ndarray, spreads: np.ndarray
) -> HierarchicalBelief:
    """Return the prior, in NumPy arrays."""
    (things, d), spans = mean.shape, len(SPANS)
    nothing: list[Any] = [np.zeros((spans, things, d, d)), np.zeros((spans, things, d))]
    fields = (
        mean,
        np.eye(d) * ((units * spreads) ** 2)[:, None],
        NormalLikelihood(*nothing),
        np.tile(mean, (spans, 1, 1)),
        np.zeros((spans, things)),
        np.zeros(spans),
        spreads,
    )
    return HierarchicalBelief._make(fields)


def absorb_evidence(
    belief: HierarchicalBelief, new: NormalLikelihood, errors: Array, prior: HierarchicalPrior
) -> tuple[HierarchicalBelief, Array]:
    """Take in a time with so many `errors` of each thing. Also return the estimate of s."""
    forecasts = belief.forecasts
    gains = jnp.sum(
        forecasts * (new.weighted[None] - _apply(new.precision[None], forecasts) / 2), -1
    )
    own = _behind(belief.own_scores + gains, _OWN_LAG)
    shared = _behind(belief.shared_scores + gains.sum(1), _SHARED_LAG)
    weights = jax.nn.softmax(own + shared[:, None], axis=0)
    kept = jnp.exp(-errors[None] / SPANS[:, None])
    evidence = NormalLikelihood(
        kept[..., None, None] * belief.evidence.precision + new.precision[None],
        kept[..., None] * belief.evidence.weighted + new.weighted[None],
    )
    evidence, own = _restarted(evidence, own)

    units, squares = prior.units, prior.units[:, None] * prior.units[..., None]
    precisions, weighted = evidence.precision * squares[None], evidence.weighted * units[None]
    mixed = NormalLikelihood(
        jnp.sum(weights[..., None, None] * precisions, 0), jnp.sum(weights[..., None] * weighted, 0)
    )
    prior = prior._replace(centres=prior.centres / units, common=prior.common / units[..., None])
    mean, covariance, prior_mean, spreads, common = _pooled(mixed, prior, belief.spreads)
    pull = jnp.diag(belief.spreads**-2)[None]
    totals = weighted + _apply(pull, prior_mean)[None]
    forecasts = solve(precisions + pull[None], totals[..., None])[..., 0] * units[None]
    fields = (mean * units, covariance * squares, evidence, forecasts, own, shared, spreads)
    return HierarchicalBelief(*fields), common


def _restarted(evidence: NormalLikelihood, scores: Array) -> tuple[NormalLikelihood, Array]:
    """A span that a shorter one has left far behind saw a change. It starts again from that one."""
    best, things = scores.argmax(0), np.arange(scores.shape[1])
    stale = (scores <= -_OWN_LAG) & (np.arange(len(SPANS))[:, None] > best[None])
    fields = (
        jnp.where(jnp.expand_dims(stale, range(2, x.ndim)), x[best, things][None], x)
        for x in evidence
    )
    return NormalLikelihood(*fields), jnp.where(stale, 0, scores)


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


def _behind(scores: Array, most: float) -> Array:
    return jnp.maximum(scores - scores.max(0, keepdims=True), -most)


def solve(matrices: Array, right: Array) -> Array:
    """Solve small positive definite systems, by Gauss and Jordan.

    JAX's batched LAPACK waits for its own pool of threads, so two calls at once can hang for good.
    """
    d = matrices.shape[-1]

    def eliminate(index: Array, table: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(table, index, 1, -2)
        row /= jax.lax.dynamic_slice_in_dim(row, index, 1, -1)
        table -= jax.lax.dynamic_slice_in_dim(table, index, 1, -1) * row
        return jax.lax.dynamic_update_slice_in_dim(table, row, index, -2)

    return jax.lax.fori_loop(0, d, eliminate, jnp.concatenate([matrices, right], -1))[..., d:]


def _pooled(
    evidence: NormalLikelihood, prior: HierarchicalPrior, spreads: Array
) -> tuple[Array, ...]:
    """Return each thing's posterior mean and covariance, its prior mean, new spreads, and s."""
    centres, common = prior.centres, prior.common
    identity, pull = jnp.eye(len(spreads))[None], spreads[None] ** -2
    total = evidence.precision + identity * pull[:, None]
    alone = solve(total, jnp.broadcast_to(identity, total.shape))
    from_data = _apply(alone, evidence.weighted + pull * centres)
    from_prior, pulled = (alone * pull[:, None]) @ common, common.mT * pull[:, None]
    uncertainty = solve(
        prior.precision + jnp.sum(pulled @ (common - from_prior), 0), jnp.eye(len(prior.mean))
    )
    shared = uncertainty @ (
        prior.precision @ prior.mean + _apply(pulled, from_data - centres).sum(0)
    )
    mean, prior_mean = from_data + from_prior @ shared, centres + common @ shared

    # MacKay's rule: the squared deviations, over the number of them that the data determine.
    slack = from_prior - common
    undetermined = (jnp.diagonal(alone, 0, 1, 2) + jnp.sum(slack @ uncertainty * slack, -1)) * pull
    together = 1.0 * (prior.groups[:, None] == prior.groups[None])
    deviations, determined = (
        x.sum(0) @ together + _INERTIA for x in ((mean - prior_mean) ** 2 * pull, 1 - undetermined)
    )
    spreads = jnp.clip(spreads * jnp.sqrt(deviations / determined), prior.narrowest, _WIDEST)
    return mean, alone + from_prior @ uncertainty @ from_prior.mT, prior_mean, spreads, shared
