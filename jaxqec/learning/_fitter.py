"""From the counts of a record to a checked fit."""

from typing import NamedTuple

import numpy as np

from jaxqec.circuits import Device, flip_probability
from jaxqec.learning._event_counts import EventCounts
from jaxqec.learning._model_checks import broken_detectors, check_fit
from jaxqec.learning.belief import MechanismBelief, choose_windows

UNSETTLED = "the search for the best fit did not settle, so its rates and errors are rough"
_FLOOR = 0.1  # Of the prior.


class CheckedFit(NamedTuple):
    """The estimates, and what speaks against them."""

    attenuations: np.ndarray
    belief: MechanismBelief
    broken: list[str]  # Notes on the detectors that were left out.
    misfits: list[str]
    correlations: list[tuple[int, int, float]]

    def probabilities_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each mechanism's p and its standard error."""
        errors = self.belief.log_errors(self.attenuations)
        above, below = (flip_probability(self.attenuations * np.exp(x * errors)) for x in (1, -1))
        return flip_probability(self.attenuations), (above - below) / 2


class Fitter:
    """What the fits to any records of one device share."""

    def __init__(self, device: Device) -> None:
        self.device, model = device, device.model
        self._windows = choose_windows(model.flips, model.attenuations, model.flips[model.is_gauge])

    def new_counts(self) -> EventCounts:
        """Return the counts of no shots."""
        return EventCounts(self._windows, self.device.model.detectors)

    def fit(self, counts: EventCounts) -> CheckedFit:
        """Fit these counts, or refuse them if they cannot be detection events."""
        counts.flush()
        broken, notes = broken_detectors(self.device, counts.singles(), counts.shots)
        belief = MechanismBelief(self.device, self._windows, counts.subsets, broken)
        misfits, correlations = check_fit(self.device, counts, belief.attenuations, broken)
        floor = self._floor(belief.attenuations, correlations)
        if raised := np.count_nonzero(belief.attenuations < floor):
            misfits.append(
                f"those correlations would drive {raised:,} of the mechanisms towards zero, so "
                "these are held at about a tenth of the prior"
            )
        attenuations = np.maximum(belief.attenuations, floor)
        return CheckedFit(attenuations, belief, notes, misfits, correlations)

    def _floor(self, attenuations: np.ndarray, correlations: list) -> np.ndarray:
        """A burst that the model lacks passes for many edges, and leaves the boundary no events.

        Bursts also inflate the typical mechanism, so a floor rises with only its square root.
        """
        model, scale = self.device.model, np.median(attenuations / self.device.model.attenuations)
        checks = self.device.checks.check
        is_touched = np.isin(checks, checks[[x for *pair, _ in correlations for x in pair]])
        is_exposed = (model.flips @ is_touched > 0) & ~model.is_gauge
        return _FLOOR * min(scale, scale**0.5) * model.attenuations * is_exposed
