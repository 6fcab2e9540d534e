"""Whether a learned model decodes better, on shots that its fit did not see."""

import contextlib
import functools
import importlib.util
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxqec._support.machine import cores
from jaxqec._support.progress import progress_reporter
from jaxqec._support.workers import has_workers, start_workers
from jaxqec.decoders import Recording, find_decoder, recorded_failures
from jaxqec.tracking._learner import ModelLearner

_MECHANISMS_FOR_BPOSD = 2 * 10**7  # Times the shots.
_DETECTORS_IN_A_JOB = 2**21  # Over its shots, for matching.


class Comparison(NamedTuple):
    """A decoder's failures with the prior's model and with the learned one."""

    decoder: str
    shots: int
    before: int
    after: int
    gain_se: float  # Of their difference, from the shots on which only one of them failed.
    notes: list[str]


class HeldOutShots(contextlib.AbstractContextManager):
    """A record's odd shots, with their observables. They wait on the disk for the fit."""

    def __init__(self, learner: ModelLearner) -> None:
        self._learner, self._model, self._seen = learner, learner._device.model, 0
        if not self._model.is_graph and importlib.util.find_spec("ldpc") is None:
            raise ValueError(
                "the model has errors that matching cannot decode, so --observables needs BP-OSD: "
                "install jaxqec's `ldpc` extra"
            )
        self._decoder = "matching" if self._model.is_graph else "bposd"
        self._folder = tempfile.TemporaryDirectory(prefix="jaxqec-")
        sizes = (-(-x // 8) for x in (self._model.detectors, self._model.observables))
        self._recording = Recording(str(Path(self._folder.name, "shots")), *sizes)
        self._workers: Any = None
        self._jobs: list[list[Callable[[], np.ndarray]]] = []

    def __exit__(self, *_: object) -> None:
        if self._workers is not None:
            self._workers.shutdown(kill_workers=True)
        self._folder.cleanup()

    def add(self, events: np.ndarray, observables: np.ndarray) -> None:
        """Take the shots that the learner has just taken."""
        odd = slice(1 - self._seen % 2, None, 2)
        packed = [np.packbits(x[odd], axis=1, bitorder="little") for x in (events, observables)]
        with open(self._recording.path, "ab") as file:
            file.write(np.hstack(packed).tobytes())
        self._seen += len(events)

    def _shots(self) -> int:
        affordable = max(_MECHANISMS_FOR_BPOSD // len(self._model.mechanisms), 200)
        return self._seen // 2 if self._model.is_graph else min(self._seen // 2, affordable)

    def start(self) -> None:
        """Fit the record, and set other processes to decode it meanwhile."""
        if not self._shots():
            raise ValueError("--observables needs at least two shots, to fit one and decode one")
        self._submit("before", self._model.attenuations)
        self._submit("after", self._learner._checked().belief.from_even_shots)

    def _submit(self, name: str, attenuations: np.ndarray) -> None:
        path, shots = str(Path(self._folder.name, name)), self._shots()
        self._model.with_attenuations(attenuations).to_file(path)
        cost = find_decoder(self._decoder, "shots").cost * self._model.detectors
        step = max(int(_DETECTORS_IN_A_JOB / cost), 1)
        decode = functools.partial(recorded_failures, self._decoder, path, self._recording)
        jobs = [functools.partial(decode, x, min(step, shots - x)) for x in range(0, shots, step)]
        if len(jobs) > 1 and has_workers():
            # While a short record is fitted, one core is enough for it.
            self._workers = self._workers or start_workers(min(cores(), 1 + len(jobs) // 8))
            jobs = [self._workers.submit(job).result for job in jobs]
        self._jobs.append(list(jobs))

    def comparison(self, progress: bool) -> Comparison:
        """Wait for the decoding that `start` began."""
        from loky import BrokenProcessPool

        totals, shots, notes = np.zeros(3, int), self._shots(), []
        with progress_reporter("decoding", shots, progress, "shots") as report:
            for jobs in zip(*self._jobs, strict=True):
                try:
                    old, new = (job() for job in jobs)
                except BrokenProcessPool as error:
                    raise OSError("a decoding process died, perhaps for lack of memory") from error
                totals += [old.sum(), new.sum(), (old != new).sum()]
                report(len(old))
        before, after, either = totals.tolist()
        if shots < self._seen // 2:
            notes.append(f"BP-OSD is slow, so it decoded only the first {shots:,} odd shots")
        if min(before, after) > shots * (1 - 0.5**self._model.observables) - 2 * shots**0.5:
            notes.append(
                "decoding does no better than guessing, so the observables may not be these shots'"
            )
        return Comparison(self._decoder, shots, before, after, either**0.5, notes)
