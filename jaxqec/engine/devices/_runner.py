"""Runs ranges of trials on every core and local device."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import jax
import numpy as np

from jaxqec._support.machine import SECONDS_PER_WAIT, cores, side_by_side
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import TrialSeeds, draw_trials
from jaxqec.engine.devices._program import Program, fit_lanes, memory_bytes
from jaxqec.engine.loops import CENSORED, Outcome, Plan
from jaxqec.results import GROUPS, Batch

_SECONDS_PER_BATCH, _SECONDS_PER_PIECE = 3.0, 0.1
_WORKERS_PER_BATCH = 4  # Where each has one lane. They share its pieces, so they finish together.


def check_memory(plans: dict[str, Plan]) -> None:
    """Refuse, before any compiling, a trial that does not fit the device."""
    device = jax.local_devices()[0]
    for each in plans.values():
        fit_lanes(each, device.platform, memory_bytes(device))


def batch_size(plans: dict[str, Plan], lanes: int, capacity: int) -> int:
    """Return a number of trials that takes a few seconds and keeps the lanes busy."""
    seconds = sum(each.seconds_per_trial for each in plans.values())
    return min(max(int(_SECONDS_PER_BATCH / seconds), 8 * lanes if lanes > 1 else 1), capacity)


def split(
    spans: Sequence[range], plans: dict[str, Plan], workers: int, lanes: int, capacity: int
) -> list[range]:
    """Cut `spans` into batches of a few seconds that keep the lanes and the workers busy."""
    sharing = min(workers, _WORKERS_PER_BATCH) if lanes == 1 else 1
    teams = math.ceil(workers / sharing)
    size = min(sharing * batch_size(plans, lanes, capacity), capacity)
    size = min(size, math.ceil(sum(map(len, spans)) / teams) or 1)
    batches: list[range] = []
    for span in spans:
        parts = math.ceil(len(span) / size)
        parts = min(parts + -parts % teams, len(span)) if parts > 1 else 1
        edges = [span.start + len(span) * part // parts for part in range(parts + 1)]
        batches += map(range, edges, edges[1:])
    return batches


def _pieces(span: range, count: int) -> list[np.ndarray]:
    """Cut a batch into places for any free worker to take. A grid's trials stay together."""
    piece = np.arange(span.start, span.stop) % GROUPS * count // GROUPS
    return [np.flatnonzero(piece == x) for x in np.unique(piece)]


def local_workers() -> list[Any]:
    """Return a device for each worker thread: one per accelerator, or one per CPU core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(cores(), len(devices)))]


@dataclass
class _Gathering:
    """The pieces of a batch that have come in, by column."""

    span: range
    missing: int
    pieces: dict[str, list[tuple[np.ndarray, Outcome]]]

    def add(self, name: str, places: np.ndarray, outcome: Outcome) -> bool:
        """Take a piece, and tell whether it was the last."""
        self.pieces.setdefault(name, []).append((places, outcome))
        self.missing -= 1
        return not self.missing

    def outcomes(self) -> dict[str, Outcome]:
        def joined(pieces: list) -> Outcome:
            places, outcome = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
            back = np.argsort(places)
            return jax.tree.map(lambda field: field[back], outcome)

        return {name: joined(pieces) for name, pieces in sorted(self.pieces.items())}


class Runner:
    """A problem, compiled for some devices. `lanes` overrides the fitted number of lanes."""

    def __init__(
        self,
        problem: Problem,
        plans: dict[str, Plan],
        workers: Sequence[Any],
        lanes: int | None = None,
    ) -> None:
        self._problem, self._plans, self._workers = problem, plans, workers
        jobs = [(name, device) for device in dict.fromkeys(workers) for name in plans]
        programs = side_by_side([partial(Program, plans[name], x, lanes) for name, x in jobs])
        self._programs = dict(zip(jobs, programs, strict=True))
        # The estimator's number of lanes, and the most trials that a batch may hold.
        self.lanes = (programs[0].lanes.count, min(each.lanes.capacity for each in programs))

    def run(self, seed: int, spans: Sequence[range], report: Callable) -> Iterator[Batch]:
        """Cut `spans` into batches for these workers, and yield each as it finishes."""
        return self.batches(
            seed, split(spans, self._plans, len(self._workers), *self.lanes), report
        )

    def batches(
        self, seed: int, spans: Sequence[range], report: Callable[[int], None] = lambda _: None
    ) -> Iterator[Batch]:
        """Yield each batch as it finishes. Closing the iterator stops the workers promptly."""
        stop, waiting = threading.Event(), iter(spans)
        free, done = SimpleQueue[Any](), SimpleQueue[Future]()
        for device in self._workers:
            free.put((device, {}))

        def work(name: str, trials: TrialSeeds) -> Outcome:
            device, spare = worker = free.get()
            try:
                counted = report if name == "lifetimes" else lambda _: report(0)
                return self._programs[name, device].run(trials, stop, counted, spare)
            finally:
                free.put(worker)

        running: dict[Future, tuple[_Gathering, str, np.ndarray]] = {}

        def begin(span: range) -> None:
            p = float(np.max(self._problem.noise.p))
            trials, jobs = draw_trials(seed, p, span, self._problem.shared_grid), self._jobs(span)
            gathering = _Gathering(span, len(jobs), {})
            for name, places in jobs:
                future = pool.submit(work, name, TrialSeeds(*(field[places] for field in trials)))
                running[future] = gathering, name, places
                future.add_done_callback(done.put)

        with ThreadPoolExecutor(len(self._workers)) as pool:
            try:
                last = time.perf_counter()
                for span in islice(waiting, 2 * len(self._workers)):
                    begin(span)
                while running:
                    try:
                        future = done.get(timeout=SECONDS_PER_WAIT)
                    except Empty:
                        continue
                    gathering, name, places = running.pop(future)
                    if gathering.add(name, places, future.result()):
                        for span in islice(waiting, 1):
                            begin(span)
                        batch = self._batch(gathering.span, gathering.outcomes())
                        before, last = last, time.perf_counter()
                        yield batch._replace(seconds=last - before)
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)

    def _jobs(self, span: range) -> list[tuple[str, np.ndarray]]:
        """Return columns, each with places in `span`; the longest jobs first."""
        jobs, sharing = [], min(len(self._workers), _WORKERS_PER_BATCH)
        for name, plan in reversed(self._plans.items()):
            count, seconds = 1, plan.seconds_per_trial
            if sharing > 1 and self._programs[name, self._workers[0]].lanes.count == 1:
                count = int(np.clip(len(span) * seconds / _SECONDS_PER_PIECE, sharing, GROUPS))
            jobs += [(name, places) for places in _pieces(span, count)]
        return sorted(jobs, key=lambda job: len(job[1]) < len(span))

    def _batch(self, span: range, outcomes: dict[str, Outcome]) -> Batch:
        columns = {name: self._lifetimes(outcome) for name, outcome in outcomes.items()}
        outcome = outcomes["lifetimes"]
        columns["error_cycles"] = np.add(*outcome.error_cycles, dtype=np.float64)
        columns["frobenius_errors"] = np.asarray(outcome.frobenius_error, np.float64)
        columns["censored"] = np.asarray(outcome.status == CENSORED)
        columns["recoveries"] = np.asarray(outcome.recoveries)
        for name, column in columns.items():
            for place in np.flatnonzero(~np.isfinite(column))[:1]:
                raise FloatingPointError(
                    f"trial {span[place]} ended with {column[place]} among its {name}; "
                    "the filter, policy or noise model lost its numbers, a frame is no rotation, "
                    "or the noise's matrix does not have trace 1"
                )
        device = self._programs["lifetimes", self._workers[0]].device
        return Batch(span, columns, 0.0, device.device_kind)

    def _lifetimes(self, outcome: Outcome) -> np.ndarray:
        cycles = np.add(*outcome.cycles, dtype=np.float64)
        return np.where(outcome.status == CENSORED, float(self._problem.max_cycles or 0), cycles)
