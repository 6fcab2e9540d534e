"""An experiment's tasks, done on every core and answered in order.

Stim and the decoders hold Python's lock, so the workers are processes. They never import JAX.
"""

import contextlib
import functools
import itertools
import pickle
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from jaxqec._support.machine import cores, result_of
from jaxqec._support.workers import Workers, pickled_for_workers
from jaxqec.analysis.sampled._experiment import Experiment

_SECONDS_ALONE = 1.0  # Less work than this is done before a worker could start.


@functools.lru_cache(maxsize=1)
def _workers_experiment(job: bytes) -> Experiment:
    return pickle.loads(job)  # From this run's own parent.


def _do_in_worker(job: bytes, method: str, task: tuple) -> Any:
    return getattr(_workers_experiment(job), method)(*task)


class Pool(contextlib.AbstractContextManager):
    """Worker processes, which start only once there is enough work for them."""

    def __init__(self) -> None:
        self._workers: Workers | None = None
        self._seconds_alone = 0.0

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the workers at once."""
        if self._workers is not None:
            self._workers.close()
        self._workers = None

    def results(
        self, experiment: Experiment, method: str, tasks: Iterable[tuple], is_large: bool = False
    ) -> Iterator[Any]:
        """Yield what a method of the experiment returns for each task's arguments."""
        tasks, name = iter(tasks), f"the {experiment.decoder.name} decoder"
        job = pickled_for_workers(experiment, name)
        while job is None or (self._seconds_alone <= _SECONDS_ALONE and not is_large):
            if (task := next(tasks, None)) is None:
                return
            began = time.perf_counter()
            result = getattr(experiment, method)(*task)
            self._seconds_alone += time.perf_counter() - began
            yield result
        self._seconds_alone = float("inf")
        pending: deque = deque()
        try:
            while True:
                for task in itertools.islice(tasks, 2 * cores() - len(pending)):
                    self._workers = self._workers or Workers(cores(), f"ran {name}")
                    pending.append(self._workers.submit(_do_in_worker, job, method, task))
                if not pending:
                    return
                yield result_of(pending.popleft())
        finally:
            for future in pending:
                future.cancel()
