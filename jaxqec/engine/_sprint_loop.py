"""The paper's filter and policy at speed: a whole run of errors in one frame at each step.

It makes the decisions of `CycleLoop` with `BlochGrid`, from the same random draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec._support.batching import rarely
from jaxqec._support.compiling import one_kernel
from jaxqec._support.draws import as_key
from jaxqec._support.kernels import running_sum
from jaxqec.engine import _tally
from jaxqec.engine._cycle_loop import CycleParams
from jaxqec.engine._loop import frobenius_error
from jaxqec.engine._tally import Outcome, Tally
from jaxqec.engine._trials import Trial
from jaxqec.engine._weights import WeightSampler, unpack
from jaxqec.filters import _lazy_grid
from jaxqec.filters._cloud import frame_slopes
from jaxqec.geometry._coordinates import to_matrix
from jaxqec.geometry._frames import eigenframe, pauli_shares
from jaxqec.noise._interface import Noise
from jaxqec.steering._tilt import tilt

ERRORS_PER_STEP = 32


class SprintState(NamedTuple):
    tally: Tally
    truth: Array
    grid: _lazy_grid.LazyGrid
    group_key: Array


@dataclass(frozen=True)
class SprintLoop:
    """Draws errors as if the frame were to stay, and keeps those up to where it changes."""

    sampler: WeightSampler
    noise: Noise
    points: int

    def start(self, params: CycleParams, trial: Trial, previous: SprintState | None) -> SprintState:
        tally = Tally.start(trial.key, trial.threshold)
        truth = self.noise.matrix(self.noise.init(tally.subkey(_tally.START), self.sampler.code.n))

        def draw(_: object, group_key: Array) -> _lazy_grid.Columns:
            return _lazy_grid.draw_points(as_key(group_key), self.points)

        if previous is None:
            points = draw(None, trial.group_key)
        else:
            is_new = (previous.group_key != trial.group_key).any()
            points = rarely(is_new, draw, previous.grid.points, trial.group_key)
        return SprintState(tally, truth, _lazy_grid.init(points, self.points), trial.group_key)

    @one_kernel
    def _draw(self, params: CycleParams, state: SprintState) -> tuple[Array, ...]:
        leader = to_matrix(_lazy_grid.leader(state.grid))
        frame = eigenframe(leader)
        if params.balance is not None:
            frame = tilt(frame, leader, params.balance)
        ahead = jnp.arange(ERRORS_PER_STEP, dtype=jnp.uint32)
        gap_words, error_words = state.tally.words(_tally.CYCLE, ahead)
        shares = pauli_shares(state.truth, frame)
        packed, hazard = self.sampler.draw(params.law, shares, error_words)
        gaps = _tally.geometric(gap_words, params.timing.log_quiet)
        return frame_slopes(frame), unpack(running_sum(packed)), gaps, hazard

    def step(self, params: CycleParams, state: SprintState) -> SprintState:
        slopes, seen, gaps, hazard = self._draw(params, state)
        outlook = _lazy_grid.look_ahead(state.grid, slopes, seen)
        spend = one_kernel(_tally.spend_many)
        tally = spend(state.tally, params.timing, gaps, hazard, outlook.steady)
        alive = tally.status == _tally.RUNNING
        grid = _lazy_grid.absorb(state.grid, self.points, slopes, seen, outlook, alive)
        return state._replace(tally=tally, grid=grid)

    @one_kernel
    def outcome(self, params: CycleParams, state: SprintState) -> Outcome:
        estimate = to_matrix(_lazy_grid.leader(state.grid))
        return state.tally.outcome(frobenius_error(estimate, state.truth))
