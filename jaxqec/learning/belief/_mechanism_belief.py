"""A belief about every mechanism's attenuation, with the prior's widths taken from the data.

The windows overlap, so the likelihood's curvature alone would give wrong errors. Instead the fit's
linear response is applied to draws from the prior and to draws of the shot noise.
"""

import numpy as np

from jaxqec._support.precision import own_settings
from jaxqec.circuits import Device
from jaxqec.learning.belief._hierarchy import LEVELS, USUAL_WIDTHS, Hierarchy
from jaxqec.learning.belief._mode import COLUMNS, Point, find_mode, random_signs
from jaxqec.learning.belief._shot_noise import GROUPS, draw_departures
from jaxqec.learning.belief._widths import WidthEvidence
from jaxqec.learning.belief._window_likelihood import Likelihood, compile_together, scores
from jaxqec.learning.belief._windows import Windows

_MOST_REFITS, _SETTLED = 4, 2.0
_FIRST_LARGE_LEVEL = LEVELS.index("qubit")  # The data fix the few effects before it anyway.
_OUTLIER = 3.5  # An effect of this many widths gets a wider prior of its own.
_MECHANISMS_FOR_ONE_BATCH, _MOST_BATCHES = 3000, 8
_CLEAR_GAIN, _AS_IF_ABSENT = 10.0, 0.02
_TOLERANCE = 0.1


class MechanismBelief:
    """The fit to one set of counts.

    Args:
        device: The mechanisms, with their starting attenuations.
        windows: From `choose_windows`.
        counts: For each of their subsets.
        distrusted: Detectors to leave out.

    Attributes:
        attenuations: The estimates. They leave the starting values only on clear evidence.
        converged: Whether every search so far reached its goal.
    """

    def __init__(
        self, device: Device, windows: Windows, counts: np.ndarray, distrusted: np.ndarray
    ) -> None:
        self._rng, self._widths = np.random.default_rng(0), USUAL_WIDTHS
        hierarchy = Hierarchy.of(device)
        self._level, self._counts = hierarchy.level, counts.astype(float)
        with own_settings(double=True):
            self._likelihood = Likelihood.of(windows, distrusted)
            compile_together(self._likelihood, len(hierarchy.centre), COLUMNS)
            self._mode = self._fit(hierarchy, np.zeros_like(hierarchy.widths))
            self._departures = draw_departures(
                windows, device.model.flips, self._mode.attenuations, int(counts[0]), self._rng
            )
            for done in range(_MOST_REFITS):
                evidence = self._width_evidence()
                likely = evidence.likely(self._rng)
                usual = np.maximum(self._widths, likely)[self._level, None]
                stands_out = np.abs(self._effects) > _OUTLIER * usual
                growth, self._widths = (likely / self._widths)[_FIRST_LARGE_LEVEL:].max(), likely
                self._mode = self._refit(likely, stands_out)
                if growth < _SETTLED and done:
                    break
            proven = evidence.proven(self._rng)
            proven[0] *= 1 if self._gain_of_device_effect() > _CLEAR_GAIN else _AS_IF_ABSENT
            self.attenuations = self._refit(proven, stands_out).attenuations

    def log_errors(self, attenuations: np.ndarray) -> np.ndarray:
        """Return the r.m.s. error of the logs of any estimates, such as `attenuations`."""
        squares, rng = np.log(attenuations / self._mode.attenuations) ** 2, np.random.default_rng(1)
        with own_settings(double=True):
            for mix in np.hsplit(np.eye(GROUPS), GROUPS // COLUMNS):
                right = self._shot_noise(mix) + random_signs(rng, (len(self._level), COLUMNS))
                squares += np.sum(self._mode.hierarchy.spread(self._solve(right)) ** 2, 1) / GROUPS
        return np.sqrt(squares)

    @property
    def _effects(self) -> np.ndarray:
        return self._mode.hierarchy.widths * self._mode.effects

    def _fit(self, hierarchy: Hierarchy, effects: np.ndarray) -> Point:
        mode, self.converged = find_mode(self._likelihood, hierarchy, self._counts, effects)
        if not np.isfinite(mode.attenuations).all():
            raise FloatingPointError("the fit of the error mechanisms is not finite")
        return mode

    def _refit(self, by_level: np.ndarray, stands_out: np.ndarray) -> Point:
        widths = np.where(stands_out, np.abs(self._effects), by_level[self._level, None])
        return self._fit(self._mode.hierarchy._replace(widths=widths), self._effects / widths)

    def _gain_of_device_effect(self) -> float:
        """Return it in log probability: a normal law would overrate a handful of events."""
        others = self._mode.effects * (self._level > 0)[:, None]
        without = Point(self._likelihood, self._mode.hierarchy, self._counts, others)
        return self._mode.value - without.value

    def _solve(self, right: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        effects, converged = self._mode.solve(right, _TOLERANCE, start)
        self.converged &= converged
        return effects

    def _shot_noise(self, mix: np.ndarray) -> np.ndarray:
        """Return the gradients for mixtures of the counts' departures from their mean."""
        departures = (self._departures @ mix.astype(np.float32)).astype(float)
        found = scores(self._likelihood, self._mode.slopes, departures)
        return self._mode.hierarchy.gather(np.asarray(found))

    def _width_evidence(self) -> WidthEvidence:
        """Measure how each level's true effects, and the shot noise, show in the fitted ones."""
        sources, draws = np.arange(COLUMNS), []
        is_drawn, is_noise = self._level[:, None] == sources, sources == len(LEVELS)
        batches = -(-_MECHANISMS_FOR_ONE_BATCH // len(self._mode.attenuations))
        for _ in range(min(batches, _MOST_BATCHES)):
            truth = 1.0 * is_drawn * random_signs(self._rng, is_drawn.shape)
            mix = is_noise * random_signs(self._rng, (GROUPS, COLUMNS)) / GROUPS**0.5
            draws.append(truth - self._solve(truth - self._shot_noise(mix), truth))
        effects = self._mode.effects[:, 0]
        return WidthEvidence(effects, self._level, np.stack(draws, 1), self._widths)
