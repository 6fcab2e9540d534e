"""Which design is best: by the search's estimate where that is clear, and else by a few shots."""

import math
from collections.abc import Callable

import numpy as np

from jaxqec._support.pool import Pool
from jaxqec._support.progress import activity
from jaxqec.analysis.design._circuit_code import splits_badly
from jaxqec.analysis.design._circuit_search import Search
from jaxqec.analysis.design._circuit_turns import Turns
from jaxqec.analysis.design._judge import Judge, Sources
from jaxqec.analysis.sampled import Experiment, Limits
from jaxqec.decoders import Decoder, Matching
from jaxqec.geometry import AXES

_CLEAR_LEAD = 0.25  # In the log of the estimate.
_DETECTORS = 3e8  # For each candidate, of which `Judge.best` takes a quarter.
_MOST_GROUPS_BY_SHOTS, _ERROR_BY_SHOTS = 16, 0.012


def chosen_designs(
    turns: Turns,
    pool: Pool | None,
    decoder: Decoder,
    seed: int,
    progress: bool,
    propose: Callable[[np.ndarray], None],
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the best design and the better XZZX. Without a pool, no shots are taken.

    `propose` is told of each design that leads for a time, in case the run is stopped.
    """
    boards = turns.boards()
    if not len(turns.qubits):
        return turns.unturned, boards[0] if boards else None
    judge = None
    if pool is not None:
        unturned = turns.noisy(turns.unturned, True)
        cost = sum(Experiment(x, decoder).shot_cost for x in unturned)
        limits = Limits("shots", math.ceil(_DETECTORS / cost), _ERROR_BY_SHOTS)
        judge = Judge(pool, decoder, limits, seed + 1, progress)
        is_small = len(turns.qubits) <= _MOST_GROUPS_BY_SHOTS
        if is_small and isinstance(decoder, Matching) and splits_badly(turns.circuits):
            return _by_shots_alone(turns, judge, unturned, propose), None
    with activity("searching", progress):
        terms, *chances = turns.terms()
        search = Search(terms, turns.qubits).at(*chances)
        designs = np.vstack([turns.unturned, *boards, search.designs(seed)])
        logs = search.log_estimates(designs).round(6)
    if np.isnan(logs).any():
        raise FloatingPointError("the search's estimate of the failure rate is not a number")
    propose(designs[logs.argmin()])

    def best_of(rows: list[int]) -> int:
        rows = list({designs[x].tobytes(): x for x in rows[::-1]}.values())[::-1]
        rows = [x for x in rows if logs[x] <= logs[rows].min() + _CLEAR_LEAD]
        if judge is None or len(rows) == 1:
            return min(rows, key=logs.__getitem__)
        return rows[judge.best([turns.noisy(designs[x], True) for x in rows], logs[rows])]

    board = [best_of([1, 2])] if boards else []
    return designs[best_of([0, *board, int(logs.argmin())])], designs[board[0]] if board else None


def _by_shots_alone(turns: Turns, judge: Judge, unturned: Sources, propose: Callable) -> np.ndarray:
    """Try each qubit's commonest error on each axis in turn, and keep what is clearly better."""
    best, lowest = turns.unturned, judge.rate(unturned, "choosing")
    for qubit in np.unique(turns.qubits).tolist():
        places = (turns.rates[qubit].argmax() == AXES).argmax(1)
        for frame in sorted(np.unique(places, return_index=True)[1])[1:]:
            design = np.where(turns.qubits == qubit, frame, best)
            rate = judge.rate(turns.noisy(design, True), "choosing")
            if rate.p_fail < lowest.p_fail - rate.p_fail_se / 2:
                best, lowest = design, rate
                propose(best)
    return best
