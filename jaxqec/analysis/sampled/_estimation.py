"""Which method estimates a rate, and when it stops."""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec._support.pool import Pool
from jaxqec._support.progress import activity, progress_reporter
from jaxqec.analysis.sampled._experiment import Experiment, PopulationRate
from jaxqec.analysis.sampled._faults import stacked
from jaxqec.analysis.sampled._ladder import Ladder, resampled
from jaxqec.analysis.sampled._rate import (
    FEW_FAILURES,
    SampledRate,
    rate_of_populations,
    rate_of_shots,
)
from jaxqec.analysis.sampled._shot_check import ShotCheck, checked, planned_check

METHODS = ("auto", "shots", "splitting")
MAX_SHOTS = 10**12
_MOST_SHOTS_FOR_A_TARGET = 10**9
_DEFAULT_ERROR = 0.05
_DEFAULT_DETECTORS = 10**9  # Over all shots: about half a minute of matching, on one core.
_DEFAULT_WORK = 6e7  # Of splitting, in faults decoded: about six minutes of matching, on one core.
_DEAR_SHOT = 1e5  # In detectors. Past this, the shortest splitting takes hours.
_DETECTORS_PER_BATCH, _FIRST_BATCH = 2**22, 64
_PILOT_SHOTS, _PILOT_FAILURES = 200_000, 8  # Below this rate, splitting is the cheaper.
_POPULATIONS_FOR_A_TARGET, _FEWEST_POPULATIONS = 24, 8
_POPULATIONS_OF_A_SIZE, _LARGEST_SIZE = 24, 32
_TOGETHER, _DETECTORS_TOGETHER = (12, 6, 4, 2), 5000  # Populations in one task.
_MOST_CHAINS, _CHAINS_PER_TASK, _MOST_STEPS = 20_000, 200, 100
_CHEAP_WANDERING = 6e7  # In detectors.
_TASKS_IN_A_CHECK = 4


class Limits(NamedTuple):
    """When to stop: at the target error, or else at the shots or, for splitting, any `work`."""

    method: str
    shots: int
    target_error: float | None
    work: float | None = None

    @staticmethod
    def of(experiment: Experiment, method: Any, shots: Any, target_error: Any) -> "Limits":
        """Check a user's values, and fill in the defaults."""
        method = checks.one_of("method", method, METHODS)
        if shots is None and target_error is None:
            is_dear = method == "auto" and experiment.shot_cost > _DEAR_SHOT
            detectors = _DEFAULT_DETECTORS * (10 if is_dear else 1)
            affordable = int(float(f"{detectors / experiment.shot_cost:.1g}"))
            method = "shots" if is_dear else method
            return Limits(method, max(affordable, 100), _DEFAULT_ERROR, _DEFAULT_WORK)
        return Limits(
            "shots" if method == "auto" and shots is not None else method,
            checks.whole_number(
                "shots", _MOST_SHOTS_FOR_A_TARGET if shots is None else shots, 1, MAX_SHOTS
            ),
            None if target_error is None else checks.probability("target_error", target_error),
        )

    def cut(self, parts: int, target_error: float) -> "Limits":
        """Return the limits for a rougher estimate, with one of so many parts of the work."""
        work = self.work and self.work / parts
        return Limits(self.method, max(self.shots // parts, 1), target_error, work)


class Estimation:
    """One rate, which can be read at any time. Progress is shown under `label`, if there is one."""

    def __init__(
        self, experiment: Experiment, limits: Limits, seed: Sequence[int], label: str | None
    ) -> None:
        self.experiment, self._limits, self._seed, self._label = experiment, limits, seed, label
        self._began, self._other_decodes = time.perf_counter(), 0
        self._shots = self._failures = self._discards = 0
        self._failing: list[np.ndarray] = []
        self._estimates: list[PopulationRate] = []
        self._checks: list[ShotCheck] = []
        self._notes: list[str] = []

    def run(self, pool: Pool) -> SampledRate:
        """Work until a limit is met. Neither the cores nor their speed change the result."""
        method, pilot = self._limits.method, min(self._limits.shots, _PILOT_SHOTS)
        splits = method == "splitting" and self._can_split()
        with self._progress("shots") as report, self._tallies(pool) as tallies:
            for batch in tallies:
                needed = self._shots_needed()
                is_rare = method == "auto" and self._failures < _PILOT_FAILURES
                report(batch.shots, max(pilot if is_rare or splits else needed, self._shots))
                if splits and self._shots >= pilot / 50 and self._shots > self._discards:
                    break
                if is_rare and self._shots >= pilot:
                    if splits := self._shots > self._discards and self._can_split():
                        break
                    method = "shots"
                if self._shots >= needed:
                    break
        if splits and self._shots > self._discards:
            self._split(pool)
        if (rate := self.rate()) is None:
            name = self.experiment.decoder.name
            raise ValueError(f"the {name} decoder discarded all {self._shots:,} shots")
        return rate

    def rate(self) -> SampledRate | None:
        """Return the estimate so far, if there is one."""
        if not (kept := self._shots - self._discards):
            return None
        rate = rate_of_shots(kept, self._failures, self._discards, self._limits.target_error)
        rate = checked(rate_of_populations(self._estimates, rate) or rate, self._checks)
        return dataclasses.replace(
            rate,
            decodes=rate.decodes + self._other_decodes,
            seconds=time.perf_counter() - self._began,
            notes=rate.notes + self._notes,
        )

    def failing_faults(self, pool: Pool | None) -> tuple[np.ndarray, Any, int] | None:
        """Return independent weights, the faults counted with each, and the particles behind them.

        Given a pool, a chain wanders from each failing shot, which is cheaper than finding more.
        """
        from scipy import sparse

        if len(self._estimates) > 1 and any(x.by_faults.any() for x in self._estimates):
            weights = np.array([x.chains * x.by_faults.sum() for x in self._estimates])
            counts = sparse.vstack([x.chains * x.counts for x in self._estimates])
            return weights, counts, sum(x.chains for x in self._estimates)
        if not self._failing:
            return None
        experiment = self.experiment
        sets = stacked(self._failing, len(experiment.referee.faults.means))
        affordable = max(self._shots / 4, _CHEAP_WANDERING / experiment.shot_cost) / len(sets)
        steps = min(int(affordable), _MOST_STEPS) if pool else 0
        tasks = [
            (sets[x : x + _CHAINS_PER_TASK], steps, [*self._seed, 2, x])
            for x in range(0, len(sets), _CHAINS_PER_TASK)
        ]
        results = pool.results(experiment, "wander", tasks) if pool and steps else None
        rows = []
        with self._progress("failures") as report:
            for counts, decodes in results or itertools.starmap(experiment.wander, tasks):
                rows.append(counts)
                self._other_decodes += decodes
                report(counts.shape[0], len(sets))
        return np.ones(len(sets)), sparse.vstack(rows), len(sets)

    def failing_examples(self, most: int) -> np.ndarray:
        """Return up to so many failing sets, which each stand for the same share of the rate."""
        size = len(self.experiment.referee.faults.means)
        if not (found := [x for x in self._estimates if x.by_faults.any()]):
            return stacked([np.zeros((0, 1), np.int32), *self._failing], size)[:most]
        sets = stacked([x.examples for x in found], size)
        weights = np.repeat([x.chains * x.by_faults.sum() for x in found], len(sets) // len(found))
        return sets[resampled(weights, most, np.random.default_rng([*self._seed, 5]))]

    def _progress(self, unit: str, label: str | None = None) -> Any:
        name = f"{self._label}, {label}" if label else self._label
        return progress_reporter(name or "", None, self._label is not None, unit, warns=True)

    def _can_split(self) -> bool:
        try:
            has_faults = len(self.experiment.referee.faults.means) > 0
        except ValueError as error:
            if self._limits.method == "splitting":
                raise
            self._notes.append(f"splitting was not tried, as {error}")
            return False
        if not has_faults:
            self._notes.append("there is no noise to split on")
        return has_faults

    def _batches(self) -> Iterator[tuple[int, int]]:
        """Yield each batch's size and seed. They grow, and depend on no property of the machine."""
        size = self.experiment.cost * max(self.experiment.source.detectors, 16)
        largest, most = max(int(_DETECTORS_PER_BATCH / size), 1), self._limits.shots
        done, seeds = 0, np.random.default_rng(self._seed).bit_generator
        while done < most:
            shots = min(max(done // 4, _FIRST_BATCH), largest, most - done)
            done += shots
            yield shots, int(seeds.random_raw())

    def _tallies(self, pool: Pool) -> Any:
        limits, experiment = self._limits, self.experiment
        is_exact = limits.target_error is None and limits.method == "shots"
        size = limits.shots * experiment.source.detectors * experiment.cost
        is_large = is_exact and size > 16 * _DETECTORS_PER_BATCH

        def counted() -> Iterator[Any]:
            for batch in pool.results(experiment, "tally", self._batches(), is_large):
                self._shots += batch.shots
                self._failures += batch.failures
                self._discards += batch.discards
                room = _MOST_CHAINS - sum(map(len, self._failing)) if batch.sets is not None else 0
                if room and len(batch.sets):
                    self._failing.append(batch.sets[:room])
                yield batch

        return contextlib.closing(counted())

    def _shots_needed(self) -> int:
        if not ((target := self._limits.target_error) and self._failures):
            return self._limits.shots
        passing = 1 - self._failures / (self._shots - self._discards)
        enough = max(passing / target**2, FEW_FAILURES)
        return min(self._limits.shots, math.ceil(self._shots * enough / self._failures))

    def _split(self, pool: Pool) -> None:
        experiment, referee = self.experiment, self.experiment.referee
        splitter, before = experiment.splitter, referee.decodes
        with self._progress("decodes", "planning") as report:
            ladder = splitter.plan(np.random.default_rng([*self._seed, 1]), report)
        self._other_decodes += referee.decodes - before
        with self._progress("decodes", "splitting") as report:
            for estimates in pool.results(experiment, "populations", self._populations(ladder)):
                self._estimates += estimates
                growth, done = self._growth_needed(), sum(x.decodes for x in self._estimates)
                report(sum(x.decodes for x in estimates), int(growth * done))
                if growth <= 1:
                    break
        if not any(x.by_faults.any() for x in self._estimates):
            self._notes.append("splitting found no failure either")
        else:
            self._check_by_shots(pool, ladder)

    def _check_by_shots(self, pool: Pool, ladder: Ladder) -> None:
        rate = self.rate()
        assert rate is not None
        error = rate.p_fail_se / rate.p_fail
        self._checks = [ShotCheck("the true noise", rate.p_fail, error, rate.shots, rate.failures)]
        if planned := planned_check(self._estimates):
            level, check = planned
            means = ladder.means_at(ladder.levels[level].height)[0]
            shots = -(-check.shots // _TASKS_IN_A_CHECK)
            tasks = [(means, shots, [*self._seed, 4, x]) for x in range(_TASKS_IN_A_CHECK)]
            with activity("checking by shots", self._label is not None):
                failures = sum(x.failures for x in pool.results(self.experiment, "tally_at", tasks))
            self._other_decodes += shots * len(tasks)
            self._checks.append(check._replace(shots=shots * len(tasks), failures=failures))

    def _populations(self, ladder: Ladder) -> Iterator[tuple]:
        """Yield tasks. Later populations are larger, and so less skewed."""
        experiment, done = self.experiment, 0
        while True:
            size = min(1 + done // _POPULATIONS_OF_A_SIZE, _LARGEST_SIZE)
            room = _DETECTORS_TOGETHER / experiment.shot_cost / size
            count = next((x for x in _TOGETHER if x <= room), 1)
            yield ladder, experiment.splitter.chains * size, count, [*self._seed, 3, done]
            done += count

    def _growth_needed(self) -> float:
        """Return how many times the work so far must grow, before a limit is met."""
        limits, count, rate = self._limits, len(self._estimates), self.rate()
        if limits.work:
            growth = limits.work / max(sum(x.work for x in self._estimates), 1)
            growth = max(growth, _FEWEST_POPULATIONS / count)
        else:
            growth = max(limits.shots / max(sum(x.decodes for x in self._estimates), 1), 2 / count)
        least = _POPULATIONS_FOR_A_TARGET / count
        if rate is None or rate.method == "shots":
            return min(growth, least)
        if limits.target_error:
            return min(
                growth, max(least, (rate.p_fail_se / rate.p_fail / limits.target_error) ** 2)
            )
        return growth
