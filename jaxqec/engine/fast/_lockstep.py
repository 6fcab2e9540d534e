"""An accelerator's lanes for the grid: every step is the same fixed program."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._xla import choose, first_true, running_sum, tuned
from jaxqec.engine._trials import TrialSeeds
from jaxqec.engine.fast._grid_loops import GridLoop
from jaxqec.engine.loops import IDLE, Lanes, LaneState, repeated, with_status

# A grid takes the memory of five lanes. With more to share it, more wait for its longest trial.
_LANES_PER_GRID = 16
_GRIDS_PER_DRAW = 64  # Each step draws one grid in this many, whether or not it is needed.


class Grids(NamedTuple):
    """For each row of lanes: its group's points, and the part of the queue that is left to it."""

    points: Any
    first: Array
    end: Array


def _with_points(state: Any, points: Any) -> Any:
    return state._replace(belief=state.belief._replace(points=points))


def _on_only_row(function: Callable) -> Callable:
    """Do `vmap` without an axis of one inside, which would split a GPU's pass in two."""
    return lambda *rows: jax.tree.map(
        lambda x: x[None], function(*jax.tree.map(lambda x: x[0], rows))
    )


@dataclass(frozen=True)
class Lockstep(Lanes):
    """Each row of lanes holds one group's grid, and takes the next group when its trials are over.

    A lane whose trial has ended starts the next in the same pass that steps the others. `started`
    counts groups.
    """

    loop: GridLoop
    width: int | None = _LANES_PER_GRID  # None if all the lanes share one grid.

    @property
    def shape(self) -> tuple[int, ...]:
        width = min(self.width or self.count, self.count)
        return self.count // width, width

    def order(self, trials: TrialSeeds) -> np.ndarray:
        return np.lexsort((-trials.threshold, *trials.group_key.T))

    def _laid_out(self, state: Any, outcome: Any) -> LaneState:
        lanes = super()._laid_out(_with_points(state, ()), outcome)
        grids = Grids(state.belief.points, lanes.started, lanes.started)
        return lanes._replace(grids=repeated(grids, self.shape[0]))

    def advance(
        self, lane_state: LaneState, params: Any, queue: TrialSeeds, size: Array, steps_left: Array
    ) -> LaneState:
        loop, keys = self.loop, queue.group_key
        is_first = jnp.append(True, (keys[1:] != keys[:-1]).any(1))
        edges = jnp.nonzero(is_first, size=self.capacity + 1, fill_value=self.capacity)[0]
        edges = jnp.minimum(edges, size).astype(jnp.int32)

        def one_lane(
            points: Any, state: Any, needed: Array, trial: TrialSeeds, starting: Array
        ) -> Any:
            outcome = loop.outcome(params, _with_points(state, points))
            fresh = with_status(loop.start_on(params, points, trial), starting)
            state = choose(needed, _with_points(fresh, ()), state)
            return _with_points(loop.step(params, _with_points(state, points)), ()), outcome

        each_row = jax.vmap if self.shape[0] > 1 else _on_only_row
        every_lane = each_row(jax.vmap(tuned(one_lane), (None, 0, 0, 0, 0)))

        def step(carry: tuple[LaneState, Array]) -> tuple[LaneState, Array]:
            now = self._with_new_groups(carry[0], params, keys, edges)
            points, first, end = now.grids
            by_row = now._replace(started=first[:, None])
            after = self.turn_over(
                by_row, queue, end[:, None], functools.partial(every_lane, points)
            )
            grids = Grids(points, after.started[:, 0], end)
            return after._replace(started=now.started, grids=grids), carry[1] - 1

        return self.until_done(step, lane_state, size, steps_left)

    def _with_new_groups(self, now: LaneState, params: Any, keys: Array, edges: Array) -> LaneState:
        """Give the next groups, which lie between `edges`, to free rows from the first on."""
        rows, grids = self.shape[0], now.grids
        is_free = (grids.first == grids.end) & (now.states.tally.status == IDLE).all(1)
        count = -(-rows // _GRIDS_PER_DRAW)
        start = jnp.minimum(first_true(is_free), rows - count)
        is_free, old = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, count), (is_free, grids)
        )
        groups = now.started + running_sum(is_free.astype(jnp.int32)) - 1
        first, end = (edges.at[x].get(mode="clip") for x in (groups, groups + 1))
        takes = is_free & (first < end)
        drawn = jax.vmap(tuned(functools.partial(self.loop.draw_points, params)))(
            keys.at[first].get(mode="clip")
        )
        new = jax.vmap(choose)(takes, Grids(drawn, first, end), old)
        return now._replace(
            started=now.started + takes.sum(dtype=jnp.int32),
            grids=jax.tree.map(
                lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, start, 0), grids, new
            ),
        )
