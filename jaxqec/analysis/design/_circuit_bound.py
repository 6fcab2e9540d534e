"""An estimate of some circuits' failure rate, as a function of their waits' frames.

It sums, over the logical errors, the product of their parts' weights, as `log_p_fail_bound` does.
A *part* is what one type of check sees of an error: for matching, an edge.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.analysis.design._circuit_turns import AXES, Turns
from jaxqec.analysis.exact import Listed, Walks, most_listed
from jaxqec.circuits import Passes, components, in_halves, membership, whole
from jaxqec.codes import check_graph, light_logicals

_MOST_LISTED_PARTS, _MOST_ENTRIES = 5000, 4e8


class Terms(NamedTuple):
    """Each part's probability is its `fixed` one, plus an entry's for each group that feeds it.

    The first axis of the probabilities is for errors of one part, and of several.
    """

    fixed: Any  # (2, parts).
    parts: Any  # Of each entry.
    groups: Any
    chances: Any  # (2, entries, frames).


class Block(NamedTuple):
    """Logical errors that have the same shape in several places, such as in each round."""

    logicals: Walks | Listed
    parts: Any  # (places, the columns of `logicals`).


def log_estimate(blocks: Sequence[Block], log_weights: Array) -> Array:
    """Return it for each column of the parts' log-weights, shape (parts, batch)."""
    sums = []
    for logicals, parts in blocks:
        own = log_weights[parts.T].reshape(parts.shape[1], -1)
        sums.append(logicals.log_sum(own, jnp.zeros((), own.dtype)).reshape(len(parts), -1))
    return jax.nn.logsumexp(jnp.concatenate(sums), 0)


def terms_of(turns: Turns) -> tuple[Terms, list[Block], list[tuple]]:
    """Return the terms, the blocks, and each block's checks and observables."""
    fixed: Any = defaultdict(lambda: np.zeros(2))
    entries: Any = defaultdict(lambda: np.zeros((2, len(AXES))))
    numbers: dict[tuple, int] = {}
    alike: dict[tuple, tuple] = {}
    cost = 2 * turns.turn_error / 3 * (np.arange(len(AXES)) > 0)
    for index, (circuit, groups) in enumerate(zip(turns.circuits, turns.groups, strict=True)):
        passes, is_graph = _decomposed(circuit.passes)
        first, long = len(numbers), set()
        has_long = any(x.is_long for x in circuit.waits)
        for wait, rates, errors in zip(*passes[:3], strict=True):
            for axis, part in ((axis, x) for axis, error in enumerate(errors) for x in error):
                number = numbers.setdefault((index, part), len(numbers))
                is_shared = int(len(errors[axis]) > 1)
                if groups[wait] < 0:
                    fixed[number][is_shared] += rates[axis]
                else:
                    entries[number, groups[wait]][is_shared] += rates[AXES[:, axis]] + cost
                if circuit.waits[wait].is_long or not has_long:
                    long.add(number)
        for error, attenuation in passes.others.items():
            for part in error:
                number = numbers.setdefault((index, part), len(numbers))
                fixed[number][int(len(error) > 1)] += attenuation / 2
        chosen = np.arange(first, len(numbers)) if is_graph else np.array(sorted(long), int)
        symptoms = [part for _, part in numbers]
        for columns, *half in _connected([symptoms[x] for x in chosen]):
            key = (is_graph, half[0].shape, *(np.packbits(x).tobytes() for x in half))
            alike.setdefault(key, (is_graph, half, []))[2].append(chosen[columns])
    found = [
        (Block(logicals, np.array(places)), tuple(half))
        for is_graph, half, places in alike.values()
        if entries and (logicals := _logicals(is_graph, *half))
    ]
    parts, groups = np.array(list(entries), int).reshape(-1, 2).T
    chances = np.reshape(list(entries.values()), (-1, 2, len(AXES))).swapaxes(0, 1)
    terms = Terms(np.transpose([fixed[x] for x in range(len(numbers))]), parts, groups, chances)
    return terms, [x for x, _ in found], [x for _, x in found]


def _decomposed(passes: Passes) -> tuple[Passes, bool]:
    """Return the errors in edges, or else in halves if there are any; and whether in edges."""
    every = {*passes.others, *(x for errors in passes.errors for x in errors if x)}
    if all(len(fired) <= 2 for error in every for fired, _ in error):
        return passes, True
    halves = in_halves(map(whole, every)) or {}
    parts = {x: halves.get(whole(x), (whole(x),)) for x in every} | {(): ()}
    others: dict[tuple, float] = defaultdict(float)
    for error, attenuation in passes.others.items():
        others[parts[error]] += attenuation
    errors = [[parts[x] for x in each] for each in passes.errors]
    return passes._replace(errors=errors, others=others), False


def _connected(parts: list[tuple]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the columns, checks and observables of each group that can make a logical error."""
    widths = [1 + max((x for part in parts for x in part[side]), default=0) for side in (0, 1)]
    flips, effects = (
        membership([x[side] for x in parts], widths[side]).T.astype(np.uint8) for side in (0, 1)
    )
    for columns in components(flips) if parts else []:
        own = [x[:, columns].tocsr() for x in (flips, effects)]
        checks, observables = (x[np.diff(x.indptr) > 0] for x in own)
        if checks.shape[0] * len(columns) > _MOST_ENTRIES:
            raise ValueError(
                f"a design is limited to {_MOST_ENTRIES:,.0f} detectors times errors, but a "
                f"circuit has {checks.shape[0]:,} times {len(columns):,}; use a REPEAT block"
            )
        if observables.nnz:
            yield columns, checks.toarray(), observables.toarray()


def _logicals(is_graph: bool, checks: np.ndarray, observables: np.ndarray) -> Walks | Listed | None:
    if is_graph and (graph := check_graph(checks, observables)):
        return Walks.of(graph) if graph.effects.any() else None
    if (size := checks.shape[1]) > _MOST_LISTED_PARTS:
        raise ValueError(
            f"where matching does not apply, a design is limited to {_MOST_LISTED_PARTS:,} idle "
            f"errors that share detectors, but a circuit has {size:,}"
        )
    errors = light_logicals(checks, observables, count=most_listed(size))
    return Listed(errors) if len(errors) else None
