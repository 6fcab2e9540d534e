"""Predictions for recorded shots. Workers run this, so it must not import JAX."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqec.decoders._interface import Decoder


class Recording(NamedTuple):
    """A file in which each shot is its packed detectors and then its packed observables."""

    path: str
    event_bytes: int
    flip_bytes: int

    def append(self, rows: np.ndarray) -> None:
        """Add shots."""
        with open(self.path, "ab") as file:
            file.write(rows.tobytes())

    def read(self, first: int, shots: int) -> np.ndarray:
        """Return up to this many shots."""
        size = self.event_bytes + self.flip_bytes
        return np.fromfile(self.path, np.uint8, shots * size, offset=first * size).reshape(-1, size)


@functools.lru_cache(maxsize=2)
def _compiled(decoder: Decoder, model_path: str) -> Any:
    import stim

    return decoder.compile_model(stim.DetectorErrorModel.from_file(model_path))


def recorded_predictions(
    decoder: Decoder, model_path: str, recording: Recording, first: int, shots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each shot fails, and its packed prediction. The model must never change."""
    events, flips = np.hsplit(recording.read(first, shots), [recording.event_bytes])
    return _predictions(_compiled(decoder, model_path), events, flips)


def _predictions(decode: Any, events: np.ndarray, flips: np.ndarray) -> Any:
    """A shot that no errors of the model could give counts as a failure."""
    try:
        predicted = decode(np.ascontiguousarray(events))
        return (predicted != flips).any(1), predicted
    except ValueError as error:
        if "matching" not in str(error).lower():
            raise
    if len(events) == 1:
        return np.ones(1, bool), np.zeros_like(flips)
    halves = zip(np.array_split(events, 2), np.array_split(flips, 2), strict=True)
    parts = [_predictions(decode, *half) for half in halves]
    return tuple(np.concatenate(x) for x in zip(*parts, strict=True))
