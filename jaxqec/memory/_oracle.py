"""The frames of a memory experiment, for one who knows every channel."""

import functools

import numpy as np

from jaxqec.analysis.design import best_pattern, floored_log_weights, pattern_frames
from jaxqec.circuits import Memory
from jaxqec.codes import Code
from jaxqec.geometry import rates_in_frames
from jaxqec.memory._steering import has_moved

_SEARCHES = 4


@functools.lru_cache(maxsize=8)
def _first_pattern(code: Code, rates: bytes, readout_error: float, rounds: int) -> np.ndarray:
    """Devices that differ only in their axes share this search."""
    on_x = Memory(code, np.frombuffer(rates, np.float32).reshape(-1, 3), readout_error, rounds)
    swapped = np.zeros(code.n, bool)
    for search in range(_SEARCHES):
        swapped = best_pattern(on_x, [search, 0, 1], swapped)
    return swapped


class MemoryOracle:
    """After `tell`, `memory` is the experiment in the designed frames."""

    def __init__(self, code: Code, readout_error: float, rounds: int, cliffords: bool) -> None:
        self._code, self._options, self._cliffords = code, (readout_error, rounds), cliffords
        self._swapped, self._designs = np.zeros(code.n, bool), 0

    def tell(self, errors: np.ndarray) -> None:
        """Take each qubit's true pA. The pattern is designed again if the rates have moved."""
        shapes = errors / np.maximum(np.linalg.trace(errors), 1e-300)[:, None, None]
        frames = pattern_frames(shapes, np.zeros_like(self._swapped), self._cliffords)
        on_x = rates_in_frames(errors, frames)
        weights = floored_log_weights(on_x)
        if not self._designs or has_moved(weights, self._weights):
            if self._designs:
                memory = Memory(self._code, on_x, *self._options)
                self._swapped = best_pattern(memory, [self._designs], self._swapped)
            else:
                rounded = np.float32(np.where(on_x > 1e-12 * on_x.max(), on_x, 0))
                self._swapped = _first_pattern(self._code, rounded.tobytes(), *self._options)
            self._weights: np.ndarray = weights
            self._designs += 1
        rates = np.where(self._swapped[:, None], on_x[:, ::-1], on_x)
        self.memory = Memory(self._code, rates, *self._options)
