"""A code's memory experiment, with perfect gates and free turns."""

import functools
from typing import Any

import numpy as np

from jaxqec.analysis.design import best_pattern, pattern_ranks
from jaxqec.circuits import PROBE, Memory, flip_probability
from jaxqec.codes import Code
from jaxqec.geometry import rates_in_frames
from jaxqec.memory._belief import FIRST_GUESS
from jaxqec.memory._experiment import MemoryExperiment
from jaxqec.memory._layout import Layout
from jaxqec.memory._measurement import Forecast

MAX_NEIGHBOURS = 1000


def check_tracked_size(code: Code) -> None:
    """Refuse a code whose windows would take too long to choose."""
    rows = np.vstack([code.hx, code.hz]).astype(np.int64)
    if not rows.any():
        raise ValueError(f"{code} has no checks, so there is nothing to learn from")
    if (most := int((rows.sum(1) @ rows).max())) > MAX_NEIGHBOURS:
        raise ValueError(
            f"the weights of a qubit's checks may sum to at most {MAX_NEIGHBOURS:,} for tracking, "
            f"but in {code} they reach {most:,}"
        )


def pattern_prices(swapped: np.ndarray) -> np.ndarray:
    """Turns are free here, so only the prices' order counts."""
    return 3.0 - pattern_ranks(swapped)


class CodeMemory(MemoryExperiment):
    """Its lone offsets are the checks' readout errors. A simulated device has `readout_error`."""

    def __init__(self, code: Code, rounds: int, readout_error: float) -> None:
        self.code, self._readout_error = code, readout_error
        self.qubits, self.rounds, self.turn_error = list(range(code.n)), [rounds], 0.0
        width = len(code.hx) + len(code.hz)
        self.detectors = [(rounds + 1) * width]
        self.layout = Layout([_traced_model(code, rounds)], code.n, ["readout"] * width)
        lone = np.flatnonzero(self.layout.families.scales)
        self._readouts = lone[np.argsort(self.layout.families.offsets[lone])]
        self.true_offsets = readout_error * (self.layout.prior > 0)

    def readout_errors(self, forecast: Forecast) -> np.ndarray:
        """Return each check's."""
        return flip_probability(2 * forecast.strengths[self._readouts])

    def model(self, forecast: Forecast, circuit: int) -> Memory:
        rates = np.asarray(forecast.rates)
        return Memory(self.code, rates, self.readout_errors(forecast), *self.rounds)

    def truth(self, errors: Any, frames: np.ndarray, circuit: int) -> Memory:
        rates = rates_in_frames(errors, frames).round(13)
        return Memory(self.code, rates, self._readout_error, *self.rounds)

    def prices(
        self, rates: np.ndarray, unturned: np.ndarray, offsets: np.ndarray, seed: Any, rival: Any
    ) -> np.ndarray:
        flip = min(offsets[self._readouts].mean(), 0.45)
        on_x = Memory(self.code, rates[:, [2, 0, 1]], flip, *self.rounds)
        return pattern_prices(best_pattern(on_x, seed, rival[:, 0] > rival[:, 2]))


code_memory = functools.lru_cache(maxsize=4)(CodeMemory)


def _traced_model(code: Code, rounds: int) -> Any:
    """Return the model of `Memory`, as `LongWaits` would trace it, but without observables."""
    import stim

    flips = np.vstack([np.kron(code.hx, [0, 1, 1]), np.kron(code.hz, [1, 1, 0])])
    width, idle = flips.shape
    lines = [
        f"error[{source}]({PROBE}) " + " ".join(f"D{x}" for x in np.flatnonzero(column))
        for source, column in enumerate(flips.T)
    ]
    lines += [f"error[{idle + x}]({FIRST_GUESS / 2}) D{x} D{x + width}" for x in range(width)]
    body = "\n".join([*lines, f"shift_detectors {width}"])
    return stim.DetectorErrorModel(f"repeat {rounds} {{\n{body}\n}}")
