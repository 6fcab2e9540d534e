"""A filter and its policy, compiled to take syndromes in place of error weights."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._support.compiling import compile_tuned, one_kernel
from jaxqec._support.draws import as_key, subkey
from jaxqec.engine._devices import shapes_of
from jaxqec.filters._gaussian import GaussianFilter
from jaxqec.filters._interface import Filter, Policy
from jaxqec.filters._policies import Thompson
from jaxqec.geometry._frames import pauli_shares
from jaxqec.tracking._syndromes import Explanations

# One cycle is one float32 row, as each further argument adds to a call's latency.
TERMS = 24
FRAME, LOG_ODDS, DRIFT, EXPLANATIONS = slice(0, 9), 9, 10, slice(11, 11 + 4 * TERMS)
ROW = EXPLANATIONS.stop
BLOCK_ROWS = 512

_LEAST_SHARE = 1e-3  # So that a wrong estimate cannot explain its own counter-evidence away.


def lightest_terms(explanations: Explanations) -> np.ndarray:
    """Return a syndrome's lightest explanations, as they stand in a row."""
    terms = np.zeros((4, TERMS), np.float32)
    terms[3] = -1e30
    kept = min(len(explanations.log_ways), TERMS)
    terms[:3, :kept], terms[3, :kept] = explanations.weights[:kept].T, explanations.log_ways[:kept]
    return terms.ravel()


class Steering:
    """The state is (belief, words): the two words of a key, and the number of updates."""

    def __init__(self, estimator: Filter, policy: Policy) -> None:
        self._estimator, self._policy = estimator, policy
        # A user's filter or policy may hold operations that one kernel cannot.
        compact = type(estimator) is GaussianFilter and type(policy) is Thompson
        self._one = one_kernel(self._take_one) if compact else self._take_one
        self._compiled: dict[str, Callable] = {}

    def _call(self, function: Callable, *arguments: Any) -> Any:
        if function.__name__ not in self._compiled:
            with jax.enable_x64(False):
                shapes, platform = shapes_of(arguments), jax.default_backend()
                self._compiled[function.__name__] = compile_tuned(function, shapes, platform)
        return self._compiled[function.__name__](*arguments)

    def start(self, key_words: np.ndarray) -> tuple[Any, Array]:
        """Return the first state and frame."""
        return self._call(self._start, np.append(key_words, np.uint32(0)))

    def take_one(self, state: Any, row: np.ndarray) -> tuple[Any, Array]:
        """Return the state and the frame after one cycle."""
        return self._call(self._one, state, row)

    def take_many(self, state: Any, rows: np.ndarray) -> tuple[Any, Array]:
        """Return the state and the frame after at most `BLOCK_ROWS` cycles."""
        padded = np.zeros((BLOCK_ROWS, ROW), np.float32)
        padded[: len(rows)] = rows
        return self._call(self._take_many, state, padded, np.int32(len(rows)))

    def estimate(self, state: Any, variance: float) -> Any:
        """Return the filter's estimate, after this much further drift."""
        return jax.device_get(self._call(self._estimate, state, np.float32(variance)))

    def _start(self, words: Array) -> tuple[Any, Array]:
        state = (self._estimator.init(_key(words, 0)), words)
        return state, self._frame(state)

    def _frame(self, state: Any) -> Array:
        return self._policy(self._estimator, state[0], _key(state[1], 1))

    def _predict(self, state: Any, variance: Array) -> Any:
        belief, words = state
        drifts = self._estimator.drift
        return self._estimator.predict(belief, variance, _key(words, 2)) if drifts else belief

    def _estimate(self, state: Any, variance: Array) -> Any:
        return self._estimator.estimate(self._predict(state, variance))

    def _update(self, state: Any, row: Array) -> Any:
        """Give the filter the weights expected under its own estimate, given the syndrome."""
        belief, words = self._predict(state, row[DRIFT]), state[1]
        frame, terms = row[FRAME].reshape(3, 3), row[EXPLANATIONS].reshape(4, TERMS)
        shares = pauli_shares(self._estimator.estimate(belief).mean, frame) + _LEAST_SHARE
        logs = terms[3] + (terms[:3] * (jnp.log(shares) + row[LOG_ODDS])[:, None]).sum(0)
        counts = (terms[:3] * jax.nn.softmax(logs)[None, :]).sum(1)
        belief = self._estimator.update(belief, counts, frame, _key(words, 3))
        return belief, words + np.array([0, 0, 1], np.uint32)

    def _take_one(self, state: Any, row: Array) -> tuple[Any, Array]:
        state = self._update(state, row)
        return state, self._frame(state)

    def _take_many(self, state: Any, rows: Array, count: Array) -> tuple[Any, Array]:
        state = jax.lax.fori_loop(0, count, lambda i, state: self._update(state, rows[i]), state)
        return state, self._frame(state)


def _key(words: Array, stream: int) -> Array:
    return subkey(as_key(words[:2]), words[2], stream)


@functools.lru_cache(maxsize=16)
def steering(estimator: Filter, policy: Policy) -> Steering:
    """Return the compiled filter; trackers with one filter and policy share it."""
    return Steering(estimator, policy)
