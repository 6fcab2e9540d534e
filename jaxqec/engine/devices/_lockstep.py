"""An accelerator's lanes, on one shared grid: every step is the same fixed program."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxqec._xla import choose
from jaxqec.engine._trials import Trial
from jaxqec.engine.devices._lanes import Lanes, LaneState, with_status
from jaxqec.engine.loops import CycleLoop, Loop


@dataclass(frozen=True)
class Lockstep(Lanes):
    """A lane whose trial has ended starts the next in the same pass that steps the others."""

    loop: CycleLoop

    def loop_for(self, group_key: Array) -> Loop:
        return self.loop.on_shared_grid(group_key)

    def advance(
        self, lane_state: LaneState, params: Any, queue: Trial, size: Array, steps_left: Array
    ) -> LaneState:
        loop = self.loop_for(queue.group_key[0])

        def one_lane(state: Any, needed: Array, trial: Trial, starting: Array) -> tuple:
            outcome = loop.outcome(params, state)
            fresh = with_status(loop.start(params, trial, None), starting)
            return loop.step(params, choose(needed, fresh, state)), outcome

        def step(carry: tuple[LaneState, Array]) -> tuple[LaneState, Array]:
            return self.turn_over(carry[0], queue, size, one_lane), carry[1] - 1

        return self.until_done(step, lane_state, size, steps_left)
