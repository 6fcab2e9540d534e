"""Pauli noise in an unknown orientation."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

from jaxqec._support import checks
from jaxqec._support.compiling import one_kernel
from jaxqec._support.draws import normals
from jaxqec.geometry import from_quaternion, product, wander


@dataclass(frozen=True)
class OrientedNoise:
    """A Pauli channel whose orientation is Haar-random and new in each trial.

    Attributes:
        p: The probability of an error on a qubit in a cycle.
        eccentricities: The eigenvalues of A, which sum to 1.
        drift: The variance per cycle, about each axis, of the orientation's Brownian motion.
        per_qubit: Whether each qubit has an orientation of its own.
    """

    p: float
    eccentricities: tuple[float, float, float] = (0.7, 0.2, 0.1)
    _: KW_ONLY
    drift: float = 0.0
    per_qubit: bool = False

    def __post_init__(self) -> None:
        checks.assign(
            self,
            p=checks.probability("p", self.p),
            eccentricities=checks.eccentricities(self.eccentricities),
            drift=checks.non_negative("drift", self.drift),
            per_qubit=bool(self.per_qubit),
        )

    @one_kernel
    def init(self, key: Array, qubits: int) -> Array:
        """Draw the orientation, as a quaternion."""
        return normals(key, (qubits, 4) if self.per_qubit else (4,))

    def advance(self, state: Array, variance: Array, key: Array) -> Array:
        """Turn the orientation by a Brownian step."""
        return wander(state, variance, key)

    @one_kernel
    def matrix(self, state: Array) -> Array:
        """Return A."""
        axes = from_quaternion(state)
        scaled = jnp.stack([axes[..., a, :] * k for a, k in enumerate(self.eccentricities)], -1)
        return product(scaled, axes)
