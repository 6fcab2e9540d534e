"""Pauli noise in an unknown orientation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqec._draws import normals, subkey
from jaxqec._support import checks, parts
from jaxqec._support.precision import is_traced
from jaxqec._support.pytrees import is_on, pytree, unless_traced
from jaxqec.geometry import from_quaternion, product, quaternion_product, turn_quaternion, wander


@pytree
@dataclass(frozen=True)
class OrientedNoise:
    """A Pauli channel whose orientation is Haar-random and new in each trial.

    Attributes:
        p: The probability of an error on a qubit in a cycle.
        eccentricities: The eigenvalues of A, which sum to 1.
        drift: The variance per cycle, about each axis, of the orientation's Brownian motion.
        per_qubit: Whether each qubit has an orientation of its own.
        rotation: The radians by which each cycle also turns every qubit, at most 1. The axis is
            random, and drifts by itself.
        spread: With `per_qubit`, the qubits are alike: each is turned away from a common
            orientation, about a random axis, by a normal angle of this standard deviation. Only
            the common orientation drifts.
    """

    p: float
    eccentricities: tuple[float, float, float] = (0.7, 0.2, 0.1)
    _: KW_ONLY
    drift: float = 0.0
    per_qubit: bool = False
    rotation: float = parts.later_option(0.0)
    spread: float | None = parts.later_option(None)

    def __post_init__(self) -> None:
        checks.assign(
            self,
            p=unless_traced(checks.probability, "p", self.p),
            eccentricities=_eccentricities(self.eccentricities),
            drift=unless_traced(checks.non_negative, "drift", self.drift),
            per_qubit=bool(self.per_qubit),
            rotation=unless_traced(checks.small_angle, "rotation", self.rotation),
        )
        if self.spread is not None:
            checks.assign(self, spread=unless_traced(checks.non_negative, "spread", self.spread))
            if not self.per_qubit:
                raise ValueError("a spread needs per_qubit=True (--per-qubit)")

    def init(self, key: Array, qubits: int) -> Any:
        """Draw the orientation, as a quaternion. A rotation or a spread adds more of them."""
        shape = (qubits, 4) if self.per_qubit and self.spread is None else (4,)
        if not is_on(self.rotation) and self.spread is None:
            return normals(key, shape)
        state = {"orientation": normals(key, shape)}
        if is_on(self.rotation):
            state["axis"] = normals(subkey(key, 0, 1), shape)
        if self.spread is not None:
            draws = normals(subkey(key, 1, 1), (qubits, 4))
            angles = (
                self.spread * draws[:, :1] / jnp.linalg.norm(draws[:, 1:], axis=1, keepdims=True)
            )
            state["offsets"] = jnp.stack(turn_quaternion(angles * draws[:, 1:]), axis=-1)
        return state

    def advance(self, state: Any, variance: Array, key: Array) -> Any:
        """Turn the orientation by a Brownian step."""
        if not isinstance(state, dict):
            return wander(state, variance, key)
        moved = {"orientation": wander(state["orientation"], variance, key)}
        if is_on(self.rotation):
            moved["axis"] = wander(state["axis"], variance, subkey(key, 0, 1))
        return state | moved

    def matrix(self, state: Any) -> Array:
        """Return A, which leaves out the rotation."""
        axes = _axes(state, "orientation")
        scaled = jnp.stack([axes[..., a, :] * k for a, k in enumerate(self.eccentricities)], -1)
        return product(scaled, axes)

    def _axis(self, state: Any) -> Array:
        return _axes(state, "axis")[..., 0, :]


def _eccentricities(values: Any) -> tuple:
    if not is_traced(values):
        return checks.eccentricities(values)
    if (shape := jnp.asarray(values).shape) != (3,):
        raise ValueError(f"eccentricities must be three numbers, but have shape {shape}")
    return tuple(values)


def _axes(state: Any, name: str) -> Array:
    if not isinstance(state, dict):
        return from_quaternion(state)
    if "offsets" not in state:
        return from_quaternion(state[name])
    own = quaternion_product(jnp.unstack(state[name]), jnp.unstack(state["offsets"], axis=-1))
    return from_quaternion(jnp.stack(own, axis=-1))
