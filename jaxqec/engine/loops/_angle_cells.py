"""Beliefs about a fixed angle that take in any number of X errors at once.

X errors only confirm the most probable cell, so the frame moves on Z errors alone. Angles
are held relative to the frame, which keeps their digits however sharp the posterior gets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxqec._xla import first_true, largest
from jaxqec.filters import cell_nodes

_WINDOW_CELLS = 129
_NEGLIGIBLE = 30.0  # Nats below the peak at which the window may let mass go.


class Window(NamedTuple):
    """Log-weights of cells, and their centres as angles from the frame."""

    log_weights: Array
    offsets: Array
    log_evidence: Array


def wrap(angle: Array) -> Array:
    """Return the angle modulo π, between −π/2 and π/2. Small angles pass unrounded."""
    return angle - jnp.pi * jnp.round(angle / jnp.pi)


def moments(window: Window) -> tuple[Array, Array]:
    """Return the posterior's mean and variance of (cos 2δ, sin 2δ), for δ from the frame."""
    weights = jnp.exp(window.log_weights - logsumexp(window.log_weights))
    points = jnp.stack([-2 * jnp.sin(window.offsets) ** 2, jnp.sin(2 * window.offsets)])
    mean = (points * weights[None, :]).sum(1)
    offsets = points - mean[:, None]
    return mean + jnp.array([1.0, 0.0]), (offsets[:, None] * (offsets * weights[None])[None]).sum(2)


@dataclass(frozen=True)
class EqualCells:
    """The paper's N equal cells. Cell 0 is always the frame's."""

    cells: int

    def init(self) -> Window:
        offsets = wrap(jnp.arange(self.cells) * (np.pi / self.cells))
        return Window(jnp.zeros(self.cells), offsets, jnp.zeros(()))

    def update(self, window: Window, quiet: Array, x: Array, z: Array) -> tuple[Window, Array]:
        """Return the new belief, and the angle by which the frame turns.

        Args:
            window: The belief.
            quiet: The number of cycles that had 1, 2, … X errors and no Z error.
            x: The number of X errors in the cycle that ended the jump.
            z: Its number of Z errors.
        """
        angles, weights = cell_nodes(self.cells)
        sin_squared = np.sin(angles) ** 2
        log_cos, log_sin = (
            np.log1p(-np.minimum(sin_squared, 1 - 1e-16)),
            np.log(sin_squared + 1e-300),
        )
        logs = window.log_weights + logsumexp(x * log_cos + z * log_sin + np.log(weights), axis=0)
        for weight, cycles in enumerate(quiet, 1):
            loss = (weights * np.expm1(weight * log_cos)).sum(0)
            logs += cycles * np.log1p(np.maximum(loss, -1 + 1e-16))
        return recentred(window, logs)


def recentred(window: Window, logs: Array) -> tuple[Window, Array]:
    """Return equal cells with these log-weights, the most probable first; and its old offset."""
    best = _most_probable(logs)
    evidence = window.log_evidence + logsumexp(logs) - logsumexp(window.log_weights)
    moved = Window(jnp.roll(logs, -best) - logs[best], window.offsets, evidence)
    return moved, window.offsets[best]


@dataclass(frozen=True)
class RefiningCells:
    """Cells that span only the angles still in play, so they shrink with the posterior."""

    def init(self) -> Window:
        return Window(jnp.zeros(_WINDOW_CELLS), _centres(jnp.asarray(np.pi / 2)), jnp.zeros(()))

    def update(self, window: Window, quiet: Array, x: Array, z: Array) -> tuple[Window, Array]:
        """As `EqualCells.update`. The window narrows first, to resolve what the jump taught."""
        x_errors = x + (quiet * jnp.arange(1.0, len(quiet) + 1)).sum()
        cell = window.offsets[1] - window.offsets[0]
        in_play = window.log_weights > -_NEGLIGIBLE
        reach = jnp.where(in_play, jnp.abs(wrap(window.offsets)), 0).max() + cell
        # cos²ⁿδ ≤ exp(−nδ²), and the old belief peaks at δ = 0.
        envelope = jnp.sqrt((_NEGLIGIBLE + 4 * z) / jnp.maximum(x_errors, 1))
        offsets = _centres(jnp.minimum(jnp.minimum(reach, envelope), np.pi / 2))

        middle = window.offsets[_WINDOW_CELLS // 2]
        place = wrap(offsets - middle) / cell + _WINDOW_CELLS // 2
        below = jnp.clip(jnp.floor(place), 0, _WINDOW_CELLS - 2).astype(jnp.int32)
        along = jnp.clip(place - below, 0, 1)
        old = window.log_weights[below] * (1 - along) + window.log_weights[below + 1] * along
        old = jnp.where(jnp.abs(place - _WINDOW_CELLS // 2) <= _WINDOW_CELLS / 2 + 1e-6, old, -1e3)

        sin_squared = jnp.sin(offsets) ** 2
        cell_average = sin_squared + (offsets[1] - offsets[0]) ** 2 / 12
        logs = old + x_errors * jnp.log1p(-sin_squared) + z * jnp.log(cell_average)
        best = _most_probable(logs)
        masses = logsumexp(logs, b=offsets[1] - offsets[0]), logsumexp(window.log_weights, b=cell)
        evidence = window.log_evidence + masses[0] - masses[1]
        return Window(logs - logs[best], offsets - offsets[best], evidence), offsets[best]


def _most_probable(logs: Array) -> Array:
    """Return the first of the best cells. Mirrored cells tie, and rounding must not part them."""
    top = largest(logs)
    return first_true(logs >= top - 1e-11 * (1 + jnp.abs(top)))


def _centres(half_width: Array) -> Array:
    return (jnp.arange(_WINDOW_CELLS) - _WINDOW_CELLS // 2) * (2 * half_width / _WINDOW_CELLS)
