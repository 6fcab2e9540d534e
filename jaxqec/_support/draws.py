"""Counter-based random draws.

This is JAX's own generator, Threefry-2x32, with its rounds unrolled. `jax.random` runs
them as a loop on CPU, which nothing can fuse with and which would dominate a step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def random_words(key: Array, counter: ArrayLike, stream: ArrayLike = 0) -> tuple[Array, Array]:
    """Return two uniform 32-bit words for each value of `counter` and `stream`."""
    data = jax.random.key_data(key)
    schedule = (data[0], data[1], data[0] ^ data[1] ^ np.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_arrays(
        jnp.asarray(stream).astype(jnp.uint32) + schedule[0],
        jnp.asarray(counter).astype(jnp.uint32) + schedule[1],
    )
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            left = left + right
            right = left ^ ((right << bits) | (right >> (32 - bits)))
        left = left + schedule[(block + 1) % 3]
        right = right + schedule[(block + 2) % 3] + np.uint32(block + 1)
    return left, right


def as_key(words: ArrayLike) -> Array:
    """Return the Threefry key made of two 32-bit words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def seed_words(seed: int) -> np.ndarray:
    """Return the two words of the key for `seed`."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def subkey(key: Array, counter: ArrayLike, stream: ArrayLike = 0) -> Array:
    """Return an independent key for one value of `counter` and `stream`."""
    return as_key(jnp.stack(random_words(key, counter, stream)))


def to_unit(words: Array) -> Array:
    """Map words into the open interval (0, 1), with 32 bits of resolution near zero."""
    unit = (words.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(unit, 1 - float(jnp.finfo(unit.dtype).epsneg))


def uniforms(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return uniform draws from the open interval (0, 1)."""
    counter = jnp.arange(int(np.prod(shape)), dtype=jnp.uint32).reshape(shape)
    return to_unit(random_words(key, counter)[0])


def normals(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return standard normal draws."""
    unit = uniforms(key, shape)
    edge = 1 - float(jnp.finfo(unit.dtype).epsneg)
    return 2**0.5 * jax.lax.erf_inv(jnp.maximum(2 * unit - 1, -edge))
