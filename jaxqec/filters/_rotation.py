"""A Gaussian belief about oriented noise and a steady rotation, which it learns to cancel.

If the counter-rotation leaves a rotation δ over, errors along the axis r have the rate rᵀ F r, for
F = pA + δδᵀ/4. No frame reveals the sign of δ. But a further counter-rotation d turns F into
F − (dδᵀ + δdᵀ)/4 + ddᵀ/4, which is linear in F and δ. So a Kalman filter holds those nine numbers,
and learns δ by varying d. The total rate matters too, so it counts the cycles without an error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import normals, subkey
from jaxqec._support import parts
from jaxqec.codes import Code
from jaxqec.filters import _cloud
from jaxqec.filters._gaussian import GaussianBelief, GaussianFilter
from jaxqec.filters._interface import Estimate, Filter, apply_if
from jaxqec.filters._prior import Prior
from jaxqec.geometry import (
    compose_turns,
    dot,
    eigenframe,
    entry_coordinates,
    product,
    safe_sqrt,
    share,
    share_slope,
)

_RATE, _SHAPE, _LEFT = 0, slice(1, 6), slice(6, 9)  # F's trace, its five coordinates, and δ.
_TINY = 1e-36

_FIRST_ERRORS = 14  # Taken without a counter-rotation.
_FORGETTING = 0.25  # Early updates were made at rates that were far off, so they fade.
_EXPLORATION = 0.3  # The scale of the draws of δ, against the belief's width.
_FRAME_EXPLORATION = 0.55  # The same for frames. Varying δ does a part of their work.
_SPARE_RISK = 0.01  # The share by which errors that are caused on purpose may raise p_fail.


class RotationBelief(NamedTuple):
    mean: Array
    root: Array  # Of the covariance.
    # The counter-rotation undoes `centre` and then `probe`. Rotations do not commute, so if the
    # probes added up, their order would slowly turn δ.
    centre: Array
    probe: Array
    errors: Array
    exposure: Array  # The qubits times the cycles that have yet to be taken in.
    log_evidence: Array

    @property
    def counter_rotation(self) -> Array:
        """The rotation vector that is being undone."""
        return compose_turns(self.centre, self.probe)


def _rate(belief: RotationBelief) -> Array:
    """Return F's trace. Where the mean is not clearly positive, its uncertainty stands in."""
    spread = belief.root[_RATE]
    return jnp.maximum(belief.mean[_RATE], jnp.sqrt(dot(spread, spread) + _TINY))


def _shares(belief: RotationBelief) -> GaussianBelief:
    """Return the belief about F over its trace. Its root has nine columns."""
    rate = _rate(belief)
    mean = belief.mean[_SHAPE] / rate
    root = (belief.root[_SHAPE] - mean[:, None] * belief.root[_RATE][None, :]) / rate
    return GaussianBelief(mean, root, belief.log_evidence, jnp.zeros(()))


def _with_shares(belief: RotationBelief, shares: GaussianBelief) -> RotationBelief:
    """Return the belief of the first errors, in which F has the trace 1."""
    mean = jnp.concatenate([jnp.ones(1), shares.mean, jnp.zeros(3)])
    root = jnp.pad(shares.root, ((1, 3), (1, 3)))
    return belief._replace(mean=mean, root=root, log_evidence=shares.log_evidence)


def _outer(a: Array, b: Array) -> Array:
    """Return the trace and coordinates of (abᵀ + baᵀ)/2. `b` may have a second axis."""
    diagonal = [a[i] * b[i] for i in range(3)]
    across = [(a[i] * b[j] + a[j] * b[i]) / 2 for i, j in ((0, 1), (0, 2), (1, 2))]
    return jnp.stack([sum(diagonal), *entry_coordinates(*diagonal, *across)])


def _moved(belief: RotationBelief, step: Array) -> RotationBelief:
    """Return the belief once the rotation `step` is undone too."""
    mean, root = belief.mean, belief.root
    return belief._replace(
        mean=mean + jnp.concatenate([_outer(step, step / 4 - mean[_LEFT] / 2), -step]),
        root=root - jnp.pad(_outer(step, root[_LEFT]) / 2, ((0, 3), (0, 0))),
        probe=belief.probe + step,
    )


def _measure(mean: Array, root: Array, axis: Array, count: Array, exposure: Array) -> tuple:
    """Take in a Poisson count. The rate's belief stands in as a gamma law, which is conjugate."""
    slope = jnp.stack([jnp.full_like(count, 1 / 3), *share_slope(axis)])
    spread = dot(slope[:, None], root[:6])
    size, expected = jnp.sqrt(dot(spread, spread) + _TINY), dot(slope, mean)
    ratio = jnp.maximum(expected / size, 1)
    shape, time = ratio**2 + count, ratio + exposure * size  # In units of `size`.
    step, shrink = shape / time - expected / size, 1 - jnp.sqrt(shape) / time
    towards = dot((spread / size)[:, None], root.T)
    root = root - (shrink * towards)[:, None] * (spread / size)[None, :]
    return mean + step * towards, root


@dataclass(frozen=True)
class RotationFilter(Filter):
    """What `GaussianFilter` becomes when it expects a rotation of about `angle` radians.

    Its estimate is of F, over its trace. For the first errors it is the plain filter: they give
    the rates' scale, and the axis on which a rotation could lie.
    """

    code: Code
    angle: float
    prior: Prior | None = None
    drift: float | None = None

    default_policy = parts.DefaultPolicy("thompson")

    @property
    def _plain(self) -> GaussianFilter:
        return GaussianFilter(prior=self.prior)

    def init(self, key: Array) -> RotationBelief:
        zero = jnp.zeros(())
        blank = RotationBelief(zero, zero, jnp.zeros(3), jnp.zeros(3), zero, zero, zero)
        return _with_shares(blank, self._plain.init(key))

    def expose(self, belief: RotationBelief, exposure: Array) -> RotationBelief:
        """Note that so many qubits times cycles have passed, up to and with the next update."""
        return belief._replace(exposure=belief.exposure + exposure)

    def update(
        self, belief: RotationBelief, counts: Array, frame: Array, key: Array
    ) -> RotationBelief:
        errors = belief.errors + counts[0] + counts[1] + counts[2]
        early = belief.errors < _FIRST_ERRORS
        belief = apply_if(early, self._update_shares, belief, counts, frame, key)
        belief = apply_if(~early, self._update_rates, belief, counts, frame)._replace(errors=errors)
        return apply_if(early & (errors >= _FIRST_ERRORS), self._start_rates, belief)

    def _update_shares(
        self, belief: RotationBelief, counts: Array, frame: Array, key: Array
    ) -> RotationBelief:
        shares = _shares(belief)._replace(root=belief.root[_SHAPE, _SHAPE])
        return _with_shares(belief, self._plain.update(shares, counts, frame, key))

    def _start_rates(self, belief: RotationBelief) -> RotationBelief:
        """Scale F by the rate so far. δδᵀ/4 is a part of F, which hints at δ's size and axis."""
        rate, first = belief.errors / belief.exposure, (jnp.arange(9) == _RATE)[None, :]
        root = rate * jnp.where(first, belief.mean[:, None] / jnp.sqrt(belief.errors), belief.root)
        axes = self.estimate(belief).mean + 0.2 * jnp.eye(3)
        # If the errors are too few for the expected rotation, there is more likely none at all.
        room = jnp.minimum(5 * rate / self.angle**2, 1)
        size = self.angle * jnp.maximum(room**4, 0.2 * room) / jnp.sqrt((axes * axes).sum())
        root += jnp.pad(size * axes, ((6, 0), (6, 0)))
        return belief._replace(mean=rate * belief.mean, root=root, exposure=jnp.zeros(()))

    def _update_rates(self, belief: RotationBelief, counts: Array, frame: Array) -> RotationBelief:
        def measure(axis: Array, moments: tuple) -> tuple:
            return _measure(moments[0], moments[1], frame[axis], counts[axis], belief.exposure)

        evidence = belief.log_evidence + _cloud.log_likelihood(_shares(belief).mean, counts, frame)
        root = belief.root * (1 + _FORGETTING * counts.sum() / belief.errors)
        mean, root = jax.lax.fori_loop(0, 3, measure, (belief.mean, root))
        return belief._replace(mean=mean, root=root, exposure=jnp.zeros(()), log_evidence=evidence)

    def explore(self, belief: RotationBelief, key: Array) -> RotationBelief:
        """Pick the next counter-rotation: near a draw from the belief, but off along one axis.

        That axis takes the errors that the code corrects best. They are nearly harmless, and their
        rate tells of δ to first order.
        """
        draws, centred = normals(key, (10,)), _moved(belief, belief.mean[_LEFT])
        axis = eigenframe(self.sample(centred, subkey(key, 0, 1), jnp.array(_FRAME_EXPLORATION)))[0]
        rate = _rate(centred)
        along = jnp.clip(share(share_slope(axis), centred.mean[_SHAPE] / rate), 1 / 3, 1 - 1e-4)
        extra = jnp.clip(self._harmless_rate(rate * (1 - along)) - rate * along, 0, rate)
        extra *= jnp.maximum(1 - _FIRST_ERRORS / (belief.errors + 1), 0)
        probe = _EXPLORATION * dot(draws[:9, None], belief.root[_LEFT].T)
        probe += jnp.sign(draws[9]) * 2 * safe_sqrt(extra) * axis
        centre = compose_turns(centred.centre, centred.probe)
        return _moved(centred._replace(centre=centre, probe=jnp.zeros(3)), probe)

    def _harmless_rate(self, leak: Array) -> Array:
        """Return the rate on the code's strong side that is harmless beside `leak` on its weak."""
        weak, strong = sorted((self.code.tx + 1, self.code.tz + 1))
        ways = math.log(math.comb(self.code.n, weak)) - math.log(math.comb(self.code.n, strong))
        return jnp.exp((math.log(_SPARE_RISK) + ways + weak * jnp.log(leak)) / strong)

    @staticmethod
    def under(belief: RotationBelief, counter_rotation: Array) -> RotationBelief:
        """Return the belief for this counter-rotation, in place of the one that it picked."""
        return _moved(belief, compose_turns(-belief.centre, counter_rotation) - belief.probe)

    def predict(self, belief: RotationBelief, variance: Array, key: Array) -> RotationBelief:
        """Let A and the rotation's axis wander, to first order in `variance`."""
        index, rotation = jnp.arange(9), belief.centre + belief.probe + belief.mean[_LEFT]
        # The expected rotation shrinks, which leaves δ as a further counter-rotation would.
        mean, root, *_ = _moved(belief, -jnp.expm1(-variance) * rotation)
        is_shape, unsure = (index > 0) & (index < 6), (root[_LEFT] ** 2).sum()
        size = (mean[_SHAPE] ** 2).sum() + (root[_SHAPE] ** 2).sum()
        angle_squared = jnp.minimum((rotation**2).sum() + unsure, 4 * self.angle**2)
        of_shape = -jnp.expm1(-6 * variance) * size / 5
        of_axis = -jnp.expm1(-2 * variance) * angle_squared / 3
        root *= jnp.where(index < 6, 1, jnp.exp(-variance))[:, None]
        # A step of δ changes F too: in proportion to δ, and on average by its own square.
        effect = jnp.concatenate([_outer(mean[_LEFT], jnp.eye(3)) / 2, jnp.eye(3)])
        widening = is_shape * of_shape + (index < 6) * of_axis * (unsure + of_axis) / 12
        covariance = (
            product(root, root.T) + of_axis * product(effect, effect.T) + jnp.diag(widening)
        )
        sizes = jnp.sqrt(jnp.diagonal(covariance) + _TINY)
        root, _ = _cloud.cholesky(covariance / sizes[:, None] / sizes[None, :], 1e-6)
        mean += (index == _RATE) * 0.75 * of_axis + is_shape * jnp.expm1(-3 * variance) * mean
        return belief._replace(mean=mean, root=sizes[:, None] * root)

    def estimate(self, belief: RotationBelief) -> Estimate:
        return self._plain.estimate(_shares(belief))

    def sample(self, belief: RotationBelief, key: Array, temperature: Array) -> Array:
        return self._plain.sample(_shares(belief), key, _FRAME_EXPLORATION * temperature)

    def _experience(self, belief: RotationBelief) -> Array:
        return belief.errors
