"""Lanes: a fixed number of trials running, each replaced from a queue when it ends."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._xla import apply_if
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops import IDLE, RUNNING, Loop, Outcome

_LANES_PER_REFILL = 16  # Stepping pauses for a refill once one lane in this many has ended.


class LaneState(NamedTuple):
    states: Any
    places: Array  # Each lane's place in the queue.
    started: Any
    finished: Any
    outcomes: Outcome  # By place in the queue.


@functools.partial(jax.jit, static_argnums=0)  # For its cache; it is never compiled.
def _trace_shapes(lanes: "Lanes", params: Any) -> tuple[Any, Outcome]:
    key = jnp.zeros(2, np.uint32)
    loop = lanes.loop_for(key)
    state = loop.start(params, Trial(key, key, np.zeros((), jnp.result_type(float))), None)
    return state, loop.outcome(params, state)


def with_status(state: Any, starting: Array) -> Any:
    """Return a trial's first state: running if it is `starting`, and else idle."""
    status = jnp.where(starting, RUNNING, IDLE).astype(jnp.int32)
    return state._replace(tally=state.tally._replace(status=status))


@dataclass(frozen=True)
class Lanes:
    """One compiled program. A single lane runs without `vmap`, so its branches are real."""

    loop: Loop
    count: int
    capacity: int

    effort: ClassVar[int] = 3  # The compiler's.

    def _each(self, function: Callable) -> Callable:
        return jax.vmap(function) if self.count > 1 else function

    def loop_for(self, group_key: Array) -> Loop:
        """Return the loop for a queue whose first trial is of this group."""
        return self.loop

    def state_shapes(self, params: Any) -> LaneState:
        """Return the shapes of a `LaneState`. Filled with zeros, it has every lane idle."""
        state, outcome = _trace_shapes.eval_shape(replace(self, count=1, capacity=1), params)
        integer = jax.ShapeDtypeStruct((), np.int32)

        def repeated(tree: Any, *shape: int) -> Any:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(shape + x.shape, x.dtype), tree)

        states, places = repeated((state, integer), *([self.count] if self.count > 1 else []))
        return LaneState(states, places, integer, integer, repeated(outcome, self.capacity))  # type: ignore[arg-type]

    def advance(
        self, lane_state: LaneState, params: Any, queue: Trial, size: Array, steps_left: Array
    ) -> LaneState:
        """Work on the first `size` trials of `queue` for at most `steps_left` steps."""
        step = self._each(lambda state: self.loop.step(params, state))

        def restart(carry: tuple, params: Any, trial: Trial, starting: Array) -> tuple:
            state = with_status(self.loop.start(params, trial, carry[0]), starting)
            return state, self.loop.outcome(params, carry[0])

        def refill(state: Any, needed: Array, trial: Trial, starting: Array) -> tuple:
            blank = jax.tree.map(lambda x: jnp.zeros((), x.dtype), lane_state.outcomes)
            return apply_if(needed, restart, (state, blank), params, trial, starting)

        def refill_and_step(carry: tuple[LaneState, Array]) -> tuple[LaneState, Array]:
            lane_state = self.turn_over(carry[0], queue, size, refill)
            running = (lane_state.states.tally.status == RUNNING).sum()
            pause = running - max(1, self.count // _LANES_PER_REFILL)
            pause = jnp.where(lane_state.started < size, jnp.maximum(pause, 0), 0)
            states, steps_left = jax.lax.while_loop(
                lambda now: (now[1] > 0) & ((now[0].tally.status == RUNNING).sum() > pause),
                lambda now: (step(now[0]), now[1] - 1),
                (lane_state.states, carry[1]),
            )
            return lane_state._replace(states=states), steps_left

        return self.until_done(refill_and_step, lane_state, size, steps_left)

    @staticmethod
    def until_done(
        work: Callable, lane_state: LaneState, size: Array, steps_left: Array
    ) -> LaneState:
        """Repeat `work((lane_state, steps_left))` while there are both trials and steps left."""

        def has_work(carry: tuple[LaneState, Array]) -> Array:
            return (carry[1] > 0) & (carry[0].finished < size)

        return jax.lax.while_loop(has_work, work, (lane_state, steps_left))[0]

    def turn_over(
        self, lane_state: LaneState, queue: Trial, size: Array, one_lane: Callable
    ) -> LaneState:
        """Record the trials that have ended, and give their lanes the next ones.

        `one_lane(state, needed, trial, starting)` returns a lane's next state, and its outcome.
        """
        status = lane_state.states.tally.status
        ended, free = status > RUNNING, status != RUNNING
        places = lane_state.started + jnp.cumsum(free, dtype=jnp.int32).reshape(free.shape) - 1
        starting = free & (places < size)
        trials = jax.tree.map(lambda field: field.at[places].get(mode="clip"), queue)
        states, outcomes = self._each(one_lane)(
            lane_state.states, ended | starting, trials, starting
        )
        slots = jnp.where(ended, lane_state.places, self.capacity)
        return LaneState(
            states,
            jnp.where(starting, places, lane_state.places),
            lane_state.started + starting.sum(dtype=jnp.int32),
            lane_state.finished + ended.sum(dtype=jnp.int32),
            jax.tree.map(
                lambda a, b: a.at[slots].set(b, mode="drop"), lane_state.outcomes, outcomes
            ),
        )
