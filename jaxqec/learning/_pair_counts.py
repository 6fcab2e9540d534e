"""How often each detector fired together with each of the next ones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqec._support.precision import own_settings
from jaxqec._xla import compile_tuned

_TILE = 24  # Detectors that stay in the cache while their partners pass.


@functools.lru_cache(maxsize=4)
def _program(detectors: int, words: int, reach: int) -> Any:
    def count(bits: jax.Array) -> jax.Array:
        padded = jnp.pad(bits, ((0, reach + _TILE), (0, 0)))

        def tile(first: jax.Array) -> jax.Array:
            own = jax.lax.dynamic_slice_in_dim(padded, first, _TILE)
            partners = jax.lax.dynamic_slice_in_dim(padded, first, _TILE + reach)
            both = jax.lax.population_count(partners[:, None] & own[None])
            return both.sum(2).astype(jnp.uint32)

        return jax.lax.map(tile, jnp.arange(0, detectors, _TILE))

    shape = jax.ShapeDtypeStruct((detectors, words), np.uint64)
    return compile_tuned(count, (shape,), "gpu" if jax.default_backend() == "gpu" else "cpu")


def count_pairs(bits: np.ndarray, reach: int, words: int) -> np.ndarray:
    """Return counts as (detectors, reach), from a row of 64-bit words for each detector.

    The words are taken `words` at a time, so that one program serves any number of shots.
    """
    if not reach:
        return np.zeros((len(bits), 0), np.uint32)
    padded = np.pad(bits, ((0, 0), (0, -bits.shape[1] % words)))
    with own_settings(double=True):
        program = _program(len(bits), words, reach)
        tiles = sum(np.asarray(program(x)) for x in np.hsplit(padded, padded.shape[1] // words))
    own = np.arange(_TILE)[:, None]
    return np.asarray(tiles)[:, own + 1 + np.arange(reach), own].reshape(-1, reach)[: len(bits)]
