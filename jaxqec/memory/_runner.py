"""Runs simulated devices on every core.

Stim and the decoders hold Python's lock, so each core gets a process, with filters of its own. On a
CPU this process is one of them, and begins while the others are starting.
"""

import dataclasses
import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqec._support.machine import SECONDS_PER_WAIT, cores
from jaxqec._support.workers import Workers, pickled_for_workers
from jaxqec._xla import ON_ONE_CORE, directory_in_use, keep_programs
from jaxqec.memory._problem import MAX_DETECTORS_IN_A_BLOCK, MemoryProblem
from jaxqec.memory._simulation import Stopwatch, run_devices
from jaxqec.results import Batch

_MOST_LANES = 8
_SECONDS_PER_BATCH, _SECONDS_ALONE = 10.0, 8.0
# With the baselines and by matching, roughly: for a detector in a block, and for one in a shot.
_SECONDS_TO_BUILD, _SECONDS_TO_DECODE = 6e-5, 1e-7
_FOR_GATES = 3  # A circuit has many more errors for a detector.


def seconds_per_device(problem: MemoryProblem) -> float:
    """Return a rough time for one trial on one core."""
    each = _SECONDS_TO_BUILD / problem.block + _SECONDS_TO_DECODE * problem.decoder.cost
    return problem.shots * problem.detectors * each * (_FOR_GATES if problem.circuits else 1)


def memory_lanes(problem: MemoryProblem, trials: int, workers: int) -> int:
    """Return how many devices to filter at once, so that the workers get equal shares."""
    quick = _SECONDS_PER_BATCH / seconds_per_device(problem)
    small = MAX_DETECTORS_IN_A_BLOCK / (problem.block * problem.detectors)
    most, share = max(int(min(_MOST_LANES, quick, small)), 1), math.ceil(trials / workers)
    return math.ceil(share / math.ceil(share / most))


def warm_up_memory(problem: MemoryProblem, lanes: int) -> None:
    """Compile everything, by running a few shots."""
    brief = dataclasses.replace(problem, shots=2 * len(problem.circuits) + 4, block=2)
    run_devices(brief, 0, range(1), lanes, Stopwatch(), lambda _: None)


def memory_batch(
    problem: MemoryProblem, lanes: int, seed: int, span: range, after_block: Callable[[int], None]
) -> Batch:
    """Run up to `lanes` devices in this thread."""
    began, clock = time.perf_counter(), Stopwatch()
    failures = run_devices(problem, seed, span, lanes, clock, after_block)
    seconds = time.perf_counter() - began
    columns = {"failures": failures, "sampling_share": np.full(len(span), clock.seconds / seconds)}
    return Batch(span, columns, seconds, jax.local_devices()[0].device_kind)


def _warm_up_worker(job: bytes, lanes: int, cache: Path | None) -> None:
    keep_programs(cache)
    warm_up_memory(pickle.loads(job), lanes)  # The job is from this run's own parent.


def _batch_in_worker(job: bytes, lanes: int, seed: int, span: range) -> Batch:
    return memory_batch(pickle.loads(job), lanes, seed, span, lambda _: None)


class MemoryRunner:
    """A problem, compiled in a process for each core. Call `close` when done."""

    def __init__(self, problem: MemoryProblem, trials: int) -> None:
        self._problem = problem
        is_long = trials > 1 and trials * seconds_per_device(problem) > _SECONDS_ALONE
        self._job = pickled_for_workers(problem, "this simulation") if is_long else None
        self.workers = min(cores(), trials) if self._job else 1
        self._lanes = memory_lanes(problem, trials, self.workers)
        # An accelerator rounds differently, so it does not share devices with processes.
        takes_part = not self._job or jax.default_backend() == "cpu"
        self._here = [ThreadPoolExecutor(1)] * takes_part
        self._others = [
            Workers(1, "simulated devices", ON_ONE_CORE) for _ in range(self.workers - takes_part)
        ]
        self._is_closed = threading.Event()

    def prepare(self) -> None:
        """Compile, until one process is ready."""
        arguments = self._job, self._lanes, directory_in_use()
        warming = [pool.submit(_warm_up_worker, *arguments) for pool in self._others]
        if self._here:
            warm_up_memory(self._problem, self._lanes)
        while not self._here and not wait(warming, SECONDS_PER_WAIT, FIRST_COMPLETED).done:
            pass

    def close(self) -> None:
        """Stop the processes."""
        self._is_closed.set()
        for pool in self._others:
            pool.close()
        for thread in self._here:
            thread.shutdown(wait=False)

    def run(
        self, seed: int, spans: Sequence[range], report: Callable[[float], None]
    ) -> Iterator[Batch]:
        """Yield each batch as it finishes."""
        problem, lanes = self._problem, self._lanes

        def after_block(shots: int) -> None:
            if self._is_closed.is_set():
                raise CancelledError
            report(0 if self._others else shots / problem.shots)

        def begin(pool: Any, span: range) -> Future:
            if pool in self._here:
                return pool.submit(memory_batch, problem, lanes, seed, span, after_block)
            return pool.submit(_batch_in_worker, self._job, lanes, seed, span)

        waiting = deque(x[i : i + lanes] for x in spans for i in range(0, len(x), lanes))
        free: list[Any] = [*self._others, *self._here]
        busy: dict[Future, Any] = {}
        last = time.perf_counter()
        while waiting or busy:
            while waiting and free:
                pool = free.pop()
                busy[begin(pool, waiting.popleft())] = pool
            for future in wait(busy, SECONDS_PER_WAIT, FIRST_COMPLETED).done:
                free.append(busy.pop(future))
                batch, before, last = future.result(), last, time.perf_counter()
                report(len(batch.span) * bool(self._others))
                yield batch._replace(seconds=last - before)
