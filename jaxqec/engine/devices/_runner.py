"""Runs ranges of trials on every core and local device."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from jaxqec._support.machine import cores, side_by_side
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import draw_trials
from jaxqec.engine.devices._program import Program, fit_lanes, memory_bytes
from jaxqec.engine.loops import CENSORED, Outcome, Plan
from jaxqec.results import Batch

_SECONDS_PER_BATCH = 3.0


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
    size = min(batch_size(plans, lanes, capacity), math.ceil(sum(map(len, spans)) / workers) or 1)
    batches: list[range] = []
    for span in spans:
        parts = math.ceil(len(span) / size)
        parts = min(parts + -parts % workers, len(span)) if parts > 1 else 1
        edges = [span.start + len(span) * part // parts for part in range(parts + 1)]
        batches += map(range, edges, edges[1:])
    return batches


def local_workers() -> list[Any]:
    """Return a device for each worker thread: one per accelerator, or one per CPU core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(cores(), len(devices)))]


class Runner:
    """A problem, compiled for some devices. `lanes` overrides the fitted number of lanes."""

    def __init__(
        self,
        problem: Problem,
        plans: dict[str, Plan],
        workers: Sequence[Any],
        lanes: int | None = None,
    ) -> None:
        self._problem, self._workers = problem, workers
        jobs = [(name, device) for device in dict.fromkeys(workers) for name in plans]
        programs = side_by_side([partial(Program, plans[name], x, lanes) for name, x in jobs])
        self._programs = dict(zip(jobs, programs, strict=True))
        self._columns = list(plans)
        # The estimator's number of lanes, and the most trials that a batch may hold.
        self.lanes = (programs[0].lanes.count, min(each.lanes.capacity for each in programs))

    def run(
        self,
        seed: int,
        spans: Sequence[range],
        plans: dict[str, Plan],
        report: Callable[[int], None],
    ) -> Iterator[Batch]:
        """Cut `spans` into batches for these workers, and yield each as it finishes."""
        return self.batches(seed, split(spans, plans, len(self._workers), *self.lanes), report)

    def batches(
        self, seed: int, spans: Sequence[range], report: Callable[[int], None] = lambda _: None
    ) -> Iterator[Batch]:
        """Yield each batch as it finishes. Closing the iterator stops the workers promptly."""
        stop, free, waiting = threading.Event(), SimpleQueue[Any](), iter(spans)
        for device in self._workers:
            free.put(device)

        def work(span: range) -> Batch:
            device = free.get()
            try:
                return self._run(seed, span, device, stop, report)
            finally:
                free.put(device)

        with ThreadPoolExecutor(len(self._workers)) as pool:
            try:
                pending = {pool.submit(work, x) for x in islice(waiting, 2 * len(self._workers))}
                last = time.perf_counter()
                while pending:
                    done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
                    pending |= {pool.submit(work, span) for span in islice(waiting, len(done))}
                    for future in done:
                        before, last = last, time.perf_counter()
                        yield future.result()._replace(seconds=last - before)
            finally:
                stop.set()

    def _run(
        self, seed: int, span: range, device: Any, stop: threading.Event, report: Callable
    ) -> Batch:
        trials = draw_trials(
            seed, float(np.max(self._problem.noise.p)), span, self._problem.shared_grid
        )
        columns = {}
        for name in reversed(self._columns):
            counted = report if name == "lifetimes" else lambda _: report(0)
            outcome = self._programs[name, device].run(trials, stop, counted)
            columns[name] = self._lifetimes(outcome)
        columns["error_cycles"] = np.add(*outcome.error_cycles, dtype=np.float64)
        columns["frobenius_errors"] = np.asarray(outcome.frobenius_error, np.float64)
        columns["censored"] = np.asarray(outcome.status == CENSORED)
        columns["recoveries"] = np.asarray(outcome.recoveries)
        for name, column in columns.items():
            for place in np.flatnonzero(~np.isfinite(column))[:1]:
                raise FloatingPointError(
                    f"trial {span[place]} ended with {column[place]} among its {name}; "
                    "the filter, policy or noise model lost its numbers, or a frame is no rotation"
                )
        return Batch(span, columns, 0.0, self._programs["lifetimes", device].device.device_kind)

    def _lifetimes(self, outcome: Outcome) -> np.ndarray:
        cycles = np.add(*outcome.cycles, dtype=np.float64)
        return np.where(outcome.status == CENSORED, float(self._problem.max_cycles or 0), cycles)
