"""The leader of `BlochGrid` after every error, without weighing every point at every error.

A few points are awake, and are scored as errors come. The rest sleep, while a ledger counts
the errors seen in each frame. Counts n in one frame can give no hypothesis more than
Σ n_a log(n_a / Σn), so the ledger bounds every sleeper's score. Only when that bound reaches
the leader do the sleepers catch up, and the best of them wake. No point is ever dropped.

Scores are log-likelihoods less that of whichever point led at the time, so they stay small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._xla import (
    apply_if,
    arg_max,
    entries,
    first_true,
    materialise,
    one_kernel,
    positive_log,
)
from jaxqec.engine.fast._scores import Columns, equal_scores, log_share, to_logs, weigh
from jaxqec.engine.fast._shortlist import best_and_cut, places, shortlist

LEDGER_FRAMES = 16
STRIDE = 8  # Errors that one look ahead covers.
_LEAST_SLACK = 0.5  # In nats. With less, the next error would wake the sleepers anyway.
_UNUSED = -2  # The owner of an empty ledger entry. The first leader, I/3, is −1.


class Ledger(NamedTuple):
    """The errors since the sleepers caught up, with one entry for each point that has led."""

    owners: Array
    slopes: Array
    leader_logs: Array
    counts: Array


class Awake(NamedTuple):
    indices: Array
    points: Columns
    scores: Array
    leader: Array


class LazyGrid(NamedTuple):
    points: Columns
    scores: Array  # As of the last catch-up.
    ceiling: Array  # The best of those among the sleepers.
    awake: Awake
    ledger: Ledger


class Outlook(NamedTuple):
    """What a run of errors in the leader's frame would do."""

    steady: Array  # How many of them may be seen before the frame must be picked anew.
    entry: Array  # The leader's place in the ledger.
    lead: Array  # Its score.
    leader_logs: Array
    bound: Array  # On every sleeper's score, after each error.
    advantage: Columns  # What each awake point gains on the leader, for one error of each type.


def _empty_ledger() -> Ledger:
    per_axis = jnp.zeros((LEDGER_FRAMES, 3))
    owners = jnp.full(LEDGER_FRAMES, _UNUSED, jnp.int32)
    return Ledger(owners, jnp.zeros((LEDGER_FRAMES, 3, 5)), per_axis, per_axis)


def start_grid(points: Columns, count: int) -> LazyGrid:
    """Return the belief before any error, led by I/3. The first error wakes the grid."""
    zeros = jnp.zeros(places(count))
    awake = Awake(jnp.full(len(zeros), -1, jnp.int32), (zeros,) * 5, zeros, jnp.int32(0))
    return LazyGrid(
        points, equal_scores(len(points[0]), count), jnp.ones(()), awake, _empty_ledger()
    )


def leading_point(grid: LazyGrid) -> Array:
    """Return the coordinates of the most probable point."""
    return jnp.stack([column[grid.awake.leader] for column in grid.awake.points])


def _best_gain(counts: list[Array], leader_logs: list[Array]) -> Array:
    """Return the most that any hypothesis could gain on the leader from counts in one frame."""
    total = jnp.maximum(counts[0] + counts[1] + counts[2], 1)
    x, y, z = (
        n * (positive_log(jnp.maximum(n, 1) / total) - log)
        for n, log in zip(counts, leader_logs, strict=True)
    )
    return x + y + z


def _bound_sleepers(grid: LazyGrid, logs: Columns, seen: Array) -> Outlook:
    """Return the outlook if only the sleepers could take the lead."""
    awake, ledger = grid.awake, grid.ledger
    leader_logs = materialise(jnp.stack([log[awake.leader] for log in logs]))
    entry = first_true((ledger.owners == awake.indices[awake.leader]) | (ledger.owners == _UNUSED))
    earlier = _best_gain(list(ledger.counts.T), list(ledger.leader_logs.T))
    bound = grid.ceiling + jnp.where(jnp.arange(LEDGER_FRAMES) == entry, 0, earlier).sum()
    bound += _best_gain(list(ledger.counts[entry][:, None] + seen), list(leader_logs))
    lead = awake.scores[awake.leader]
    steady = jnp.minimum(first_true(bound >= lead) + 1, len(bound))
    return Outlook(steady, entry, lead, leader_logs, bound, ())


def _outlook(grid: LazyGrid, slopes: Array, seen: Array) -> Outlook:
    logs = materialise(tuple(log_share(row, grid.awake.points) for row in slopes))
    outlook = materialise(_bound_sleepers(grid, logs, seen))
    advantage = tuple(log - own for log, own in zip(logs, outlook.leader_logs, strict=True))
    return outlook._replace(advantage=advantage)


@one_kernel
def take(grid: LazyGrid, count: int, slopes: Array, counts: Array) -> LazyGrid:
    """Take in one cycle's `counts`, seen in the leader's frame."""
    seen = counts[:, None]
    return absorb(grid, count, slopes, seen, _outlook(grid, slopes, seen), counts.sum() > 0)


@one_kernel
def look_ahead(grid: LazyGrid, slopes: Array, seen: Array) -> Outlook:
    """Find how long the leader is sure to last.

    Args:
        grid: The belief.
        slopes: Those of the leader's frame, shape (3, 5).
        seen: The running counts of X, Y and Z over the coming errors, shape (3, errors).
    """
    awake, outlook = grid.awake, _outlook(grid, slopes, seen)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, stop = carry
        n = jax.lax.dynamic_slice_in_dim(seen, start, STRIDE, axis=1)
        scores = awake.scores[None, :]
        for a in range(3):
            scores = scores + n[a][:, None] * outlook.advantage[a][None, :]
        step = start + jnp.arange(1, STRIDE + 1, dtype=jnp.int32)[:, None]
        return start + STRIDE, jnp.where(scores > outlook.lead, jnp.minimum(step, stop), stop).min()

    start = (jnp.int32(0), outlook.steady)
    _, steady = jax.lax.while_loop(lambda carry: carry[0] + 1 < carry[1], look, start)
    return outlook._replace(steady=steady)


def _enter(
    grid: LazyGrid, slopes: Array, seen: Array, outlook: Outlook, alive: Array
) -> tuple[Array, Ledger]:
    """Return the counts of the steady errors, and the ledger with them."""
    awake, ledger = grid.awake, grid.ledger
    counts = jnp.where(alive, seen[:, outlook.steady - 1], 0)
    here = jnp.arange(LEDGER_FRAMES) == outlook.entry
    return counts, Ledger(
        jnp.where(here, awake.indices[awake.leader], ledger.owners),
        jnp.where(here[:, None, None], slopes[None], ledger.slopes),
        jnp.where(here[:, None], outlook.leader_logs[None], ledger.leader_logs),
        ledger.counts + jnp.where(here[:, None], counts[None], 0),
    )


@one_kernel
def absorb(
    grid: LazyGrid, count: int, slopes: Array, seen: Array, outlook: Outlook, alive: Array
) -> LazyGrid:
    """Take in the steady errors of `outlook`, if the trial is `alive` after them."""
    counts, ledger = materialise(_enter(grid, slopes, seen, outlook, alive))
    scores = grid.awake.scores
    for a in range(3):
        scores = scores + counts[a] * outlook.advantage[a]
    scores = materialise(scores)
    best = jnp.where(alive, arg_max(scores), grid.awake.leader)
    in_doubt = outlook.bound[outlook.steady - 1] >= scores[best]
    needed = alive & (in_doubt | (outlook.entry == LEDGER_FRAMES - 1))

    def wake(state: tuple, points: Columns) -> tuple:
        return *_catch_up(state[0], points, count, state[3]), _empty_ledger()

    state = (grid.scores, grid.ceiling, grid.awake._replace(scores=scores, leader=best), ledger)
    return LazyGrid(grid.points, *apply_if(needed, wake, state, grid.points))


def _catch_up(
    scores: Array, points: Columns, count: int, ledger: Ledger
) -> tuple[Array, Array, Awake]:
    """Add the ledger to every score; return the scores, the sleepers' ceiling, and who wakes."""
    terms = (ledger.slopes.reshape(-1, 5), ledger.counts.ravel(), ledger.leader_logs.ravel())
    scores = weigh(scores, points, *terms)
    best, cut = best_and_cut(scores, count)

    def wake(_: object, scores: Array, points: Columns, best: Array, cut: Array) -> tuple:
        indices, complete = shortlist(scores, count, best, cut)
        woken = to_logs(materialise(entries([scores], indices)[0]))
        awake = Awake(indices.astype(jnp.int32), entries(points, indices), woken, jnp.int32(0))
        return to_logs(jnp.where(complete, cut, scores[best])), awake

    def repeated(value: Array) -> Array:
        return jnp.full(places(count), materialise(value))

    lead = to_logs(scores[best])
    leader = tuple(map(repeated, entries(points, best)))
    alone = Awake(repeated(best.astype(jnp.int32)), leader, repeated(lead), jnp.int32(0))
    is_useful = lead - to_logs(cut) > _LEAST_SLACK
    return scores, *apply_if(is_useful, wake, (lead, alone), scores, points, best, cut)
