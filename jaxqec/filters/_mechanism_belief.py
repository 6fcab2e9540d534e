"""A belief about every mechanism's attenuation, with the prior's widths taken from the data.

The windows overlap, so the likelihood's curvature alone would give wrong errors. Instead the fit's
linear response is applied to draws from the prior and to the scatter between groups of shots.
"""

import numpy as np

from jaxqec._support.precision import own_settings
from jaxqec.circuits import Device
from jaxqec.filters._hierarchy import LEVELS, WIDTHS, Hierarchy
from jaxqec.filters._mode import COLUMNS, find_mode, random_signs
from jaxqec.filters._widths import likely_widths
from jaxqec.filters._window_likelihood import Likelihood, compile_together, scores
from jaxqec.filters._windows import Windows

_USUAL = np.array(list(WIDTHS.values()))
_MOST_REFITS, _SETTLED = 3, 2.0
_FIRST_LARGE_LEVEL = LEVELS.index("qubit")  # The data fix the few effects before it anyway.
_OUTLIER = 3.5  # An effect of this many widths gets a wider prior of its own.
_MECHANISMS_FOR_ONE_BATCH = 3000
_TOLERANCE = 0.1


class MechanismBelief:
    """The fit to one set of counts.

    Args:
        device: The mechanisms, with their starting attenuations.
        windows: From `choose_windows`.
        counts: (subsets, groups), for a multiple of eight like groups of shots.
        distrusted: Detectors to leave out.

    Attributes:
        attenuations: The most probable ones.
        from_even_shots: The same from the even groups alone, which are fitted first.
        widths: Of each of the prior's levels.
        converged: Whether every search so far reached its goal.
    """

    def __init__(
        self, device: Device, windows: Windows, counts: np.ndarray, distrusted: np.ndarray
    ) -> None:
        self._rng, self.widths = np.random.default_rng(0), _USUAL
        hierarchy = Hierarchy.of(device)
        self._level, self._counts = hierarchy.level, counts[:, ::2]
        with own_settings(double=True):
            self._likelihood = Likelihood.of(windows, distrusted)
            compile_together(self._likelihood, len(hierarchy.centre), COLUMNS)
            self._fit(hierarchy, np.zeros_like(hierarchy.widths))
            for _ in range(_MOST_REFITS):
                if self._refit() < _SETTLED:
                    break
            self.from_even_shots, self._counts = self._mode.attenuations, counts
            self._fit(self._mode.hierarchy, self._mode.effects)
            self._refit()
        self.attenuations = self._mode.attenuations
        if not np.isfinite(self.attenuations).all():
            raise FloatingPointError("the fit of the error mechanisms is not finite")

    def log_errors(self) -> np.ndarray:
        """Return the standard error of each log attenuation."""
        groups, rng = self._counts.shape[1], np.random.default_rng(1)
        squares = np.zeros(len(self.attenuations))
        with own_settings(double=True):
            for mix in np.hsplit(np.sqrt(groups) * np.eye(groups), groups // COLUMNS):
                right = self._shot_noise(mix) + random_signs(rng, (len(self._level), COLUMNS))
                squares += np.sum(self._mode.hierarchy.spread(self._solve(right)) ** 2, axis=1)
        return np.sqrt(squares / groups)

    def _fit(self, hierarchy: Hierarchy, effects: np.ndarray) -> None:
        self._total = self._counts.sum(1, float)
        self._mode, self.converged = find_mode(self._likelihood, hierarchy, self._total, effects)

    def _solve(self, right: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        effects, converged = self._mode.solve(right, _TOLERANCE, start)
        self.converged &= converged
        return effects

    def _shot_noise(self, mix: np.ndarray) -> np.ndarray:
        """Return the gradients for mixtures of the groups' departures from their mean."""
        shots, groups = self._counts[0], len(mix)
        departures = self._counts @ mix - np.outer(self._total, shots @ mix / shots.sum())
        found = np.asarray(scores(self._likelihood, self._mode.slopes, departures))
        return self._mode.hierarchy.gather(found) * np.sqrt(groups / (groups - 1))

    def _refit(self) -> float:
        """Fit again with better widths, and return the most that a level's grew, as a factor."""
        effects, likely = self._mode.hierarchy.widths * self._mode.effects, self._likely_widths()
        stands_out = np.abs(effects) > _OUTLIER * np.maximum(self.widths, likely)[self._level, None]
        growth, self.widths = (likely / self.widths)[_FIRST_LARGE_LEVEL:].max(), likely
        widths = np.where(stands_out, np.abs(effects), likely[self._level, None])
        self._fit(self._mode.hierarchy._replace(widths=widths), effects / widths)
        return growth

    def _likely_widths(self) -> np.ndarray:
        """Measure how each level's true effects show in the fitted ones, and invert that."""
        # A column for each level. The device's effect is all but known, so shot noise joins it.
        sources = np.r_[np.arange(len(_USUAL)), np.zeros(COLUMNS - len(_USUAL), int)]
        is_drawn, groups = self._level[:, None] == sources, self._counts.shape[1]
        batches = min(-(-_MECHANISMS_FOR_ONE_BATCH // len(self._mode.attenuations)), 6)
        squares = np.zeros(is_drawn.shape)
        for _ in range(batches):
            truth = 1.0 * is_drawn * random_signs(self._rng, is_drawn.shape)
            mix = 1.0 * (sources == 0) * random_signs(self._rng, (groups, COLUMNS))
            missed = self._solve(truth - self._shot_noise(mix), truth * (sources > 0))
            squares += (truth - missed) ** 2 / batches
        responses = np.array([squares[:, sources == x].mean(1) for x in range(len(_USUAL))])
        effects = self._mode.effects[:, 0]
        return likely_widths(effects, self._level, responses, self.widths, _USUAL, self._rng)
