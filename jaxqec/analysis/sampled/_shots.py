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
from typing import NamedTuple

import numpy as np

from jaxqec._support.machine import cores
from jaxqec._support.workers import Workers, pickled_for_workers
from jaxqec.circuits import Memory
from jaxqec.decoders import Decoder

_SECONDS_ALONE = 1.0  # Less work than this is done before a worker could start.
_DETECTORS_PER_BATCH = 2**22
_FIRST_BATCH = 64


class Tally(NamedTuple):
    """How a batch ended."""

    shots: int
    failures: int
    discards: int


def _counter(memory: Memory, decoder: Decoder) -> Callable[[int, int], Tally]:
    """Return a function that tallies some shots from one seed."""
    circuit, decode = memory.circuit(), decoder.compile(memory)

    def count(shots: int, seed: int) -> Tally:
        sampler = circuit.compile_detector_sampler(seed=seed)
        events, flips = sampler.sample(shots, separate_observables=True, bit_packed=True)
        failed, discarded = decoder.verdicts(decode, events, flips)
        return Tally(shots, int(failed.sum()), int(discarded.sum()))

    return count


@functools.lru_cache(maxsize=1)
def _workers_counter(job: bytes) -> Callable[[int, int], Tally]:
    return _counter(*pickle.loads(job))  # From this run's own parent.


def _count_in_worker(job: bytes, shots: int, seed: int) -> Tally:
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
        self._workers: Workers | None = None
        self._seconds_alone = 0.0

    def __exit__(self, *_: object) -> None:
        if self._workers is not None:
            self._workers.close()

    def failures(
        self, memory: Memory, decoder: Decoder, shots: int, seed: Sequence[int], is_exact: bool
    ) -> Iterator[Tally]:
        """Yield each batch's tally, in order. `is_exact` if all will be taken."""
        batches = _batches(memory, decoder, shots, seed)
        job = pickled_for_workers((memory, decoder), f"the {decoder.name} decoder")
        is_large = is_exact and shots * memory.detectors * decoder.cost > 16 * _DETECTORS_PER_BATCH
        if job is None or (self._workers is None and not is_large):
            count = _counter(memory, decoder)
            for size, batch_seed in batches:
                began = time.perf_counter()
                yield count(size, batch_seed)
                self._seconds_alone += time.perf_counter() - began
                if job is not None and self._seconds_alone > _SECONDS_ALONE:
                    break
        if job is None:
            return
        pending: deque = deque()
        while True:
            for batch in itertools.islice(batches, 2 * cores() - len(pending)):
                self._workers = self._workers or Workers(cores(), f"ran the {decoder.name} decoder")
                pending.append(self._workers.submit(_count_in_worker, job, *batch))
            if not pending:
                return
            yield pending.popleft().result()
