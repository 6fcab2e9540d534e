"""Sets of faults: how they are drawn, and whether a decoder gets them wrong.

Each mechanism fires a Poisson number of times, whose parity is the mechanism. A set is a sorted row
of mechanisms' numbers, filled up with the number of mechanisms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits import ErrorModel, membership
from jaxqec.decoders import Decoder

COIN_FLIP = 5.0  # A mean count whose parity is even to 5e-5.
_BITS_PER_CALL = 2**24


class Faults(NamedTuple):
    """A model's distinct errors."""

    means: np.ndarray
    flips: Any  # Sparse, with a row for each: its detectors, and from a new byte its observables.
    detectors: int

    @staticmethod
    def of(model: ErrorModel) -> "Faults":
        """Return them in the order of `model.errors`."""
        first = -(-model.detectors // 8) * 8
        bits = [(*fired, *(first + x for x in flipped)) for fired, flipped in model.errors]
        means = np.minimum(np.array(list(model.errors.values())) / 2, COIN_FLIP)
        return Faults(means, membership(bits, first + model.observables), model.detectors)

    def counts(self, sets: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> Any:
        """Return a sparse row for each group of sets, with each mechanism's weighted count."""
        from scipy import sparse

        rows, places = np.nonzero(sets < len(self.means))
        shape = (groups.max(initial=0) + 1, len(self.means))
        return sparse.csr_array((weights[rows], (groups[rows], sets[rows, places])), shape)


class Draws:
    """Poisson faults. The means of one or more laws lie end to end along a line."""

    def __init__(self, means: np.ndarray) -> None:
        self.size, self.edges = means.shape[-1], np.r_[0, np.cumsum(means)]

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the mechanism at each of these places on the line."""
        return np.searchsorted(self.edges[1:-1], places, "right") % self.size

    def between(self, low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return an unsorted set for each stretch of the line."""
        counts = rng.poisson(high - low)
        sets = np.full((len(counts), max(counts.max(initial=0), 1)), self.size, np.int32)
        places = low.repeat(counts) + (high - low).repeat(counts) * rng.random(counts.sum())
        sets[np.arange(sets.shape[1]) < counts[:, None]] = self.at(places)
        return sets

    def shots(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return sets from the whole line."""
        return self.between(np.zeros(count), np.full(count, self.edges[-1]), rng)


def tidied(sets: np.ndarray, size: int) -> np.ndarray:
    """Return the sets sorted, without the columns that none of them needs."""
    sets = np.sort(sets)
    return sets[:, : max(np.count_nonzero(sets.min(0, initial=size) < size), 1)]


def stacked(blocks: list[np.ndarray], size: int) -> np.ndarray:
    """Return blocks of sets, one below the other."""
    ends = np.cumsum([len(x) for x in blocks])
    sets = np.full((ends[-1], max(x.shape[1] for x in blocks)), size, np.int32)
    for block, end in zip(blocks, ends, strict=True):
        sets[end - len(block) : end, : block.shape[1]] = block
    return sets


class Referee:
    """Decodes sets of faults. It counts them, those discarded, and as `work` the faults in them."""

    def __init__(self, faults: Faults, decoder: Decoder, decode: Callable) -> None:
        self.faults, self._decoder, self._decode = faults, decoder, decode
        self.decodes = self.discards = self.work = 0
        self.report: Callable[[int], None] = lambda sets: None
        self._sizes, self._bytes = np.diff(faults.flips.indptr), faults.flips.indices // 8
        self._masks = (1 << faults.flips.indices % 8).astype(np.uint8)

    def fails(self, sets: np.ndarray) -> np.ndarray:
        """Tell which sets the decoder gets wrong."""
        flips, first = self.faults.flips, -(-self.faults.detectors // 8)
        rows, places = np.nonzero(sets < len(self._sizes))
        found, width = sets[rows, places], -(-flips.shape[1] // 8)
        sizes = self._sizes[found]
        entries = (flips.indptr[found] - sizes.cumsum() + sizes).repeat(sizes)
        entries += np.arange(len(entries))
        packed = np.zeros((len(sets), width), np.uint8)
        where = (rows * width).repeat(sizes) + self._bytes[entries]
        np.bitwise_xor.at(packed.ravel(), where, self._masks[entries])
        events = np.ascontiguousarray(packed[:, :first])
        failed, discarded = self._decoder.verdicts(self._decode, events, packed[:, first:])
        self.decodes, self.discards = self.decodes + len(sets), self.discards + int(discarded.sum())
        self.work += len(found) + len(sets) * (1 + self.faults.detectors // 500)
        self.report(len(sets))
        return failed

    def calls(self, sets: int, faults: float = 0.0) -> list[int]:
        """Return the sizes of calls that decode so many sets, in little memory."""
        most = max(int(_BITS_PER_CALL / (self.faults.flips.shape[1] + 64 * (faults + 1))), 1)
        return [min(most, sets - done) for done in range(0, sets, most)]

    def failing_shots(self, means: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Return the sets that fail, of so many shots with these means."""
        draws = Draws(means)
        drawn = (draws.shots(size, rng) for size in self.calls(shots, draws.edges[-1]))
        return tidied(stacked([x[self.fails(x)] for x in drawn], draws.size), draws.size)
