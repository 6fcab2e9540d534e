"""Parts of a user's own, of each kind that the manual allows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqec as jq


@dataclass(frozen=True)
class Network:
    """A policy with arrays, which JAX has not been told of."""

    weights: Any

    def __call__(self, estimator, belief, key):
        draw = estimator.sample(belief, key, jnp.tanh(self.weights["out"] @ self.weights["in"]))
        return estimator.frame(draw)


@jax.tree_util.register_pytree_node_class
class Registered:
    def __init__(self, scale):
        self.scale = scale

    def tree_flatten(self):
        return (self.scale,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)

    def __call__(self, estimator, belief, key):
        return estimator.frame(estimator.sample(belief, key, self.scale.sum()))


class Named(NamedTuple):
    scale: Any

    def __call__(self, estimator, belief, key):
        return estimator.frame(estimator.sample(belief, key, self.scale.sum()))


@dataclass(frozen=True)
class Branching:
    """A policy whose number cannot be traced."""

    variance: float

    def __call__(self, estimator, belief, key):
        scale = math.sqrt(self.variance) if self.variance > 0 else 0
        return estimator.frame(estimator.sample(belief, key, scale))


@dataclass(frozen=True)
class OwnNoise:
    """`OrientedNoise` without drift, written apart from it."""

    p: float
    shares: Any
    drift: float = 0.0

    def init(self, key, qubits):
        return jax.random.orthogonal(key, 3)

    def advance(self, state, variance, key):
        raise AssertionError("there is no drift")

    def matrix(self, state):
        return state.T @ jnp.diag(jnp.asarray(self.shares)) @ state


class Hamming(jq.CycleDecoder):
    """Decodes the Steane code, by matrix products."""

    def tables(self, code):
        return code.hz.astype(np.int32), code.logicals[1].astype(np.int32)

    def judge(self, code, tables, x, z):
        checks, logicals = tables

        def decode(errors):
            syndrome = checks @ errors.astype(int) % 2
            flips = (checks == syndrome[:, None]).all(0)
            return flips, (logicals @ (errors ^ flips).astype(int) % 2).any()

        (x, x_failed), (z, z_failed) = decode(x), decode(z)
        return x, z, x_failed | z_failed
