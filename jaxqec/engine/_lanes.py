"""Lanes: a fixed number of trials in flight, each replaced from a queue when it ends."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._support.batching import rarely
from jaxqec.engine._loop import Loop
from jaxqec.engine._tally import IDLE, RUNNING, Outcome
from jaxqec.engine._trials import Trial

_LANES_PER_REFILL = 16  # Stepping pauses for a refill once one lane in this many has ended.


class Flight(NamedTuple):
    states: Any
    places: Array  # Each lane's place in the queue.
    started: Array
    finished: Array
    outcomes: Outcome  # By place in the queue.


@functools.partial(jax.jit, static_argnums=0)  # For its cache; it is never compiled.
def _trace_shapes(loop: Loop, params: Any) -> tuple[Any, Outcome]:
    key = np.zeros(2, np.uint32)
    state = loop.start(params, Trial(key, key, np.zeros((), jnp.result_type(float))), None)
    return state, loop.outcome(params, state)


@dataclass(frozen=True)
class Lanes:
    """One compiled program. A single lane runs without `vmap`, so its branches are real."""

    loop: Loop
    count: int
    capacity: int

    def _each(self, function: Callable) -> Callable:
        return jax.vmap(function) if self.count > 1 else function

    def grounded(self, params: Any) -> Flight:
        """Return the shapes of a flight. Filled with zeros, it has every lane idle."""
        state, outcome = _trace_shapes.eval_shape(self.loop, params)
        integer = jax.ShapeDtypeStruct((), np.int32)

        def repeated(tree: Any, *shape: int) -> Any:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(shape + x.shape, x.dtype), tree)

        states, places = repeated((state, integer), *([self.count] if self.count > 1 else []))
        return Flight(states, places, integer, integer, repeated(outcome, self.capacity))  # type: ignore[arg-type]

    def advance(
        self, flight: Flight, params: Any, queue: Trial, size: Array, fuel: Array
    ) -> Flight:
        """Work on the first `size` trials of `queue` for at most `fuel` steps."""
        step = self._each(lambda state: self.loop.step(params, state))

        def refill_and_step(carry: tuple[Flight, Array]) -> tuple[Flight, Array]:
            flight = self._refill(carry[0], params, queue, size)
            running = (flight.states.tally.status == RUNNING).sum()
            pause = running - max(1, self.count // _LANES_PER_REFILL)
            pause = jnp.where(flight.started < size, jnp.maximum(pause, 0), 0)
            states, fuel = jax.lax.while_loop(
                lambda now: (now[1] > 0) & ((now[0].tally.status == RUNNING).sum() > pause),
                lambda now: (step(now[0]), now[1] - 1),
                (flight.states, carry[1]),
            )
            return flight._replace(states=states), fuel

        def has_work(carry: tuple[Flight, Array]) -> Array:
            return (carry[1] > 0) & (carry[0].finished < size)

        return jax.lax.while_loop(has_work, refill_and_step, (flight, fuel))[0]

    def _refill(self, flight: Flight, params: Any, queue: Trial, size: Array) -> Flight:
        """Record the trials that have ended, and start the next ones in their lanes."""
        status = flight.states.tally.status
        ended, free = status > RUNNING, status != RUNNING
        places = flight.started + jnp.cumsum(free, dtype=jnp.int32).reshape(free.shape) - 1
        starting = free & (places < size)
        trials = jax.tree.map(lambda field: field.at[places].get(mode="clip"), queue)

        def turn_over(carry: tuple, params: Any, trial: Trial, starting: Array) -> tuple:
            state = self.loop.start(params, trial, carry[0])
            tally = state.tally._replace(
                status=jnp.where(starting, RUNNING, IDLE).astype(jnp.int32)
            )
            return state._replace(tally=tally), self.loop.outcome(params, carry[0])

        def one_lane(state: Any, needed: Array, trial: Trial, starting: Array) -> tuple:
            blank = jax.tree.map(lambda x: jnp.zeros((), x.dtype), flight.outcomes)
            return rarely(needed, turn_over, (state, blank), params, trial, starting)

        states, outcomes = self._each(one_lane)(flight.states, ended | starting, trials, starting)
        slots = jnp.where(ended, flight.places, self.capacity)
        return Flight(
            states,
            jnp.where(starting, places, flight.places),
            flight.started + starting.sum(dtype=jnp.int32),
            flight.finished + ended.sum(dtype=jnp.int32),
            jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), flight.outcomes, outcomes),
        )
