"""Batches on a Dask cluster. Results return to the client, so workers need no disk."""

import functools
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxqec.engine._problem import Problem
from jaxqec.engine._runner import Batch, Runner, plans_for

_compiling = threading.Lock()
_turn = itertools.count()


@functools.lru_cache(maxsize=32)
def _runner(problem: Problem, device: Any) -> Runner:
    return Runner(problem, plans_for(problem), [device])


def _prepare(problem: Problem) -> list[Runner]:
    with _compiling:
        return [_runner(problem, device) for device in jax.local_devices()]


def _run_batch(problem: Problem, seed: int, span: range) -> Batch:
    """Use one thread and one device; Dask runs as many of these as the worker has threads."""
    runners = _prepare(problem)
    (batch,) = runners[next(_turn) % len(runners)].batches(seed, [span])
    return batch


def _warm_up(problem: Problem) -> tuple[int, int]:
    return _prepare(problem)[0].lanes


class ClusterRunner:
    """The counterpart of `Runner` for a `distributed.Client`. Dask reruns a lost batch."""

    def __init__(self, problem: Problem, client: Any) -> None:
        self._problem, self._client = problem, client
        threads = client.nthreads()
        if not threads:
            warnings.warn("the cluster has no workers yet; waiting for one", stacklevel=1)
            client.wait_for_workers(1)
            threads = client.nthreads()
        warming = [
            client.submit(_warm_up, problem, workers=[worker], allow_other_workers=True, pure=False)
            for worker in threads
        ]
        self.lanes = min(client.gather(warming), key=lambda lanes: lanes[1])

    def batches(
        self, seed: int, spans: Sequence[range], report: Callable[[int], None]
    ) -> Iterator[Batch]:
        """Yield each batch as it finishes. Closing the iterator cancels the rest."""
        from distributed import as_completed

        waiting, arrivals = iter(spans), as_completed(loop=self._client.loop)
        pending: set[Any] = set()

        def top_up() -> None:
            room = 4 * max(sum(self._client.nthreads().values()), 1) - len(pending)
            for span in itertools.islice(waiting, max(room, 0)):
                future = self._client.submit(_run_batch, self._problem, seed, span, pure=False)
                pending.add(future)
                arrivals.add(future)

        try:
            top_up()
            last = time.perf_counter()
            for future in arrivals:
                batch = future.result()
                pending.remove(future)
                top_up()
                report(len(batch.span))
                before, last = last, time.perf_counter()
                yield batch._replace(seconds=last - before)
        finally:
            self._client.cancel(list(pending))
