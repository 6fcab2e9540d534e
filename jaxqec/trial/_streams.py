"""The random numbers of a step, as a function of a key and the step's number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec._draws import as_key, random_words, to_unit

# Each use has a stream of its own, so that two filters meet the same noise.
CYCLE, QUBITS, TRUTH, PREDICT, POLICY, UPDATE, START, BELIEF = range(8)
_STREAMS = 8


class Streams(NamedTuple):
    """Independent random numbers for each use in one step."""

    key_words: Array
    steps: Array  # The step's number, as its low and its high 32 bits.

    @staticmethod
    def first(key_words: Array) -> "Streams":
        """Return the streams of a trial's first step."""
        return Streams(key_words, jnp.zeros(2, jnp.uint32))

    def _steps_after(self, count: Array | int) -> tuple[Array, Array]:
        low = self.steps[0] + jnp.asarray(count).astype(jnp.uint32)
        return low, self.steps[1] + (low < self.steps[0]).astype(jnp.uint32)

    def later(self, count: Array | int) -> "Streams":
        """Return the streams of the step that lies `count` ahead."""
        return self._replace(steps=jnp.stack(self._steps_after(count)))

    def words(self, stream: int, ahead: Array | int = 0) -> tuple[Array, Array]:
        """Return two random 32-bit words for this step, or for each of the steps `ahead`."""
        low, high = self._steps_after(ahead)
        return random_words(as_key(self.key_words), low, high * _STREAMS + stream)

    def key(self, stream: int) -> Array:
        """Return a JAX key for this step."""
        return as_key(jnp.stack(self.words(stream)))


def geometric(words: Array, log_miss: Array) -> Array:
    """Return the number of tries up to and including the first hit."""
    return jnp.floor(jnp.log(to_unit(words)) / log_miss) + 1
