"""The maximum-likelihood channel for a syndrome record, in bounded memory.

The unknowns are the six entries of B = p·A, in which every frame's rates are linear.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxqec.geometry import BASIS
from jaxqec.tracking._syndromes import SyndromeModel

SYMMETRIC_BASIS = np.concatenate([np.eye(3)[None] / 3**0.5, BASIS])
TRACE = np.array([3**0.5, 0, 0, 0, 0, 0])

_MOST_ENTRIES = 30_000
_NEGLIGIBLE = 18.0  # Nats below a syndrome's largest term.
# Half an error of each type, as 0.5·log det B. It keeps B physical, and gives a rate that was
# never seen an error bar.
_PSEUDO_ERRORS = 0.5


def rate_slopes(frames: np.ndarray) -> np.ndarray:
    """Return the matrices, shape (..., 3, 6), that turn B's entries into each frame's rates."""
    outer = frames[..., :, :, None] * frames[..., :, None, :]
    return outer.reshape(*frames.shape[:-1], 9) @ SYMMETRIC_BASIS.reshape(6, 9).T


class Expansion(NamedTuple):
    """A log-likelihood's value, gradient and information at one point."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


class _Entries:
    """Counts of (frame, syndrome) pairs, laid out to evaluate Σ count · log(polynomial)."""

    def __init__(self, model: SyndromeModel, counts: Counter, rough_p: float) -> None:
        self.counts = np.fromiter(counts.values(), np.float64, len(counts))
        frames = np.frombuffer(b"".join(frame for frame, _ in counts), np.float64)
        self.slopes = rate_slopes(frames.reshape(-1, 3, 3))
        pruned = {}
        for syndrome in {syndrome for _, syndrome in counts}:
            weights, log_ways = model.explain(syndrome)
            sizes = log_ways + weights.sum(1) * np.log(rough_p / (1 - rough_p))
            kept = sizes > sizes.max() - _NEGLIGIBLE
            pruned[syndrome] = np.column_stack([weights[kept], log_ways[kept]])
        terms = [pruned[syndrome] for _, syndrome in counts]
        self.sizes = np.array([len(term) for term in terms], np.int64)
        self.starts = np.cumsum(self.sizes) - self.sizes
        *self.weights, self.log_ways = np.concatenate([np.zeros((0, 4)), *terms]).T.copy()

    def expand(self, entries: np.ndarray) -> Expansion:
        if not len(self.counts):
            return Expansion(0.0, np.zeros(6), np.zeros((6, 6)))
        quiet, rates = 1 - TRACE @ entries, np.maximum(self.slopes @ entries, 1e-300)
        log_odds = np.repeat(np.log(rates / quiet), self.sizes, axis=0).T
        logs = self.log_ways + sum(w * odds for w, odds in zip(self.weights, log_odds, strict=True))
        top = np.maximum.reduceat(logs, self.starts)
        masses = np.exp(logs - np.repeat(top, self.sizes))
        total = np.add.reduceat(masses, self.starts)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(masses * values, self.starts) / total

        # Given its syndrome, a cycle's weights have this mean and covariance.
        expected = np.stack([mean(w) for w in self.weights], axis=1)
        spread = np.stack([mean(a * b) for a in self.weights for b in self.weights], axis=1)
        spread = spread.reshape(-1, 3, 3) - expected[:, :, None] * expected[:, None, :]
        relative = self.slopes / rates[:, :, None]
        odds_slopes = relative + TRACE / quiet
        counted = self.counts[:, None] * expected
        information = _sandwich(relative, counted[:, :, None] * relative)
        information -= counted.sum() * np.outer(TRACE, TRACE) / quiet**2
        information -= _sandwich(odds_slopes, self.counts[:, None, None] * spread @ odds_slopes)
        gradient = counted.ravel() @ odds_slopes.reshape(-1, 6)
        return Expansion(self.counts @ (top + np.log(total)), gradient, information)


def _sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.reshape(-1, 6).T @ right.reshape(-1, 6)


class Likelihood:
    """Counts each (frame, syndrome) pair. When there are too many, a quadratic replaces them.

    Silent cycles are kept apart from the others: their expansion is good from the start,
    while the others' is good only once there are many.
    """

    def __init__(self, model: SyndromeModel, qubits: int) -> None:
        self._model, self._qubits = model, qubits
        self.silent: Counter[tuple[bytes, bytes]] = Counter()
        self.fired: Counter[tuple[bytes, bytes]] = Counter()
        self.cycles = self.fired_cycles = self.unexplained = 0
        # What was folded contributes linear·B − Bᵀ·quadratic·B/2, and saw B along `directions`.
        self.linear, self.quadratic, self.directions = (
            np.zeros(6),
            np.zeros((6, 6)),
            np.zeros((6, 6)),
        )

    def add(self, frame: bytes, syndrome: bytes, count: int = 1) -> None:
        """Count cycles with one frame (float64 bytes) and one packed syndrome."""
        counts = self.fired if any(syndrome) else self.silent
        if counts is self.fired:
            if not len(self._model.explain_briefly(syndrome).log_ways):
                self.unexplained += count
                return
            self.fired_cycles += count
        self.cycles += count
        counts[frame, syndrome] += count

    def fold_if_full(self) -> None:
        """Keep the memory bounded."""
        for counts in (self.fired, self.silent):
            if len(counts) > _MOST_ENTRIES:
                maximum, entries = self.maximise(), self._entries(counts)
                best = TRACE * self.rough_p() / 3 if maximum is None else maximum[0]
                _, gradient, information = entries.expand(best)
                self.linear = self.linear + gradient + information @ best
                self.quadratic = self.quadratic + information
                self.directions = self.directions + _sandwich(entries.slopes, entries.slopes)
                counts.clear()

    def rough_p(self) -> float:
        """Return the p at which as many cycles would be free of errors as were silent."""
        return float(rough_p(self.fired_cycles, self.cycles, self._qubits))

    def _entries(self, counts: Counter) -> _Entries:
        return _Entries(self._model, counts, self.rough_p())

    def seen_directions(self) -> np.ndarray:
        """Return orthonormal rows that span the combinations of B that the frames reveal."""
        frames = b"".join({frame for frame, _ in [*self.silent, *self.fired]})
        slopes = rate_slopes(np.frombuffer(frames, np.float64).reshape(-1, 3, 3))
        sizes, directions = np.linalg.eigh(self.directions + _sandwich(slopes, slopes))
        return directions[:, sizes > 1e-8 * sizes[-1]].T

    def maximise(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return B's most likely entries and their covariance, if Newton's method finds them."""
        live = self._entries(self.silent + self.fired)

        def expand(entries: np.ndarray) -> Expansion | None:
            matrix, quiet = np.tensordot(entries, SYMMETRIC_BASIS, 1), 1 - TRACE @ entries
            eigenvalues = np.linalg.eigvalsh(matrix)
            if quiet <= 0 or eigenvalues[0] <= 0:
                return None
            value, gradient, information = live.expand(entries)
            chances, scaled = self._qubits * self.cycles, np.linalg.inv(matrix) @ SYMMETRIC_BASIS
            pull = self.quadratic @ entries
            return Expansion(
                value
                + chances * np.log(quiet)
                + (self.linear - pull / 2) @ entries
                + _PSEUDO_ERRORS * np.log(eigenvalues).sum(),
                gradient
                - chances * TRACE / quiet
                + (self.linear - pull)
                + _PSEUDO_ERRORS * np.linalg.trace(scaled),
                information
                + chances * np.outer(TRACE, TRACE) / quiet**2
                + self.quadratic
                + _PSEUDO_ERRORS * np.einsum("aij,bji->ab", scaled, scaled),
            )

        entries = TRACE * self.rough_p() / 3
        here = expand(entries)
        for _ in range(500):
            assert here is not None
            sizes, directions = np.linalg.eigh(here.information)
            covariance = directions / np.abs(sizes) @ directions.T  # Uphill even where convex.
            step = covariance @ here.gradient
            if step @ here.gradient < 1e-5:
                return entries, covariance
            while (there := expand(entries + step)) is None or there.value < here.value:
                step /= 2
            entries, here = entries + step, there
        return None


def rough_p(fired: Any, cycles: Any, qubits: int) -> Any:
    """Return a first guess at p from how many cycles fired any check; for numbers or arrays."""
    return 1 - (1 - (fired + 0.5) / (cycles + 1)) ** (1 / qubits)
