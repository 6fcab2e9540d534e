"""The paper's filter: fixed random hypotheses, each weighed by every error."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec._support import checks, parts
from jaxqec._support.pytrees import pytree
from jaxqec.filters import _cloud
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._prior import Prior, check_options, draw_paper_prior, examples
from jaxqec.geometry import to_matrix

MAX_POINTS = 5_000_000


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_PAPER_POINTS = _Default(30_000)


class GridBelief(NamedTuple):
    points: Array
    log_weights: Array  # The largest is 0, so float32 stays sharp among the leaders.
    log_scale: Array
    informed: Array


@pytree
@dataclass(frozen=True)
class BlochGrid(Filter):
    """The randomized grid of Bloch matrices. It ignores drift.

    Attributes:
        points: The number of hypotheses, at most 5,000,000.
        prior: Hypotheses of your own, in place of `points` random ones.
    """

    points: int = _PAPER_POINTS
    _: KW_ONLY
    prior: Prior | None = None

    default_policy = parts.DefaultPolicy("most-probable")
    drift = 0.0

    def __post_init__(self) -> None:
        check_options(self)
        points = self.points if self.prior is None else len(examples(self.prior)[1])
        if self.points is not _PAPER_POINTS and self.points != points:
            warnings.warn(
                f"a prior's {points:,} examples are the grid, so points={self.points!r} is not "
                "used; ParticleFilter draws any number of particles from a prior",
                stacklevel=3,
            )
        checks.assign(self, points=checks.whole_number("points", points, 1, MAX_POINTS))

    def init(self, key: Array) -> GridBelief:
        if self.prior is None:
            points, weights = jnp.stack(draw_paper_prior(key, self.points)), jnp.ones(self.points)
        else:
            points, weights = map(jnp.asarray, examples(self.prior))
        top = weights.max()
        return GridBelief(
            points,
            jnp.log(weights / top),
            jnp.log(top / weights.sum()),
            jnp.array(self.prior is not None),
        )

    def update(self, belief: GridBelief, counts: Array, frame: Array, key: Array) -> GridBelief:
        log_weights = belief.log_weights + _cloud.log_likelihood(belief.points, counts, frame)
        top = log_weights.max()
        informed = belief.informed | (counts.sum() > 0)
        return GridBelief(belief.points, log_weights - top, belief.log_scale + top, informed)

    def estimate(self, belief: GridBelief) -> Estimate:
        weights = jnp.exp(belief.log_weights)
        total = weights.sum()
        mean = _cloud.weighted_mean(belief.points, weights / total)
        mode = _cloud.pick_points(belief.points, jnp.argmax(belief.log_weights))
        return Estimate(
            to_matrix(jnp.where(belief.informed, mean, 0)),
            to_matrix(jnp.where(belief.informed, mode, 0)),
            _cloud.matrix_covariance(_cloud.weighted_covariance(belief.points, weights / total)),
            belief.log_scale + jnp.log(total),
        )

    def sample(self, belief: GridBelief, key: Array, temperature: Array) -> Array:
        weights = jnp.exp(belief.log_weights)
        return _cloud.tempered_draw(belief.points, weights / weights.sum(), key, temperature)
