"""The paper's grid at speed. These make `CycleLoop`'s decisions, from the same random draws."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import as_key
from jaxqec._xla import apply_if, materialise, one_kernel, running_sum
from jaxqec.engine._trials import TrialSeeds
from jaxqec.engine.fast._grids import EngineGrid
from jaxqec.engine.fast._lazy_grid import absorb, look_ahead
from jaxqec.engine.loops import RUNNING, CycleLoop, CycleParams, CycleState, spend_many
from jaxqec.filters import frame_slopes
from jaxqec.geometry import pauli_shares
from jaxqec.trial import CYCLE, POLICY, WeightSampler, geometric, hazard_of, unpack

ERRORS_PER_STEP = 32


@dataclass(frozen=True)
class GridLoop(CycleLoop):
    """`CycleLoop` for a grid whose points are drawn once for a whole group of trials."""

    estimator: EngineGrid = field()

    def start(self, params: CycleParams, seeds: TrialSeeds, previous: Any) -> CycleState:
        key = seeds.group_key
        if previous is None:
            return self.start_on(params, self.draw_points(params, key), seeds)
        is_new, old = (previous.group_key != key).any(), previous.belief.points
        points = apply_if(is_new, lambda _, key: self.draw_points(params, key), old, key)
        return self.start_on(params, points, seeds)

    def draw_points(self, params: CycleParams, group_key: Array) -> Any:
        """Return a group's grid, or one for each qubit."""
        key, draw = as_key(group_key), self.estimator.draw
        each_filter = params.model.controller.each_filter
        return each_filter((lambda _: draw(key)) if self.shared_grid else draw, key)

    def start_on(self, params: CycleParams, points: Any, seeds: TrialSeeds) -> CycleState:
        """Do `start` with the group's grid at hand."""
        start = self.estimator.start
        belief = (jax.vmap(start) if params.model.controller.per_qubit else start)(points)
        return self.first_state(params, seeds, belief)


@dataclass(frozen=True)
class LazyGridLoop(GridLoop):
    """Draws errors as if the frame were to stay, and keeps those up to where it changes."""

    def _draw_ahead(self, params: CycleParams, state: CycleState) -> tuple[Array, ...]:
        model, streams = self.model(params), state.tally.streams
        sampler = model.sampler
        assert isinstance(sampler, WeightSampler)
        frame = model.controller.pick(state.belief, None, streams.key(POLICY))
        gap_words, error_words = streams.words(CYCLE, jnp.arange(ERRORS_PER_STEP, dtype=jnp.uint32))
        survivals, failure = sampler.chances(pauli_shares(model.noise.matrix(state.truth), frame))
        packed, survival = sampler.pick(survivals, error_words)
        gaps, hazard = geometric(gap_words, params.timing.log_quiet), hazard_of(failure, survival)
        return materialise((frame_slopes(frame), unpack(running_sum(packed)), gaps, hazard))

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        slopes, seen, gaps, hazard = self._draw_ahead(params, state)
        outlook = look_ahead(state.belief, slopes, seen)
        tally = one_kernel(spend_many)(state.tally, params.timing, gaps, hazard, outlook.steady)
        alive = tally.status == RUNNING
        grid = absorb(state.belief, self.estimator.points, slopes, seen, outlook, alive)
        return state._replace(tally=tally, belief=grid)
