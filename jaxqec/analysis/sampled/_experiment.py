"""A noisy experiment with its decoder, and the tasks that any process can do on it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqec.analysis.sampled._faults import Faults, Referee, stacked
from jaxqec.analysis.sampled._ladder import Ladder, Splitter, resampled
from jaxqec.analysis.sampled._moves import Chains
from jaxqec.circuits import ErrorModel, FaultTable, Memory, Noisy, steps_of
from jaxqec.decoders import Decoder

_EXAMPLES = 8  # Failing sets that each population keeps. More would mostly be close relatives.


class ShotCounts(NamedTuple):
    """How a batch of shots ended."""

    shots: int
    failures: int
    discards: int
    sets: np.ndarray | None  # The faults of failing shots, where a budget is wanted.


class PopulationRate(NamedTuple):
    """What one population found, and what it cost."""

    chains: int
    by_faults: np.ndarray  # The rate, divided by the number of faults in a failing shot.
    counts: Any  # One sparse row, with each mechanism's count times the rate.
    decodes: int
    work: float
    raised: Any = ()  # The rate at each level of the ladder, on its first path.
    examples: Any = None  # A few failing sets, drawn by their weights.


@dataclass(frozen=True, eq=False)
class Experiment:
    """`scale` multiplies each mechanism's attenuation, and the decoder is not told."""

    source: Memory | Noisy
    decoder: Decoder
    scale: float = 1.0

    def __reduce__(self) -> tuple:
        """Leave out the compiled decoder and all else that can be made again."""
        return Experiment, (self.source, self.decoder, self.scale)

    @property
    def name(self) -> str:
        """What a worker runs, for messages."""
        return f"the {self.decoder.name} decoder"

    @property
    def cost(self) -> float:
        """Roughly the decoder's time for a shot, over that of matching."""
        source, decoder = self.source, self.decoder
        return decoder.cost if isinstance(source, Memory) else decoder.cost_on(source.model)

    @property
    def shot_cost(self) -> float:
        """Roughly the time of a shot, in that which matching takes for a detector."""
        return self.cost * max(self.source.detectors, 100)

    @functools.cached_property
    def circuit(self) -> Any:
        """The circuit for Stim, or None for a model."""
        return self.source.circuit() if isinstance(self.source, Memory) else self.source.circuit

    @functools.cached_property
    def referee(self) -> Referee:
        """Decodes sets of the model's faults."""
        if isinstance(self.source, Memory):
            model = ErrorModel(self.source.error_model())
            faults = Faults.of(FaultTable(model, steps_of(self.circuit)), model)
        else:
            faults = Faults.of(self.source.faults, self.source.model)
        return Referee(faults._replace(means=faults.means * self.scale), self.decoder, self._decode)

    @functools.cached_property
    def splitter(self) -> Splitter:
        """Plans a ladder, and runs populations down it."""
        return Splitter(self.referee, self._chains, self.cost)

    @functools.cached_property
    def _chains(self) -> Chains:
        return Chains(self.referee)

    @functools.cached_property
    def _decode(self) -> Callable:
        if isinstance(self.source, Memory):
            return self.decoder.compile(self.source)
        return self.decoder.compile_model(self.source.stim_model)

    def tally(self, shots: int, seed: int) -> ShotCounts:
        """Take some shots. Stim does not say which errors fired, so a budget needs our own."""
        if isinstance(self.source, Noisy):
            return self.tally_at(self.referee.faults.means, shots, seed)
        sampler = self.circuit.compile_detector_sampler(seed=seed)
        events, flips = sampler.sample(shots, separate_observables=True, bit_packed=True)
        failed, discarded = self.decoder.verdicts(self._decode, events, flips)
        return ShotCounts(shots, int(failed.sum()), int(discarded.sum()), None)

    def tally_at(self, means: np.ndarray, shots: int, seed: Any) -> ShotCounts:
        """Take some shots in which the faults have these means."""
        referee, before = self.referee, self.referee.discards
        sets = referee.failing_shots(means, shots, np.random.default_rng(seed))
        return ShotCounts(shots, len(sets), referee.discards - before, sets)

    def populations(
        self, ladder: Ladder, chains: int, count: int, seed: Sequence[int]
    ) -> list[PopulationRate]:
        """Run so many populations down the ladder."""
        referee, faults = self.referee, self.referee.faults
        decodes, work = referee.decodes, referee.work
        rng = np.random.default_rng(seed)
        found = self.splitter.populations(ladder, chains, count, rng)
        return [
            PopulationRate(
                chains,
                np.bincount((sets < len(faults.means)).sum(1), weights, 1),
                faults.counts(sets, weights, np.zeros(len(sets), int)),
                (referee.decodes - decodes) // count,
                (referee.work - work) * self.cost / count,
                raised,
                sets[resampled(weights, _EXAMPLES, rng)] if weights.any() else sets[:0],
            )
            for sets, weights, raised in found
        ]

    def wander(self, sets: np.ndarray, steps: int, seed: Sequence[int]) -> tuple[Any, int]:
        """Return the mean counts along a chain from each failing set, and the sets decoded."""
        referee, rng, visited = self.referee, np.random.default_rng(seed), [sets]
        faults, decodes, chains = referee.faults, referee.decodes, np.arange(len(sets))
        if steps:
            visited.append(self._chains.run(sets, faults.means[None], 0 * chains, steps, rng))
        every = stacked(visited, len(faults.means))
        weights = np.full(len(every), 1 / (steps + 1))
        return faults.counts(every, weights, np.tile(chains, steps + 1)), referee.decodes - decodes
