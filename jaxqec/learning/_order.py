"""Whether a record's shots still stand in the order in which they were taken."""

import numpy as np

_MOST_RUNS = 20_000
_CLEAR = 20  # So many shots would not stand in such an order by chance.


class OrderWatch:
    """It notices shots that are sorted, by their bits or their weight, or unpacked from counts."""

    def __init__(self, detectors: int) -> None:
        self.is_known_lost = False
        self._shots, self._last = 0, np.zeros((0, detectors), bool)
        self._steady = np.arange(detectors)  # Those that have changed once at most.
        self._changes, self._fired = np.zeros((2, detectors), np.int64)
        self._weight_steps = np.zeros(2, np.int64)  # Up, and down.
        self._runs: list[int] = []  # The hash of each run of like shots, of those with events.
        self._lengths: list[int] = []

    def add(self, events: np.ndarray) -> None:
        """Take booleans of shape (shots, detectors)."""
        own = np.vstack([self._last[:, self._steady], events[:, self._steady]])
        self._changes[self._steady] += (own[1:] != own[:-1]).sum(0)
        self._fired[self._steady] += own[len(self._last) :].sum(0)
        self._steady = self._steady[self._changes[self._steady] <= 1]
        if not self._weight_steps.all():
            steps = np.diff(np.r_[self._last.sum(1), events.sum(1)])
            self._weight_steps += (steps > 0).sum(), (steps < 0).sum()
        if len(self._runs) < _MOST_RUNS:
            self._add_runs(np.packbits(events[events.any(1)], axis=1))
        self._shots += len(events)
        self._last = events[-1:].copy() if len(events) else self._last

    def _add_runs(self, packed: np.ndarray) -> None:
        starts = np.flatnonzero(np.r_[len(packed) > 0, (packed[1:] != packed[:-1]).any(1)])
        lengths = np.diff(np.r_[starts, len(packed)]).tolist()
        for row, length in zip(packed[starts[:_MOST_RUNS]], lengths, strict=False):
            if self._runs[-1:] != [key := hash(row.tobytes())]:
                self._runs.append(key)
                self._lengths.append(0)
            self._lengths[-1] += length

    def is_lost(self) -> bool:
        """Tell whether the order is clearly not that of time."""
        fired = self._fired[self._steady]
        if self.is_known_lost or (np.minimum(fired, self._shots - fired) >= _CLEAR).any():
            return True
        if not self._weight_steps.all() and self._weight_steps.any() and len(self._runs) >= _CLEAR:
            return True
        # In a random order, a shot mostly returns after others have come between.
        counts = np.bincount(np.unique(self._runs, return_inverse=True)[1], self._lengths or None)
        returns = counts.sum() - counts @ (counts - 1) / max(counts.sum(), 1) - len(counts)
        return bool(returns >= _CLEAR and len(self._runs) - len(counts) < returns / 2)
