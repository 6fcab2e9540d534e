"""The exact weight of the lightest logical error of one type."""

import math

import numpy as np

from jaxqec.codes._binary import independent_rows, kernel, multiply, pack, sums_by_weight
from jaxqec.codes._graphs import check_graph, shortest_logical

# Words that one search may hold. Sorting this many takes a few seconds.
SEARCH_BUDGET = 12_000_000


def lightest_logical(
    checks: np.ndarray, logicals: np.ndarray, budget: int = SEARCH_BUDGET
) -> tuple[int, bool]:
    """Return the least weight of an error that `checks` miss and `logicals` notice.

    The second value is false if the search ran out of budget; the first is then a lower bound.
    """
    if (graph := check_graph(checks, logicals)) is not None:
        return shortest_logical(graph), True
    checks = checks[independent_rows(checks)]
    qubits = checks.shape[1]
    words = -(-qubits // 64) + -(-len(logicals) // 64)
    if 2 ** (qubits - len(checks)) * words <= budget:
        return _by_listing_codewords(checks, logicals), True
    return _by_meeting_in_the_middle(checks, logicals, budget)


def _by_listing_codewords(checks: np.ndarray, logicals: np.ndarray) -> int:
    basis = kernel(checks)
    supports, flips = pack(basis), pack(multiply(basis, logicals))
    span = np.zeros((1, supports.shape[1] + flips.shape[1]), np.uint64)
    for row in np.hstack([supports, flips]):
        span = np.concatenate([span, span ^ row])
    support, flip = np.hsplit(span, [supports.shape[1]])
    return int(np.bitwise_count(support[flip.any(axis=1)]).sum(axis=1).min())


def _by_meeting_in_the_middle(
    checks: np.ndarray, logicals: np.ndarray, budget: int
) -> tuple[int, bool]:
    """A logical error is two half errors with one syndrome and different logical effects."""
    syndromes, flips = pack(checks.T), pack(logicals.T)
    terms, split = np.hstack([syndromes, flips]), syndromes.shape[1]
    levels = sums_by_weight(terms)
    lighter, half = next(levels), 1
    while math.comb(len(terms), half) * terms.shape[1] <= budget:
        level = next(levels)
        both = np.concatenate([lighter, level])
        order = np.lexsort(both[:, :split].T)  # Stable: lighter errors come first.
        both = both[order]
        opens = np.r_[True, (both[1:, :split] != both[:-1, :split]).any(axis=1)]
        first = np.maximum.accumulate(np.where(opens, np.arange(len(both)), 0))
        clash = (both[:, split:] != both[first, split:]).any(axis=1)
        if clash.any():
            return 2 * half - int((order[first[clash]] < len(lighter)).any()), True
        lighter, half = level, half + 1
    return 2 * half - 1, False
