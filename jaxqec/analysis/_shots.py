"""Batches of shots, sampled and decoded on every core.

Stim and the decoders hold Python's lock, so the workers are processes. They never import JAX.
"""

import contextlib
import functools
import itertools
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxqec._support.machine import cores
from jaxqec._support.workers import pickled_for_workers, start_workers
from jaxqec.circuits import Memory
from jaxqec.decoders import Decoder

_SECONDS_ALONE = 1.0  # Less work than this is done before a worker could start.
_DETECTORS_PER_BATCH = 2**22
_FIRST_BATCH = 64


def _counter(memory: Memory, decoder: Decoder) -> Callable[[int, int], int]:
    """Return a function that counts the failures in some shots from one seed."""
    circuit, decode = memory.circuit(), decoder.compile(memory)

    def count(shots: int, seed: int) -> int:
        sampler = circuit.compile_detector_sampler(seed=seed)
        events, flips = sampler.sample(shots, separate_observables=True, bit_packed=True)
        return int(np.count_nonzero(decoder.mispredicts(decode, events, flips)))

    return count


@functools.lru_cache(maxsize=1)
def _workers_counter(job: bytes) -> Callable[[int, int], int]:
    return _counter(*pickle.loads(job))  # From this run's own parent.


def _count_in_worker(job: bytes, shots: int, seed: int) -> int:
    return _workers_counter(job)(shots, seed)


def _batches(
    memory: Memory, decoder: Decoder, shots: int, seed: Sequence[int]
) -> Iterator[tuple[int, int]]:
    """Yield each batch's size and seed. They grow, and depend on no property of the machine."""
    largest = max(
        int(_DETECTORS_PER_BATCH / decoder.cost / max(memory.detectors, 16)), _FIRST_BATCH
    )
    done, seeds = 0, np.random.default_rng(seed).bit_generator
    while done < shots:
        size = min(max(done // 4, _FIRST_BATCH), largest, shots - done)
        done += size
        yield size, int(seeds.random_raw())


class ShotPool(contextlib.AbstractContextManager):
    """Worker processes, which start only once there is enough work for them."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._seconds_alone = 0.0

    def __exit__(self, *_: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)

    def failures(
        self, memory: Memory, decoder: Decoder, shots: int, seed: Sequence[int], is_exact: bool
    ) -> Iterator[tuple[int, int]]:
        """Yield each batch's shots and failures, in order. `is_exact` if all will be taken."""
        batches = _batches(memory, decoder, shots, seed)
        job = pickled_for_workers((memory, decoder), f"the {decoder.name} decoder")
        is_large = is_exact and shots * memory.detectors * decoder.cost > 16 * _DETECTORS_PER_BATCH
        if job is None or (self._executor is None and not is_large):
            count = _counter(memory, decoder)
            for size, batch_seed in batches:
                began = time.perf_counter()
                yield size, count(size, batch_seed)
                self._seconds_alone += time.perf_counter() - began
                if job is not None and self._seconds_alone > _SECONDS_ALONE:
                    break
        if job is not None:
            yield from self._in_workers(job, batches, decoder)

    def _in_workers(
        self, job: bytes, batches: Iterator[tuple[int, int]], decoder: Decoder
    ) -> Iterator[tuple[int, int]]:
        from loky import BrokenProcessPool

        pending: deque = deque()
        try:
            while True:
                for size, seed in itertools.islice(batches, 2 * cores() - len(pending)):
                    pending.append(
                        (size, self._started().submit(_count_in_worker, job, size, seed))
                    )
                if not pending:
                    return
                size, future = pending.popleft()
                yield size, future.result()
        except BrokenProcessPool as error:
            raise OSError(
                f"a process that ran the {decoder.name} decoder died, perhaps for lack of memory"
            ) from error

    def _started(self) -> Any:
        if self._executor is None:
            self._executor = start_workers(cores())
        return self._executor
