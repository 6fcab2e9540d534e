"""A resampling particle filter."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import normals, subkey, uniforms
from jaxqec._support import checks, parts
from jaxqec._support.pytrees import pytree
from jaxqec.filters import _cloud
from jaxqec.filters._interface import Estimate, Filter, apply_if
from jaxqec.filters._prior import Prior, check_options, draw_paper_prior, examples
from jaxqec.geometry import (
    brownian_quaternion,
    dot,
    is_physical,
    quaternion_rows,
    rotate_coordinates,
    share,
    to_matrix,
)

MAX_PARTICLES = 1_000_000

_RESAMPLE_BELOW = 0.5  # Of the particles, as an effective sample size.
_COLLAPSED_BELOW = 6  # Fewer effective particles cannot span five dimensions.
# Mixing goes on until the squared shares of the triples that moved add up to this. That takes a
# few rounds inside the physical set, and many at its edge, where most moves are refused.
_ENOUGH_MIXING, _MOST_MIXES = 1.7, 16
_LARGEST_TURN = 1.2  # Radians, roughly. Smaller turns leave too many near copies.
# Each resampling adds sampling error and thins the posterior's tails. Without widening to match,
# the truth's mean squared distance from the cloud is up to a tenth more than the cloud predicts.
_INFLATION = 1.003
_RESCUE_STEP = 0.5  # Of the cloud's standard deviation.
_LEAST_VARIANCE = 1e-10
_DRIFT_LAG = 0.02  # Drift is applied once it would widen the cloud by this fraction.


class ParticleBelief(NamedTuple):
    points: Array
    weights: Array
    width: Array  # The cloud's total variance when it last moved.
    unapplied_drift: Array
    log_evidence: Array
    recoveries: Array


def effective_sample_size(weights: Array) -> Array:
    """Return the number of equal weights that would be as informative."""
    return 1 / (weights * weights).sum()


def systematic_resample(weights: Array, key: Array, count: int) -> Array:
    """Return `count` indices, each index within one of its expected number of times."""
    edges = jnp.cumsum(weights)
    ends = jnp.ceil(edges * (count / edges[-1]) - uniforms(key)).astype(jnp.int32)
    ending_at = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ending_at), len(weights) - 1)


def _width(points: Array, weights: Array) -> Array:
    return jnp.trace(_cloud.weighted_covariance(points, weights))


def _mix_triples(thirds: list[Array], key: Array) -> tuple[list[Array], Array]:
    """Turn triples of particles about their centre, which keeps their mean and scatter.

    Also return the share that moved. A triple stays put if one of its particles would become
    unphysical. Refusing particles one by one would push the cloud off the boundary, until its
    regions no longer covered.
    """
    size = thirds[0].shape[1]
    # Copies of one parent are neighbours, so partners come from different thirds.
    shifts = (uniforms(subkey(key, 0), (3,)) * size).astype(jnp.int32)
    a, b, c = (jnp.roll(third, shift, axis=1) for third, shift in zip(thirds, shifts, strict=True))
    slope = _LARGEST_TURN * (uniforms(subkey(key, 1), (1, size)) - 0.5)
    cos, sin = (1 - slope**2) / (1 + slope**2), 2 * slope / (1 + slope**2)
    centre = (a + b + c) / 3
    turned = [
        centre + _INFLATION * (cos * (own - centre) + sin * 3**-0.5 * (ahead - behind))
        for own, ahead, behind in ((a, b, c), (b, c, a), (c, a, b))
    ]
    allowed = is_physical(turned[0]) & is_physical(turned[1]) & is_physical(turned[2])
    moved = [jnp.where(allowed[None], new, old) for new, old in zip(turned, (a, b, c), strict=True)]
    return moved, allowed.sum() / size


def _resample_and_move(belief: ParticleBelief, key: Array) -> ParticleBelief:
    points, weights = belief.points, belief.weights
    equal = jnp.full_like(weights, 1 / len(weights))
    collapsed = effective_sample_size(weights) < _COLLAPSED_BELOW
    # The survivors of a collapse say nothing about the spread; the whole cloud still does.
    covariance = _cloud.weighted_covariance(points, jnp.where(collapsed, equal, weights))
    root, singular = _cloud.cholesky(covariance, _LEAST_VARIANCE)
    chosen = systematic_resample(weights, subkey(key, 0), len(weights)).astype(jnp.uint32)
    parents = jnp.stack([row.at[chosen].get(mode="promise_in_bounds") for row in points])

    def scatter(parents: Array, root: Array, key: Array) -> Array:
        steps = dot(root.T[:, :, None], normals(subkey(key, 1), parents.shape)[:, None, :])
        proposed = parents + _RESCUE_STEP * steps
        return jnp.where(is_physical(proposed)[None, :], proposed, parents)

    moved = apply_if(collapsed | singular, scatter, parents, root, key)
    if size := len(weights) // 3:
        *thirds, rest = jnp.split(moved, [size, 2 * size, 3 * size], axis=1)

        def mix(carry: tuple, key: Array, turn: Array) -> tuple:
            thirds, share_moved = _mix_triples(carry[0], subkey(key, 3, turn))
            return thirds, carry[1] + share_moved.astype(weights.dtype) ** 2

        # Unlike a `while_loop`, a fixed number of rounds can be differentiated in reverse.
        thirds, _ = jax.lax.fori_loop(
            0,
            _MOST_MIXES,
            lambda turn, carry: apply_if(carry[1] < _ENOUGH_MIXING, mix, carry, key, turn),
            (thirds, jnp.zeros((), weights.dtype)),
        )
        moved = jnp.concatenate([*thirds, rest], axis=1)
    return belief._replace(
        points=moved,
        weights=equal,
        width=jnp.trace(covariance),
        recoveries=belief.recoveries + (collapsed | singular),
    )


def _apply_drift(belief: ParticleBelief, key: Array) -> ParticleBelief:
    step = brownian_quaternion(key, belief.unapplied_drift, belief.weights.shape)
    points = rotate_coordinates(belief.points, quaternion_rows(*step))
    width = _width(points, belief.weights)
    return belief._replace(points=points, width=width, unapplied_drift=jnp.zeros(()))


@pytree
@dataclass(frozen=True)
class ParticleFilter(Filter):
    """Sequential Monte Carlo: particles that are resampled and moved, and stay physical.

    It survives a collapsed cloud, a singular covariance, and an error that every particle
    rules out; each counts as one of the `recoveries` of its estimate.

    Attributes:
        points: The number of particles.
        drift: The variance per cycle that the filter assumes; None takes the noise model's.
        prior: Examples to draw the particles from, in place of the paper's prior.
    """

    points: int = 2_000
    _: KW_ONLY
    drift: float | None = None
    prior: Prior | None = None

    default_policy = parts.DefaultPolicy("thompson")
    _revision = 2

    def __post_init__(self) -> None:
        check_options(self)
        checks.assign(self, points=checks.whole_number("points", self.points, 2, MAX_PARTICLES))

    def init(self, key: Array) -> ParticleBelief:
        if self.prior is None:
            points = jnp.stack(draw_paper_prior(key, self.points))
        else:
            candidates, masses = map(jnp.asarray, examples(self.prior))
            points = candidates[:, systematic_resample(masses, key, self.points)]
        weights, zero = jnp.full(self.points, 1 / self.points, points.dtype), jnp.zeros(())
        return ParticleBelief(points, weights, _width(points, weights), zero, zero, jnp.int32(0))

    def predict(self, belief: ParticleBelief, variance: Array, key: Array) -> ParticleBelief:
        belief = belief._replace(unapplied_drift=belief.unapplied_drift + variance)
        is_due = belief.unapplied_drift > _DRIFT_LAG * belief.width
        return apply_if(is_due, _apply_drift, belief, key)

    def update(
        self, belief: ParticleBelief, counts: Array, frame: Array, key: Array
    ) -> ParticleBelief:
        belief = self._reweigh(belief, counts, frame, key)
        thin = effective_sample_size(belief.weights) < _RESAMPLE_BELOW * self.points
        return apply_if(thin, _resample_and_move, belief, key)

    def _reweigh(
        self, belief: ParticleBelief, counts: Array, frame: Array, key: Array
    ) -> ParticleBelief:
        """Multiply the weights by the likelihood, as Bayes' rule says."""

        def restart(belief: ParticleBelief, key: Array) -> ParticleBelief:
            """The prior was wrong, so fall back on the paper's, which rules nothing out."""
            fresh = ParticleFilter(self.points).init(subkey(key, 2))
            return fresh._replace(
                log_evidence=belief.log_evidence, recoveries=belief.recoveries + 1
            )

        floor = 4 * _cloud.smallest_share(counts.dtype)
        possible = belief.weights > 0
        for count, slope in zip(counts, _cloud.frame_slopes(frame), strict=True):
            possible &= (count < 0.5) | (share(slope, belief.points) > floor)
        belief = apply_if(possible.astype(jnp.int32).max() == 0, restart, belief, key)

        logs = _cloud.log_likelihood(belief.points, counts, frame)
        logs = jnp.where(belief.weights > 0, logs, -jnp.inf)
        top = logs.max()
        weights = belief.weights * jnp.exp(logs - top)
        mass = weights.sum()
        return belief._replace(
            weights=weights / mass, log_evidence=belief.log_evidence + top + jnp.log(mass)
        )

    def estimate(self, belief: ParticleBelief) -> Estimate:
        points, weights = belief.points, belief.weights
        return Estimate(
            to_matrix(_cloud.weighted_mean(points, weights)),
            to_matrix(_cloud.pick_points(points, jnp.argmax(weights))),
            _cloud.matrix_covariance(_cloud.weighted_covariance(points, weights)),
            belief.log_evidence,
            belief.recoveries,
        )

    def sample(self, belief: ParticleBelief, key: Array, temperature: Array) -> Array:
        return _cloud.tempered_draw(belief.points, belief.weights, key, temperature)
