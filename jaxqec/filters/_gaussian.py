"""A Gaussian belief about the five coordinates of A."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._draws import normals
from jaxqec._support import checks, parts
from jaxqec._support.pytrees import is_on, pytree, unless_traced
from jaxqec.filters import _cloud
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._prior import PAPER_VARIANCE, Prior, check_options, examples
from jaxqec.geometry import BASIS, dot, eigenframe, product, share, share_slope, to_matrix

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


def _nearest_physical(matrix: Array) -> Array:
    """Project the eigenvalues onto the simplex.

    Each case uses only the eigenvector that stands apart in it, which keeps the gradient right.
    """
    first, last, _ = frame = eigenframe(matrix)
    _, smallest, middle = (product(frame, matrix) * frame).sum(1)
    on_face = matrix + smallest / 2 * (jnp.eye(3) - 3 * jnp.outer(last, last))
    clipped = jnp.where(middle + smallest / 2 > 0, on_face, jnp.outer(first, first))
    return jnp.where(smallest < 0, clipped, matrix)


def _measure(belief: GaussianBelief, counts: Array, frame: Array) -> GaussianBelief:
    """Take the three counts in turn, each as a measurement of its axis's share."""
    mean, root, errors = belief.mean, belief.root, counts[0] + counts[1] + counts[2]
    noises, chances = [], []
    for count, axis in zip(counts, frame, strict=True):
        slope = share_slope(axis)
        spread = dot(slope, root)
        variance = dot(spread, spread)
        # A count's variance is its share. At the edge of the physical set that is zero or
        # less, and would claim certainty; the share's own uncertainty then stands in.
        expected = share(slope, belief.mean)
        noise = jnp.maximum(expected, jnp.sqrt(variance + _LEAST_VARIANCE))
        total, towards = noise + errors * variance, dot(spread[:, None], root.T)
        mean = mean + towards * ((count - errors * share(slope, mean)) / total)
        # Potter's square-root form of the Kalman update.
        root = root - jnp.outer(errors / (total + jnp.sqrt(total * noise)) * towards, spread)
        noises.append(jnp.minimum(noise, 1))
        # The chance of this type is the share's mean given that it is positive, which this
        # approximates: the normal law's tail beyond the physical set holds no channel.
        chances.append(expected + jnp.sqrt(expected**2 + 2 * variance) + 1e-6)
    logs = jnp.log(jnp.stack([*noises, *chances, sum(chances)]))
    rough, fine = dot(counts, logs[:3]), dot(counts, logs[3:6]) - errors * logs[6]
    return GaussianBelief(
        mean, root, belief.log_evidence + rough, belief.evidence_correction + (fine - rough)
    )


@pytree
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

    def __post_init__(self) -> None:
        check_options(self)
        if self.rotation is not None:
            angle = unless_traced(checks.small_angle, "the filter's rotation", self.rotation)
            checks.assign(self, rotation=angle)
        if self.pooled is not None:
            checks.assign(self, pooled=bool(self.pooled))
        if (is_on(self.rotation) or self.pooled) and type(self) is not GaussianFilter:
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
        covariance = product(belief.root, belief.root.T)
        outer = belief.mean[:, None] * belief.mean[None, :]
        moment = covariance + outer
        basis = jnp.asarray(_spin_two_basis(), moment.dtype)
        amounts = (basis * moment.ravel()[None, :]).sum(1)
        spin_two = dot(amounts[:, None], basis).reshape(5, 5)
        spin_four = moment - spin_two - jnp.trace(moment) / 5 * jnp.eye(5)
        two, four, squared = (jnp.expm1(-rate * variance) for rate in (3, 10, 6))
        covariance += two * spin_two + four * spin_four - squared * outer
        root, _ = _cloud.cholesky(covariance, _LEAST_VARIANCE)
        return belief._replace(mean=belief.mean * jnp.exp(-3 * variance), root=root)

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
        return to_matrix(_draw(belief, key, temperature))


def _draw(belief: GaussianBelief, key: Array, temperature: Array) -> Array:
    return belief.mean + temperature * dot(normals(key, belief.root.shape[1:]), belief.root.T)


def log_density_of_draw(belief: GaussianBelief, key: Array, temperature: Array) -> Array:
    """Return the log-density of what `sample` draws, less a constant, with that draw held fixed."""
    lower, _ = _cloud.cholesky(product(belief.root, belief.root.T), _LEAST_VARIANCE)
    rest = (jax.lax.stop_gradient(_draw(belief, key, temperature)) - belief.mean) / temperature
    log_density = -len(rest) * jnp.log(temperature)
    for k, column in enumerate(lower.T):  # Forward substitution.
        standard = rest[k] / column[k]
        rest, log_density = (
            rest - standard * column,
            log_density - standard**2 / 2 - jnp.log(column[k]),
        )
    return log_density
