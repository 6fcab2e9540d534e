"""A window for each error of a memory experiment's round, and its counts over all the rounds.

Windows lie in two layers of detectors: the round's own, and the next. Every round between the
first and the last has the same statistics, so a shot has at most three *kinds* of round.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqec.codes import Code
from jaxqec.learning.belief import SIZE, Windows, count_subsets, windows_of

MAX_NEIGHBOURS = 1000

_RARE = 0.1  # The weight of a Y error, which steering makes the rarest.
_ALIKE = 30  # An error that looks just like the window's own harms it far more than any other.


class RoundWindows(NamedTuple):
    """The *errors* are X, Y and Z on each qubit in turn, and then each check's wrong result."""

    windows: Windows  # One for each error. Its mechanisms are the errors that reach the two layers.
    patterns: np.ndarray  # What each error looks like in its window; 0 if that would add nothing.
    own: np.ndarray  # (n, 3, 3): for each of a qubit's windows, which of its errors look like that.
    twins: np.ndarray  # Rows of (window, an error from elsewhere that looks like that).
    errors: np.ndarray  # Of each mechanism.
    present: np.ndarray  # (kinds, mechanisms): whether the mechanism exists.
    kinds: np.ndarray  # Of each round.


def check_tracked_size(code: Code) -> None:
    """Refuse a code whose windows would take too long to choose."""
    rows = np.vstack([code.hx, code.hz]).astype(np.int64)
    if not rows.any():
        raise ValueError(f"{code} has no checks, so there is nothing to learn from")
    if (most := int((rows.sum(1) @ rows).max())) > MAX_NEIGHBOURS:
        raise ValueError(
            f"the weights of a qubit's checks may sum to at most {MAX_NEIGHBOURS:,} for tracking, "
            f"but in {code} they reach {most:,}"
        )


@functools.lru_cache(maxsize=4)
def round_windows(code: Code, rounds: int) -> RoundWindows:
    """Return the windows for a code with its own checks."""
    from scipy import sparse

    n, width = code.n, len(code.hx) + len(code.hz)
    data = sparse.vstack(
        [sparse.kron(code.hx, [[0, 1, 1]], "csr"), sparse.kron(code.hz, [[1, 1, 0]], "csr")]
    )
    one = sparse.eye_array(width)
    # This round's errors, the next round's, and the wrong results of the round before.
    flips = sparse.block_array([[data, one, None, None, one], [None, one, data, one, None]]) > 0
    count = 3 * n + width
    errors = np.r_[:count, :count, 3 * n : count]
    weights = np.where((errors < 3 * n) & (errors % 3 == 1), _RARE, 1.0)
    by_detector, by_mechanism = sparse.csr_array(flips), sparse.csr_array(flips.T)

    detectors, patterns = np.full((count, SIZE), -1), np.zeros(count, np.int32)
    own, twins = np.zeros((n, 3, 3)), []
    for error in range(count):
        fired = _members(by_mechanism, [error])
        if not len(fired):
            continue
        near = _members(by_detector, fired)
        reached = _members(by_mechanism, near)
        is_own = (near // 3 == error // 3) & (near < 3 * n) if error < 3 * n else near == error
        local = by_mechanism[near][:, reached].toarray()
        wanted = np.isin(reached, fired)
        chosen = _choose(local, wanted, np.where(is_own, 0, weights[near]))
        alike = (local[:, chosen] == wanted[chosen]).all(1)
        detectors[error, : len(chosen)] = reached[chosen]
        if (near[alike & is_own] < error).any() and (local[near < error] == wanted).all(1).any():
            continue  # As Y and Z are, on a qubit with no Z-type check.
        patterns[error] = wanted[chosen] @ (1 << np.arange(len(chosen)))
        if error < 3 * n:
            own[error // 3, error % 3, near[alike & is_own] % 3] = 1
        twins += [(error, twin) for twin in errors[near[alike & ~is_own]]]

    ends = np.c_[np.arange(rounds) > 0, np.arange(rounds) < rounds - 1]
    distinct, kinds = np.unique(ends, axis=0, return_inverse=True)
    present = np.repeat(np.c_[np.ones(len(distinct)), distinct[:, ::-1]], [count, count, width], 1)
    pairs = np.array(twins, np.int32).reshape(-1, 2)
    return RoundWindows(
        windows_of(detectors, by_detector), patterns, own, pairs, errors, present, kinds.ravel()
    )


def _members(matrix: Any, rows: Any) -> np.ndarray:
    starts = matrix.indptr
    return np.unique(np.concatenate([matrix.indices[starts[x] : starts[x + 1]] for x in rows]))


def _choose(local: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> list[int]:
    """Return the columns that best tell the `wanted` detectors from the other rows of `local`."""
    chosen: list[int] = []
    for _ in range(min(SIZE, wanted.sum())):
        alike = local[:, chosen].all(1) * (weights + _RARE**2)
        chosen.append(int(np.argmax(np.where(_unused(wanted, chosen), alike @ ~local, -1))))
    fired = local[:, chosen]
    # Other errors can each fire a part of the pattern, and so mimic it. An extra detector tells.
    mimics = fired * (weights * np.where(fired.all(1), _ALIKE, 1))[:, None]
    while len(chosen) < min(SIZE, len(wanted)):
        left = np.log(~local.T @ mimics + _RARE).sum(1)
        chosen.append(int(np.argmin(np.where(_unused(~wanted, chosen), left, np.inf))))
        mimics = mimics * ~local[:, chosen[-1:]]
    return chosen


def _unused(allowed: np.ndarray, chosen: list[int]) -> np.ndarray:
    unused = allowed.copy()
    unused[chosen] = False
    return unused


def count_rounds(layout: RoundWindows, events: np.ndarray) -> np.ndarray:
    """Return counts, (devices, kinds, subsets), for events of (devices, shots, detectors)."""
    (devices, shots, detectors), rounds = events.shape, len(layout.kinds)
    by_detector = np.zeros((devices, detectors, -(-shots // 64) * 64), bool)
    by_detector[..., :shots] = events.swapaxes(1, 2)
    words = np.packbits(by_detector, axis=-1).view(np.uint64)
    layers = words.reshape(devices, rounds + 1, -1, words.shape[-1])
    pairs = np.concatenate([layers[:, :-1], layers[:, 1:]], axis=2).transpose(2, 0, 1, 3)
    counts = []
    for kind in range(len(layout.present)):
        own = pairs.compress(layout.kinds == kind, 2).reshape(len(pairs), devices, -1)
        counts.append(count_subsets(layout.windows.subsets, own).astype(np.float64))
        counts[-1][0] = shots * np.count_nonzero(layout.kinds == kind)
    return np.transpose(counts, (2, 0, 1))
