"""A Gaussian belief about the five coordinates of A."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._draws import normals
from jaxqec._support import checks, parts
from jaxqec._xla import lanes_last, materialise, one_kernel, positive_log, stored
from jaxqec.filters import _cloud
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._prior import PAPER_VARIANCE, Prior, check_options, examples
from jaxqec.geometry import BASIS, dot, eigenframe, product, rotate, share, share_slope, to_matrix

_LEAST_VARIANCE = 1e-12
# Wider than the paper's prior, so that the first errors move the frame further. It adds about
# 1% to short lifetimes, and is soon forgotten.
_START_VARIANCE = 8 * PAPER_VARIANCE


class GaussianBelief(NamedTuple):
    mean: Array
    root: Array  # The covariance is root · rootᵀ, so rounding cannot make it indefinite.
    log_evidence: Array  # A rough one, from the measurement variances. It paces exploration.
    evidence_correction: Array


@functools.cache
def _spin_two_basis() -> np.ndarray:
    """Return five orthonormal 5×5 matrices that span the part of spin 2."""
    turns = np.cross(np.eye(3)[:, None], np.eye(3)[None, :])
    generators = 2 * np.einsum("aij,tjk,bki->tab", BASIS, turns, BASIS)
    pairs = [np.kron(g, np.eye(5)) + np.kron(np.eye(5), g) for g in generators]
    casimir, vectors = np.linalg.eigh(-sum(pair @ pair for pair in pairs))
    return vectors[:, np.isclose(casimir, 6)].T


@one_kernel
def _nearest_physical(matrix: Array) -> Array:
    """Clip the eigenvalues onto the simplex."""
    frame = eigenframe(matrix)
    largest, smallest, middle = (product(frame, matrix) * frame).sum(1)
    second = jnp.maximum((1 - largest + middle) / 2, 0)
    clipped = rotate(jnp.diag(jnp.stack([1 - second, 0 * second, second])), frame)
    return jnp.where(smallest < 0, clipped, matrix)


@lanes_last
def _measure(belief: GaussianBelief, counts: Array, frame: Array) -> GaussianBelief:
    """Take the three counts in turn, each as a measurement of its axis's share."""
    mean, root, log_evidence, correction = belief
    errors = counts[0] + counts[1] + counts[2]
    all_chances = jnp.zeros_like(errors)
    for count, axis in zip(counts, frame, strict=True):
        slope = share_slope(axis)
        spread = materialise(dot([h[None] for h in slope], root))
        variance = dot(spread, spread)
        towards = materialise(dot(spread[:, None], root.swapaxes(0, 1)))
        # A count's variance is its share. At the edge of the physical set that is zero or
        # less, and would claim certainty; the share's own uncertainty then stands in.
        expected = share(slope, belief.mean)
        noise = jnp.maximum(expected, jnp.sqrt(variance + _LEAST_VARIANCE))
        noise = materialise(noise)
        total = noise + errors * variance
        # The second factor is Potter's square-root form of the Kalman update.
        step, shrink = materialise(
            (
                (count - errors * share(slope, mean)) / total,
                errors / (total + jnp.sqrt(total * noise)),
            )
        )
        mean = materialise(mean + towards * step[None])
        root = materialise(root - (shrink[None] * towards)[:, None] * spread[None])
        log_evidence += count * positive_log(jnp.minimum(noise, 1))
        # The chance of this type is the share's mean given that it is positive, which this
        # approximates: the normal law's tail beyond the physical set holds no channel.
        chance = materialise(expected + jnp.sqrt(expected**2 + 2 * variance) + 1e-6)
        correction += count * positive_log(chance / jnp.minimum(noise, 1))
        all_chances += chance
    return GaussianBelief(mean, root, log_evidence, correction - errors * positive_log(all_chances))


@dataclass(frozen=True, kw_only=True)
class GaussianFilter(Filter):
    """A Kalman filter on the five free parameters of A. It is the fastest, and tracks drift.

    A frame's shares are linear in those parameters, so each cycle is a linear measurement.

    Attributes:
        drift: The variance per cycle that the filter assumes; None takes the noise model's.
        prior: Examples whose mean and covariance replace the default, a wide one about I/3.
        rotation: About how many radians a steady rotation may have. If this is above 0, the filter
            learns the rotation and cancels it. None takes the noise model's.
        pooled: Whether qubits with frames of their own learn from each other, as far as they turn
            out to be alike. None pools them if the noise model has a `spread`.
    """

    drift: float | None = None
    prior: Prior | None = None
    rotation: float | None = parts.later_option(None)
    pooled: bool | None = parts.later_option(None)

    default_policy = parts.DefaultPolicy("thompson")
    _is_small = True

    def __post_init__(self) -> None:
        check_options(self)
        if self.rotation is not None:
            checks.assign(self, rotation=checks.small_angle("the filter's rotation", self.rotation))
        if self.pooled is not None:
            checks.assign(self, pooled=bool(self.pooled))
        if (self.rotation or self.pooled) and type(self) is not GaussianFilter:
            raise ValueError("a subclass of GaussianFilter can neither learn a rotation nor pool")

    def init(self, key: Array) -> GaussianBelief:
        mean, covariance = np.zeros(5), _START_VARIANCE * np.eye(5)
        if self.prior is not None:
            points, weights = examples(self.prior)
            mean = points @ weights
            covariance = (points - mean[:, None]) * weights @ (points - mean[:, None]).T
        root = np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(5))
        return GaussianBelief(jnp.asarray(mean), jnp.asarray(root), jnp.zeros(()), jnp.zeros(()))

    def predict(self, belief: GaussianBelief, variance: Array, key: Array) -> GaussianBelief:
        """Move both moments exactly: a part of spin l decays as exp(−l(l+1) variance / 2)."""
        covariance = stored(product(belief.root, belief.root.T))
        outer = belief.mean[:, None] * belief.mean[None, :]
        moment = stored(covariance + outer)
        basis = jnp.asarray(_spin_two_basis(), moment.dtype)
        amounts = stored((basis * moment.ravel()[None, :]).sum(1))
        spin_two = stored(dot(amounts[:, None], basis)).reshape(5, 5)
        spin_four = moment - spin_two - stored(jnp.trace(moment)) / 5 * jnp.eye(5)
        two, four, squared = stored([jnp.expm1(-rate * variance) for rate in (3, 10, 6)])
        covariance += two * spin_two + four * spin_four - squared * outer
        root, _ = _cloud.cholesky(stored(covariance), _LEAST_VARIANCE)
        return belief._replace(mean=belief.mean * stored(jnp.exp(-3 * variance)), root=root)

    def update(
        self, belief: GaussianBelief, counts: Array, frame: Array, key: Array
    ) -> GaussianBelief:
        return _measure(belief, counts, frame)

    def estimate(self, belief: GaussianBelief) -> Estimate:
        mean = _nearest_physical(to_matrix(belief.mean))
        covariance = _cloud.matrix_covariance(product(belief.root, belief.root.T))
        return Estimate(mean, mean, covariance, belief.log_evidence + belief.evidence_correction)

    def _experience(self, belief: GaussianBelief) -> Array:
        return abs(belief.log_evidence)

    def sample(self, belief: GaussianBelief, key: Array, temperature: Array) -> Array:
        step = dot(normals(key, belief.root.shape[1:]), belief.root.T)
        return to_matrix(materialise(belief.mean + temperature * step))
