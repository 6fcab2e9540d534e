"""Failures on recorded shots. Workers run this, so it must not import JAX."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqec.decoders._interface import find_decoder


class Recording(NamedTuple):
    """A file in which each shot is its packed detectors and then its packed observables."""

    path: str
    event_bytes: int
    flip_bytes: int


@functools.lru_cache(maxsize=2)
def _compiled(decoder: str, model_path: str) -> Any:
    import stim

    return find_decoder(decoder, "shots").compile_model(
        stim.DetectorErrorModel.from_file(model_path)
    )


def recorded_failures(
    decoder: str, model_path: str, recording: Recording, first: int, shots: int
) -> np.ndarray:
    """Return whether each shot fails. The file at `model_path` must never change."""
    size = recording.event_bytes + recording.flip_bytes
    rows = np.fromfile(recording.path, np.uint8, shots * size, offset=first * size)
    parts = np.hsplit(rows.reshape(shots, size), [recording.event_bytes])
    return _fails(_compiled(decoder, model_path), *parts)


def _fails(decode: Any, events: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """A shot that no errors of the model could give counts as a failure."""
    try:
        return (decode(np.ascontiguousarray(events)) != flips).any(1)
    except ValueError as error:
        if "matching" not in str(error).lower():
            raise
    if len(events) == 1:
        return np.ones(1, bool)
    parts = zip(np.array_split(events, 2), np.array_split(flips, 2), strict=True)
    return np.concatenate([_fails(decode, *part) for part in parts])
