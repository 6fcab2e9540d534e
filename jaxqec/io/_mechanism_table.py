"""Learned error mechanisms as a table."""

import csv
from typing import IO

import numpy as np

from jaxqec.circuits import ErrorModel, flip_probability


class MechanismTable:
    """Writes a row for each mechanism, once for each window of shots."""

    def __init__(self, file: IO[str], model: ErrorModel) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._writer.writerow(
            ["detectors", "p", "p_se", "p_prior", "observables", "window", "first_shot", "shots"]
        )
        self._file, self._start = file, file.tell() if file.seekable() else None
        self._priors = flip_probability(model.attenuations).tolist()
        self._names = [" ".join(f"D{x}" for x in detectors) for detectors in model.mechanisms]
        self._effects = [
            " or ".join(" ".join(f"L{x}" for x in flips) or "none" for flips in sorted(effects))
            for effects in model.effects
        ]

    def clear(self) -> None:
        """Take back the rows so far, unless they went into a pipe."""
        if self._start is not None and self._file.tell() > self._start:
            self._file.seek(self._start)
            self._file.truncate()

    def write(self, window: int, first: int, shots: int, p: np.ndarray, p_se: np.ndarray) -> None:
        """Add the rows of one window."""
        columns = (self._names, p.tolist(), p_se.tolist(), self._priors, self._effects)
        self._writer.writerows(
            [name, f"{value:.9g}", f"{error:.3g}", f"{prior:.6g}", effect, window, first, shots]
            for name, value, error, prior, effect in zip(*columns, strict=True)
        )
