"""A detector error model, learned from a device's detection events."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec._support.console import printable
from jaxqec.circuits import Device, describe_device, flip_probability
from jaxqec.filters import MechanismBelief, choose_windows
from jaxqec.tracking._counts_over_time import CountsOverTime
from jaxqec.tracking._drift import Changes, find_changes
from jaxqec.tracking._event_counts import MAX_SHOTS, EventCounts, as_events
from jaxqec.tracking._fit import MisfitWarning
from jaxqec.tracking._model_checks import Findings, broken_detectors, check_fit, names

if TYPE_CHECKING:
    import stim

_UNSETTLED = "the search for the best fit did not settle, so its rates and errors are rough"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelFit:
    """What a record says of a device. A mechanism is every error that fires the same detectors.

    Attributes:
        shots: The number of shots.
        mechanisms: Each one's detectors.
        p: Each one's probability.
        p_se: Its standard error.
        fits: False if the record is implausible under the model; `notes` says why.
        notes: What to know before using the model.
        correlations: Two detectors that the model cannot tie together, and the probability of
            whatever fires both; the strongest first.
        changed: The detectors whose rates changed between windows; None without windows.
        detection_rates: The share of shots in which each detector fired, as (windows, detectors).
        window_shots: The number of shots in each window. Without windows there is one.
    """

    shots: int
    mechanisms: list[tuple[int, ...]]
    p: np.ndarray
    p_se: np.ndarray
    fits: bool
    notes: list[str]
    correlations: list[tuple[int, int, float]]
    changed: list[int] | None
    detection_rates: np.ndarray
    window_shots: np.ndarray
    _device: Device

    def __repr__(self) -> str:
        head = (
            f"{len(self.p):,} mechanisms from {self.shots:,} shots, with a median error of "
            f"{np.median(self.p_se / self.p):.0%}; the model {'fits' if self.fits else 'MISFITS'}"
        )
        return printable("\n  Note: ".join([head, *self.notes]))


class _Checked(NamedTuple):
    belief: MechanismBelief
    findings: Findings


class ModelLearner:
    """Learns the probability of each error mechanism, in memory that does not grow with the shots.

    Args:
        prior: A noisy `stim.Circuit` or a `stim.DetectorErrorModel`, which gives the mechanisms
            and their starting rates; or a noiseless circuit, which gets uniform noise.
        window: Look for drift between windows of this many shots.
    """

    def __init__(
        self, prior: "stim.Circuit | stim.DetectorErrorModel", *, window: int | None = None
    ) -> None:
        if window is not None:
            window = checks.whole_number("window", window, 1, MAX_SHOTS)
        self._device = describe_device(prior)
        model = self._device.model
        self._windows = choose_windows(model.flips, model.attenuations)
        self._counts = EventCounts(self._windows, model.detectors)
        self._over_time = None if window is None else CountsOverTime(self._device, window)
        self._latest: _Checked | None = None

    @property
    def shots(self) -> int:
        """The number of shots so far."""
        return self._counts.shots

    def update(self, events: Any) -> None:
        """Take in more shots: booleans of shape (shots, detectors), or one shot alone."""
        events = as_events(events, self._device.model.detectors)
        if self._over_time is not None:
            self._over_time.add(events)
        self._counts.add(events)
        self._latest = None if len(events) else self._latest

    def model(self) -> "stim.DetectorErrorModel":
        """Return the prior's model with the learned probabilities. Warns if it does not fit."""
        model = self._device.model
        if not self.shots:
            return model.with_attenuations(model.attenuations)
        belief, findings = self._checked()
        if findings.notes:
            warnings.warn(printable("; ".join(findings.notes)), MisfitWarning, stacklevel=2)
        return model.with_attenuations(belief.attenuations)

    def fit(self) -> ModelFit:
        """Return each mechanism's probability with its error, and what the model leaves out."""
        if not self.shots:
            raise ValueError("there is nothing to fit yet: call update with some shots")
        belief, findings = self._checked()
        p, p_se = probabilities_and_errors(belief)
        misfits = [*findings.notes]
        misfits += [_UNSETTLED] * (not belief.converged and _UNSETTLED not in misfits)
        counts, over_time, changes = self._counts, self._over_time, Changes([], [])
        fired, shots = [counts.singles()], [counts.shots]
        if over_time is not None:
            changes = find_changes(self._device, over_time, belief.attenuations)
            fired, shots = over_time.fired, over_time.shots
        return ModelFit(
            shots=self.shots,
            mechanisms=list(self._device.model.mechanisms),
            p=p,
            p_se=p_se,
            fits=not misfits,
            notes=misfits + changes.notes + _prior_notes(self._device),
            correlations=list(findings.correlations),
            changed=None if over_time is None else changes.detectors,
            detection_rates=np.array(fired) / np.array(shots)[:, None],
            window_shots=np.array(shots),
            _device=self._device,
        )

    def _checked(self) -> _Checked:
        if self._latest is None:
            belief, broken, notes = fit_counts(self, self._counts)
            findings = check_fit(self._device, self._counts, belief.attenuations, broken)
            notes += findings.notes + [_UNSETTLED] * (not belief.converged)
            self._latest = _Checked(belief, findings._replace(notes=notes))
        return self._latest


def fit_counts(
    learner: ModelLearner, counts: EventCounts
) -> tuple[MechanismBelief, np.ndarray, list[str]]:
    """Return the fit to these counts, the detectors that it leaves out, and notes on them."""
    counts.flush()
    broken, notes = broken_detectors(learner._device, counts.singles(), counts.shots)
    return MechanismBelief(learner._device, learner._windows, counts.subsets, broken), broken, notes


def probabilities_and_errors(belief: MechanismBelief) -> tuple[np.ndarray, np.ndarray]:
    """Return each mechanism's p and its standard error."""
    attenuations, errors = belief.attenuations, belief.log_errors()
    above, below = (flip_probability(attenuations * np.exp(x * errors)) for x in (1, -1))
    return flip_probability(attenuations), (above - below) / 2


def _prior_notes(device: Device) -> list[str]:
    model, notes = device.model, []
    if twins := [x for x, of in zip(model.mechanisms, model.effects, strict=True) if len(of) > 1]:
        notes.append(
            f"the events cannot tell apart errors that fire the same detectors but flip different "
            f"observables, so those keep the prior's proportions. That holds for {len(twins):,} of "
            f"the mechanisms: {', '.join(map(names, twins[:10]))}" + ", …" * (len(twins) > 10)
        )
    if model.unseen:
        flipped = " ".join(f"L{x}" for x in sorted(model.unseen))
        notes.append(
            f"some errors flip {flipped} and fire no detector, so the events cannot tell them from "
            "no error; they keep the prior's probabilities"
        )
    return notes
