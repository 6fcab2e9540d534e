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
_SPREADS = (0.003, 3.0)
_INERTIA = 3.0  # The observations that the last spread is worth.


class Evidence(NamedTuple):
    """The log likelihood x · `weighted` − xᵀ `precision` x / 2, for each thing."""

    precision: Array
    weighted: Array


class Population(NamedTuple):
    """Coordinate 0 is a thing's rate of errors. The others, if any, share one spread."""

    mean: Array  # (things, d).
    covariance: Array
    evidence: Evidence  # With a first axis for the spans, as have the next three.
    forecasts: Array
    own_scores: Array
    shared_scores: Array
    spreads: Array  # (d,), relative to a thing's expected rate.
    template: Array  # (things, d): the prior's mean, up to a factor. Its mean rate is 1.


def start_population(mean: np.ndarray, spreads: np.ndarray) -> Population:
    """Return the prior, in NumPy arrays."""
    (things, d), spans = mean.shape, len(SPANS)
    nothing: list[Any] = [np.zeros((spans, things, d, d)), np.zeros((spans, things, d))]
    fields = (
        mean,
        np.eye(d) * ((mean[:, :1] * spreads) ** 2)[:, None],
        Evidence(*nothing),
        np.tile(mean, (spans, 1, 1)),
        np.zeros((spans, things)),
        np.zeros(spans),
        spreads,
        mean / mean[:, 0].mean(),
    )
    return Population._make(fields)


def absorb_evidence(belief: Population, new: Evidence, errors: Array, rate: Array) -> Population:
    """Take in a time with this many `errors` a thing. `rate` is their rough mean rate."""
    forecasts = belief.forecasts
    gains = jnp.sum(
        forecasts * (new.weighted[None] - _apply(new.precision[None], forecasts) / 2), -1
    )
    own = _behind(belief.own_scores + gains, _OWN_LAG)
    shared = _behind(belief.shared_scores + gains.sum(1), _SHARED_LAG)
    weights, kept = jax.nn.softmax(own + shared[:, None], axis=0), jnp.exp(-errors / SPANS)
    evidence = Evidence(
        kept[:, None, None, None] * belief.evidence.precision + new.precision[None],
        kept[:, None, None] * belief.evidence.weighted + new.weighted[None],
    )
    evidence, own = _restarted(evidence, own)

    units = rate * belief.template[:, :1]
    precisions = evidence.precision * units[None, :, :, None] ** 2
    weighted = evidence.weighted * units[None]
    mixed = Evidence(
        jnp.sum(weights[..., None, None] * precisions, 0), jnp.sum(weights[..., None] * weighted, 0)
    )
    centres = belief.template / belief.template[:, :1]
    mean, covariance, prior_mean, spreads = _pooled(mixed, centres, belief.spreads)
    pull = jnp.diag(belief.spreads**-2)[None]
    totals = weighted + _apply(pull, prior_mean)[None]
    forecasts = jnp.linalg.solve(precisions + pull[None], totals[..., None])[..., 0]
    return Population(
        mean * units,
        covariance * units[..., None] ** 2,
        evidence,
        forecasts * units[None],
        own,
        shared,
        spreads,
        belief.template,
    )


def _restarted(evidence: Evidence, scores: Array) -> tuple[Evidence, Array]:
    """A span that a shorter one has left far behind saw a change. It starts again from that one."""
    best, things = scores.argmax(0), np.arange(scores.shape[1])
    stale = (scores <= -_OWN_LAG) & (np.arange(len(SPANS))[:, None] > best[None])
    fields = (
        jnp.where(jnp.expand_dims(stale, range(2, x.ndim)), x[best, things][None], x)
        for x in evidence
    )
    return Evidence(*fields), jnp.where(stale, 0, scores)


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


def _behind(scores: Array, most: float) -> Array:
    return jnp.maximum(scores - scores.max(0, keepdims=True), -most)


def _pooled(evidence: Evidence, centres: Array, spreads: Array) -> tuple[Array, ...]:
    """Return each thing's posterior mean and covariance, its prior mean, and the next spreads.

    The prior mean is `centres` times a common factor, plus a common shift in the other coordinates.
    The factor's prior is N(1, 1), and the shift's N(0, 1).
    """
    d = centres.shape[1]
    identity, pull = jnp.eye(d)[None], spreads[None] ** -2
    common = identity + (centres - identity[:, 0])[:, :, None] * identity[:, :1]
    alone = jnp.linalg.inv(evidence.precision + identity * pull[:, None])
    from_data, from_prior = _apply(alone, evidence.weighted), (alone * pull[:, None]) @ common
    pulled = common.mT * pull[:, None]
    uncertainty = jnp.linalg.inv(identity[0] + jnp.sum(pulled @ (common - from_prior), 0))[None]
    shared = _apply(uncertainty, identity[:, 0] + _apply(pulled, from_data).sum(0, keepdims=True))
    mean, prior_mean = from_data + _apply(from_prior, shared), _apply(common, shared)

    # MacKay's rule: the squared deviations, over the number of them that the data determine.
    slack = from_prior - common
    undetermined = jnp.diagonal(alone + slack @ uncertainty @ slack.mT, 0, 1, 2) * pull
    is_rate = np.arange(d) == 0
    deviations, determined = (
        jnp.where(is_rate, x[:, 0].sum(), x[:, 1:].sum()) + _INERTIA
        for x in ((mean - prior_mean) ** 2 * pull, 1 - undetermined)
    )
    spreads = jnp.clip(spreads * jnp.sqrt(deviations / determined), *_SPREADS)
    return mean, alone + from_prior @ uncertainty @ from_prior.mT, prior_mean, spreads
