"""The paper's grid at speed. These make `CycleLoop`'s decisions, from the same random draws."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxqec._xla import materialise, one_kernel, running_sum
from jaxqec.engine._problem import Problem
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._costs import SECONDS_PER_ERROR, SECONDS_PER_SCORE, errors_per_trial
from jaxqec.engine.loops._cycle import CycleLoop, CycleState
from jaxqec.engine.loops._interface import Plan
from jaxqec.engine.loops._params import CycleParams
from jaxqec.engine.loops._weights import WeightSampler, unpack
from jaxqec.filters import BlochGrid, frame_slopes
from jaxqec.filters.grid import EagerBlochGrid, FixedShapeGrid, LazyBlochGrid, absorb, look_ahead
from jaxqec.geometry import pauli_shares
from jaxqec.steering import MostProbable

ERRORS_PER_STEP = 32
_CATCH_UPS = 20  # Of a lazy grid in a trial, roughly.


def with_fast_grids(problem: Problem, plan: Plan) -> Plan | None:
    """Put the grid's fast forms in its place: one for many lanes, and one for a CPU core."""
    loop, grid = plan.loop, problem.estimator
    assert isinstance(loop, CycleLoop)
    if not (problem.steers_by_built_in_parts and isinstance(grid, BlochGrid) and not grid.prior):
        return None
    if loop.per_qubit and type(loop) is not CycleLoop:  # That steps all the filters at once.
        return None
    leads, errors = isinstance(loop.policy, MostProbable), errors_per_trial(problem)
    catch_ups = _CATCH_UPS * (problem.code.n if loop.per_qubit else 1) if leads else errors
    scores = min(errors, catch_ups) * grid.points
    return plan._replace(
        loop=replace(loop, estimator=FixedShapeGrid(grid.points, leads)),
        compact=replace(loop, estimator=(LazyBlochGrid if leads else EagerBlochGrid)(grid.points)),
        lockstep=True,
        seconds_per_trial=errors * SECONDS_PER_ERROR + scores * SECONDS_PER_SCORE,
    )


@dataclass(frozen=True)
class LazyGridLoop(CycleLoop):
    """Draws errors as if the frame were to stay, and keeps those up to where it changes."""

    sampler: WeightSampler
    estimator: LazyBlochGrid

    @classmethod
    def speed_up(cls, problem: Problem, plan: Plan) -> Plan | None:
        loop = plan.compact
        if type(loop) is not CycleLoop or not isinstance(sampler := loop.sampler, WeightSampler):
            return None
        fits = problem.is_still and sampler.most_at_once() >= ERRORS_PER_STEP
        is_lazy = isinstance(loop.estimator, LazyBlochGrid)
        return plan._replace(compact=cls(**vars(loop))) if fits and is_lazy else None

    def _draw_ahead(self, params: CycleParams, state: CycleState) -> tuple[Array, ...]:
        frame = self._pick(params, state.belief, None, state.tally.subkey(_tally.POLICY))
        ahead = jnp.arange(ERRORS_PER_STEP, dtype=jnp.uint32)
        gap_words, error_words = state.tally.words(_tally.CYCLE, ahead)
        shares = pauli_shares(materialise(self.noise.matrix(state.truth)), frame)
        packed, hazard = self.sampler.draw(params.law, shares, error_words)
        gaps = _tally.geometric(gap_words, params.timing.log_quiet)
        return materialise((frame_slopes(frame), unpack(running_sum(packed)), gaps, hazard))

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        slopes, seen, gaps, hazard = self._draw_ahead(params, state)
        outlook = look_ahead(state.belief, slopes, seen)
        tally = one_kernel(_tally.spend_many)(
            state.tally, params.timing, gaps, hazard, outlook.steady
        )
        alive = tally.status == _tally.RUNNING
        grid = absorb(state.belief, self.estimator.points, slopes, seen, outlook, alive)
        return state._replace(tally=tally, belief=grid)
