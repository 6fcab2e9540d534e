"""All that is kept of a stream of detection events."""

import functools
from typing import Any

import numpy as np

from jaxqec._support.machine import side_by_side
from jaxqec.filters import Windows, count_subsets
from jaxqec.tracking._pair_counts import count_pairs

GROUPS = 32
PAIR_REACH = 1000
MAX_SHOTS = 4 * 10**9

_SHOTS_IN_A_WORD = 64 * GROUPS
_MOST_WORDS, _BUFFER_BYTES = 32, 2**27
_WORDS_FOR_PAIRS = 256


def as_events(events: Any, detectors: int) -> np.ndarray:
    """Return a user's shots, or one shot alone, as booleans of shape (shots, detectors)."""
    if isinstance(events, np.ma.MaskedArray) and events.mask.any():
        raise ValueError("events must be booleans, or zeros and ones, but some are masked")
    array = np.asarray(events)
    if array.ndim not in (1, 2) or array.shape[-1] != detectors:
        is_packed = array.dtype == np.uint8 and array.shape[-1:] == (-(-detectors // 8),)
        raise ValueError(
            f"events must have the shape (shots, {detectors}), with a column for each detector "
            f"and none for observables, but have {array.shape}" + "; unpack their bits" * is_packed
        )
    if array.dtype != bool and (array.dtype.kind not in "iuf" or (array != (array == 1)).any()):
        raise ValueError("events must be booleans, or zeros and ones")
    return np.atleast_2d(array.astype(bool, copy=False))


class EventCounts:
    """Counts of detectors that fired together. Shots wait in a buffer until `flush`.

    Attributes:
        shots: All that were added.
        subsets: For each subset of a window, and each group. Shot s is in group s mod `GROUPS`.
        pairs: For each detector, with each of the `reach` after it.
    """

    def __init__(self, windows: Windows, detectors: int, reach: int = PAIR_REACH) -> None:
        self._sets, self.shots, self._counted = windows.subsets, 0, 0
        self.subsets = np.zeros((len(self._sets), GROUPS), np.uint32)
        self.pairs = np.zeros((detectors, min(reach, detectors - 1)), np.uint32)
        words = np.clip(_BUFFER_BYTES // (_SHOTS_IN_A_WORD * detectors), 1, _MOST_WORDS)
        self._buffer = np.zeros((words * _SHOTS_IN_A_WORD, detectors), np.uint8)

    def singles(self) -> np.ndarray:
        """Return how often each detector fired."""
        return self.subsets[2 : 2 + len(self.pairs)].sum(1, np.int64)

    def add(self, events: np.ndarray) -> None:
        """Take booleans of shape (shots, detectors)."""
        if self.shots + len(events) > MAX_SHOTS:
            raise ValueError(f"a record is limited to {MAX_SHOTS:,} shots")
        while len(events):
            filled = self._filled()
            taken, events = np.split(events, [len(self._buffer) - filled])
            self._buffer[filled : filled + len(taken)] = taken
            self.shots += len(taken)
            if self._filled() == len(self._buffer):
                self.flush()

    def _filled(self) -> int:
        """A shot's row keeps its group, so after a flush the buffer may start with empty rows."""
        return self._counted % GROUPS + self.shots - self._counted

    def flush(self) -> None:
        """Bring the counts up to date."""
        if self._counted == self.shots:
            return
        used = self._buffer[: -(-self._filled() // _SHOTS_IN_A_WORD) * _SHOTS_IN_A_WORD]
        planes = used.reshape(8, -1, GROUPS, used.shape[1])
        packed = functools.reduce(lambda low, plane: low + low + plane, planes)
        words = np.ascontiguousarray(packed.T).view(np.uint64)
        at_once = min(len(self._buffer) // 64, _WORDS_FOR_PAIRS)
        subsets, pairs = side_by_side(
            [
                lambda: count_subsets(self._sets, words),
                lambda: count_pairs(words.reshape(len(words), -1), self.pairs.shape[1], at_once),
            ]
        )
        used[:], self._counted = 0, self.shots
        self.subsets += subsets
        self.pairs += pairs
        self.subsets[0] = (self.shots + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
