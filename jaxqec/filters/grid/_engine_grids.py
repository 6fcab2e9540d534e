"""`BlochGrid` in the forms that the engine runs. They make its decisions, in fewer passes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec._xla import largest, materialise, max_and_place, one_kernel, stored, total
from jaxqec.filters import _cloud
from jaxqec.filters._interface import Estimate, Filter
from jaxqec.filters._prior import draw_paper_prior
from jaxqec.filters.grid import _scores
from jaxqec.filters.grid._lazy_grid import LazyGrid, draw_points, leading_point, start_grid, take
from jaxqec.filters.grid._scores import Columns
from jaxqec.geometry import to_matrix


@dataclass(frozen=True)
class EngineGrid(Filter):
    """Its counts are whole numbers, and its points outlast a trial."""

    points: int
    drift = 0.0

    def init(self, key: Array) -> Any:
        return self.start(self.draw(key))

    def draw(self, key: Array) -> Columns:
        """Return the points of `BlochGrid(points).init(key)`."""
        return draw_paper_prior(key, self.points)

    def start(self, points: Columns) -> Any:
        """Return the belief before any error. Its `points` are these."""
        raise NotImplementedError


@dataclass(frozen=True)
class LazyBlochGrid(EngineGrid):
    """It knows only its most probable point, and the frame must be a function of that."""

    def draw(self, key: Array) -> Columns:
        return draw_points(key, self.points)

    def start(self, points: Columns) -> LazyGrid:
        return start_grid(points, self.points)

    def update(self, belief: LazyGrid, counts: Array, frame: Array, key: Array) -> LazyGrid:
        return take(belief, self.points, materialise(_cloud.frame_slopes(frame)), counts)

    def estimate(self, belief: LazyGrid) -> Estimate:
        return Estimate(None, to_matrix(leading_point(belief)), None, None)


class EagerBelief(NamedTuple):
    points: Columns
    scores: Array
    top: Array  # The largest score. The next pass takes it off, which saves a pass.
    leader: Array  # −1 before the first error; then the index of that score, where it is kept.
    log_scale: Array


@dataclass(frozen=True)
class EagerBlochGrid(EngineGrid):
    """It weighs every point at every error, for the policies that need the mean or a draw."""

    def start(self, points: Columns) -> EagerBelief:
        zero = jnp.zeros(())
        return EagerBelief(points, jnp.zeros(self.points), zero, jnp.int32(-1), zero)

    def update(self, belief: EagerBelief, counts: Array, frame: Array, key: Array) -> EagerBelief:
        errors = counts[0] + counts[1] + counts[2]
        log = jnp.clip(_scores.to_logs(belief.top) / jnp.maximum(errors, 1), -16, 16)
        scores, top, leader = self._weigh(belief, counts, frame, log)
        leader = jnp.where(errors > 0, leader, belief.leader)
        return EagerBelief(belief.points, scores, top, leader, belief.log_scale + errors * log)

    @one_kernel
    def _weigh(self, belief: EagerBelief, counts: Array, frame: Array, log: Array) -> tuple:
        slopes, logs = materialise(_cloud.frame_slopes(frame)), jnp.full(3, log)
        scores = _scores.weigh(belief.scores, belief.points, slopes, counts, logs, few=True)
        return scores, largest(scores), 0

    def estimate(self, belief: EagerBelief) -> Estimate:
        weights, mass = self._weights(belief)
        mean = _cloud.weighted_mean(self._points(belief), weights) / mass
        evidence = belief.log_scale + _scores.to_logs(jnp.floor(belief.top))
        mean = to_matrix(jnp.where(belief.leader < 0, 0, mean))
        return Estimate(mean, None, None, evidence + jnp.log(mass / self.points))

    def sample(self, belief: EagerBelief, key: Array, temperature: Array) -> Array:
        weights, mass = self._weights(belief)
        return _cloud.tempered_draw(self._points(belief), weights, key, temperature, mass)

    def _points(self, belief: EagerBelief) -> Columns:
        return belief.points

    def _weights(self, belief: EagerBelief) -> tuple[Array, Array]:
        weights = stored(_scores.to_weights(belief.scores - jnp.floor(belief.top)))
        return weights, total(weights)


@dataclass(frozen=True)
class FixedShapeGrid(EagerBlochGrid):
    """For many lanes: whatever the errors, one pass updates the scores and one finds the leader.

    Attributes:
        shared: Points that all lanes read, in place of those in each belief.
    """

    shared: Columns = field(default=(), compare=False)

    def draw(self, key: Array) -> Columns:
        return () if self.shared else super().draw(key)

    def _weigh(self, belief: EagerBelief, counts: Array, frame: Array, log: Array) -> tuple:
        logs = _cloud.log_likelihood(self._points(belief), counts, frame) - counts.sum() * log
        scores = materialise(_scores.times_exp(belief.scores, logs))
        return scores, *max_and_place(scores)

    def estimate(self, belief: EagerBelief) -> Estimate:
        mode = _cloud.pick_points(self._points(belief), belief.leader)
        return (
            super().estimate(belief)._replace(mode=to_matrix(jnp.where(belief.leader < 0, 0, mode)))
        )

    def _points(self, belief: EagerBelief) -> Columns:
        return self.shared or belief.points
