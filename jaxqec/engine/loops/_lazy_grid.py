"""The paper's filter and policy at speed: a whole run of errors in one frame at each step.

It makes the decisions of `CycleLoop` with `BlochGrid`, from the same random draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec._support.batching import apply_if
from jaxqec._support.compiling import one_kernel
from jaxqec._support.draws import as_key
from jaxqec._support.kernels import running_sum
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._costs import SECONDS_PER_ERROR, SECONDS_PER_POINT, errors_per_trial
from jaxqec.engine.loops._interface import Plan, frobenius_error
from jaxqec.engine.loops._params import CycleParams, cycle_params, paper_sampler, without_rates
from jaxqec.engine.loops._tally import Outcome, Tally
from jaxqec.engine.loops._weights import WeightSampler, unpack
from jaxqec.filters import (
    BlochGrid,
    Columns,
    LazyGrid,
    absorb,
    draw_points,
    frame_slopes,
    leading_point,
    look_ahead,
    start_grid,
)
from jaxqec.geometry import eigenframe, pauli_shares, to_matrix
from jaxqec.noise import Noise
from jaxqec.steering import tilt

ERRORS_PER_STEP = 32


class LazyGridState(NamedTuple):
    tally: Tally
    truth: Array
    grid: LazyGrid
    group_key: Array


@dataclass(frozen=True)
class LazyGridLoop:
    """Draws errors as if the frame were to stay, and keeps those up to where it changes."""

    sampler: WeightSampler
    noise: Noise
    points: int

    @classmethod
    def plan(cls, problem: Problem, every_error: bool) -> Plan | None:
        grid, sampler = problem.estimator, paper_sampler(problem, BlochGrid)
        if every_error or sampler is None or not isinstance(grid, BlochGrid) or grid.prior:
            return None
        if sampler.most_at_once() < ERRORS_PER_STEP:
            return None
        seconds = (
            errors_per_trial(problem) * SECONDS_PER_ERROR + 30 * grid.points * SECONDS_PER_POINT
        )
        loop = cls(sampler, without_rates(problem.noise), grid.points)
        double = problem.precision == "float64"
        # Its steps differ in length, and are vectors already.
        return Plan(loop, cycle_params(problem, sampler), double, seconds, most_cpu_lanes=1)

    def start(
        self, params: CycleParams, trial: Trial, previous: LazyGridState | None
    ) -> LazyGridState:
        tally = Tally.start(trial.key, trial.threshold)
        truth = self.noise.matrix(self.noise.init(tally.subkey(_tally.START), self.sampler.code.n))

        def draw(_: object, group_key: Array) -> Columns:
            return draw_points(as_key(group_key), self.points)

        if previous is None:
            points = draw(None, trial.group_key)
        else:
            is_new = (previous.group_key != trial.group_key).any()
            points = apply_if(is_new, draw, previous.grid.points, trial.group_key)
        return LazyGridState(tally, truth, start_grid(points, self.points), trial.group_key)

    @one_kernel
    def _draw(self, params: CycleParams, state: LazyGridState) -> tuple[Array, ...]:
        leader = to_matrix(leading_point(state.grid))
        frame = eigenframe(leader)
        if params.balance is not None:
            frame = tilt(frame, leader, params.balance)
        ahead = jnp.arange(ERRORS_PER_STEP, dtype=jnp.uint32)
        gap_words, error_words = state.tally.words(_tally.CYCLE, ahead)
        shares = pauli_shares(state.truth, frame)
        packed, hazard = self.sampler.draw(params.law, shares, error_words)
        gaps = _tally.geometric(gap_words, params.timing.log_quiet)
        return frame_slopes(frame), unpack(running_sum(packed)), gaps, hazard

    def step(self, params: CycleParams, state: LazyGridState) -> LazyGridState:
        slopes, seen, gaps, hazard = self._draw(params, state)
        outlook = look_ahead(state.grid, slopes, seen)
        spend = one_kernel(_tally.spend_many)
        tally = spend(state.tally, params.timing, gaps, hazard, outlook.steady)
        alive = tally.status == _tally.RUNNING
        grid = absorb(state.grid, self.points, slopes, seen, outlook, alive)
        return state._replace(tally=tally, grid=grid)

    @one_kernel
    def outcome(self, params: CycleParams, state: LazyGridState) -> Outcome:
        estimate = to_matrix(leading_point(state.grid))
        return state.tally.outcome(frobenius_error(estimate, state.truth))
