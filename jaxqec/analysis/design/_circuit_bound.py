"""An estimate of some circuits' failure rate, as a function of their waits' frames.

It sums, over the logical errors, the product of their parts' weights, as `log_p_fail_bound` does.
A *part* is what one type of check sees of an error: for matching, an edge.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.analysis.exact import Listed, Walks, most_listed
from jaxqec.circuits import Error, components, in_halves, membership, whole
from jaxqec.codes import check_graph, light_logicals

_MOST_LISTED_PARTS, _MOST_ENTRIES = 5000, 4e8


class Terms(NamedTuple):
    """Each error's probability is a fixed one, plus that of each *entry* that feeds it."""

    errors: list[tuple[int, Error]]  # Each with the number of its circuit.
    is_long: np.ndarray  # Whether it happens in a long wait.
    fed: np.ndarray  # Each entry's error.
    groups: np.ndarray  # The waits on whose frame it depends.


class RepeatedLogicals(NamedTuple):
    """Logical errors that have the same shape in several places, such as in each round."""

    logicals: Walks | Listed
    parts: Any  # (places, the columns of `logicals`).


def log_estimate(blocks: Sequence[RepeatedLogicals], log_weights: Array) -> Array:
    """Return it for each column of the parts' log-weights, shape (parts, batch)."""
    sums = []
    for logicals, parts in blocks:
        own = log_weights[parts.T].reshape(parts.shape[1], -1)
        sums.append(logicals.log_sum(own, jnp.zeros((), own.dtype)).reshape(len(parts), -1))
    return jax.nn.logsumexp(jnp.concatenate(sums), 0)


def blocks_of(terms: Terms) -> tuple[Any, list[RepeatedLogicals], list[tuple]]:
    """Return each error's parts as a sparse row, the blocks, and their checks and observables."""
    rows: list[tuple[int, ...]] = [()] * len(terms.errors)
    numbers: dict[tuple, int] = {}
    alike: dict[tuple, tuple] = {}
    for circuit in sorted({x for x, _ in terms.errors}):
        own = {row: error for row, (x, error) in enumerate(terms.errors) if x == circuit}
        is_graph = all(len(fired) <= 2 for error in own.values() for fired, _ in error)
        halves = {} if is_graph else in_halves(map(whole, own.values())) or {}
        first = len(numbers)
        for row, error in own.items():
            parts = error if is_graph else halves.get(whole(error), (whole(error),))
            rows[row] = tuple(numbers.setdefault((circuit, x), len(numbers)) for x in parts)
        long = np.array(sorted({x for row in own if terms.is_long[row] for x in rows[row]}), int)
        chosen = np.arange(first, len(numbers)) if is_graph else long
        symptoms = [part for _, part in numbers]
        for columns, *half in _connected([symptoms[x] for x in chosen]):
            key = (is_graph, half[0].shape, *(np.packbits(x).tobytes() for x in half))
            alike.setdefault(key, (is_graph, half, []))[2].append(chosen[columns])
    found = [
        (RepeatedLogicals(logicals, np.array(places)), tuple(half))
        for is_graph, half, places in alike.values()
        if len(terms.fed) and (logicals := _logicals(is_graph, *half))
    ]
    return membership(rows, len(numbers)), [x for x, _ in found], [x for _, x in found]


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
