"""The most probable effects, by Gauss–Newton steps. Call it with 64-bit types enabled."""

import functools
from collections.abc import Callable

import numpy as np

from jaxqec.learning.belief._evidence import Evidence
from jaxqec.learning.belief._hierarchy import Hierarchy

COLUMNS = 8
_MOST_STEPS, _MOST_HALVINGS, _MOST_ITERATIONS = 60, 20, 500
_LONGEST_STEP = 2.0  # In any log attenuation.
_STEP_TOLERANCE = 0.15
_GAIN_FOR_A_MECHANISM = 5e-4  # Left to make, in log probability; a standard error is worth 0.5.


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return ±1, which estimate a variance with less noise than normal draws do."""
    return 2 * rng.integers(2, size=shape, dtype=np.int8) - 1


class Point:
    """Some effects, with the log posterior's value, gradient and curvature there."""

    def __init__(self, evidence: Evidence, hierarchy: Hierarchy, effects: np.ndarray) -> None:
        self._evidence, self.hierarchy, self.effects = evidence, hierarchy, effects
        self.attenuations = np.exp(hierarchy.centre + hierarchy.spread(effects)[:, 0])
        value, gradient, self.slopes = evidence.evaluate(self.attenuations)
        self.value = value - np.sum(effects**2) / 2
        self.gradient = hierarchy.gather(gradient[:, None]) - effects

    def _curvature(self, effects: np.ndarray) -> np.ndarray:
        pushed = self._evidence.product(self.slopes, self.hierarchy.spread(effects))
        return effects + self.hierarchy.gather(pushed)

    @functools.cached_property
    def _precondition(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.hierarchy.rough_inverse(self._evidence.diagonal(self.slopes))

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """Divide each column of `right` by the curvature, by conjugate gradients.

        A column with a `start` gets its distance from there right too, even where that is small.
        Also returns whether every column converged.
        """
        precondition = self._precondition
        solution = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._curvature(start)
        direction = precondition(residual)
        size, scale = _dots(residual, direction), _dots(solution, solution)
        goal = tolerance**2 * np.where(scale > 0, np.minimum(size, scale), size)
        for _ in range(_MOST_ITERATIONS):
            if (size <= goal).all():
                return solution, True
            pushed = self._curvature(direction)
            length = size / np.maximum(_dots(direction, pushed), 1e-300)
            solution += length * direction
            residual -= length * pushed
            guess, last_size = precondition(residual), np.maximum(size, 1e-300)
            size = _dots(residual, guess)
            direction = guess + size / last_size * direction
        return solution, False


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def find_mode(evidence: Evidence, hierarchy: Hierarchy, effects: np.ndarray) -> tuple[Point, bool]:
    """Climb from `effects`. Return the mode, and whether the climb converged."""
    point = Point(evidence, hierarchy, effects)
    for _ in range(_MOST_STEPS):
        step, _ = point.solve(point.gradient, _STEP_TOLERANCE)
        if np.vdot(step, point.gradient) / 2 < _GAIN_FOR_A_MECHANISM * len(point.attenuations):
            return Point(evidence, hierarchy, point.effects + step), True
        step *= min(1.0, _LONGEST_STEP / np.abs(hierarchy.spread(step)).max())
        for _ in range(_MOST_HALVINGS):
            tried = Point(evidence, hierarchy, point.effects + step)
            if tried.value > point.value:
                break
            step /= 2
        else:
            break
        point = tried
    return point, False
