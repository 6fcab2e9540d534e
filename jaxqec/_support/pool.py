"""A job's tasks, done on every core and answered in order.

Stim and the decoders hold Python's lock, so the workers are processes.
"""

import contextlib
import functools
import itertools
import pickle
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, Protocol

from jaxqec._support.machine import SECONDS_PER_WAIT, cores, result_of
from jaxqec._support.workers import Workers, has_workers, pickled

_SECONDS_ALONE = 1.0  # Less work than this is done before a worker could start.


class Job(Protocol):
    """What tasks share. Each worker keeps a copy, with whatever that has compiled."""

    @property
    def name(self) -> str:
        """What is being run, for messages."""


@dataclass(frozen=True)
class _Task:
    """A call of a job's method. Sent to a worker, it calls that worker's copy of the job."""

    job: Job
    pickled_job: bytes
    method: str
    arguments: tuple

    def __call__(self) -> Any:
        return getattr(self.job, self.method)(*self.arguments)

    def __reduce__(self) -> tuple:
        return functools.partial, (_do_in_worker, self.pickled_job, self.method, self.arguments)


@functools.lru_cache(maxsize=1)
def _workers_job(job: bytes) -> Any:
    return pickle.loads(job)  # From this run's own parent.


def _do_in_worker(job: bytes, method: str, arguments: tuple) -> Any:
    return getattr(_workers_job(job), method)(*arguments)


class Pool(contextlib.AbstractContextManager):
    """Worker processes, which start only once there is enough work for them.

    Args:
        count: How many may work at once; by default, one for each core.
        isolates: Whether even a single core's work goes to a worker, as it may exhaust the memory.
        options: For `Workers`.
    """

    def __init__(self, count: int | None = None, isolates: bool = False, **options: Any) -> None:
        self._count, self._isolates, self._options = count or cores(), isolates, options
        self._workers: Workers | None = None
        self._seconds_alone = float("inf") if isolates else 0.0

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the workers at once."""
        if self._workers is not None:
            self._workers.close()
        self._workers = None

    def warm_up(self, job: Job, method: str) -> int:
        """Have every worker call a method of the job, until one is done; return their number."""
        if (sent := self._pickled(job)) is None:
            getattr(job, method)()
            return 1
        calls = [self._submit(_Task(job, sent, method, ())) for _ in range(self._count)]
        while not (done := wait(calls, SECONDS_PER_WAIT, FIRST_COMPLETED).done):
            pass
        done.pop().result()
        return self._count

    def results(
        self, job: Job, method: str, tasks: Iterable[tuple], is_large: bool = False
    ) -> Iterator[Any]:
        """Yield what a method of the job returns for each task's arguments."""
        tasks, sent = iter(tasks), self._pickled(job)
        while sent is None or (self._seconds_alone <= _SECONDS_ALONE and not is_large):
            if (task := next(tasks, None)) is None:
                return
            began = time.perf_counter()
            result = getattr(job, method)(*task)
            self._seconds_alone += time.perf_counter() - began
            yield result
        pending: deque[Future] = deque()
        try:
            while True:
                for task in itertools.islice(tasks, 2 * self._count - len(pending)):
                    pending.append(self._submit(_Task(job, sent, method, task)))
                if not pending:
                    return
                yield result_of(pending.popleft())
        finally:
            for future in pending:
                future.cancel()

    def _pickled(self, job: Job) -> bytes | None:
        """Return the job for other processes; None if the work must stay in this one."""
        if not (self._isolates or (self._count > 1 and has_workers())):
            return None
        return pickled(
            job, lambda x: warnings.warn(f"{job.name} runs on one core: {x}", stacklevel=1)
        )

    def _submit(self, task: _Task) -> Future:
        self._seconds_alone = float("inf")
        self._workers = self._workers or Workers(
            self._count, f"ran {task.job.name}", **self._options
        )
        return self._workers.submit(task)
