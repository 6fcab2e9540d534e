"""Binomial draws that hold for any number of cycles, in float64."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import normals, subkey

# `jax.random.binomial` loses its variance to rounding as the number of tries grows.
_SAFE_TRIES = 2.0**34
_NORMAL_VARIANCE = 1e5


def binomial(key: Array, tries: Array, chance: Array) -> Array:
    """Return the number of hits.

    With a large variance this is a normal draw with the binomial's skew. With a small one
    and too many tries, the law depends on the mean alone, so fewer tries stand in. Either
    way, no cumulative probability is off by more than about 1e-6.
    """
    flipped = chance > 0.5
    rare = jnp.clip(jnp.where(flipped, 1 - chance, chance), 0, 0.5)
    mean = tries * rare
    variance = mean * (1 - rare)
    wide = variance > _NORMAL_VARIANCE
    z = normals(subkey(key, 0))
    smooth = jnp.round(mean + jnp.sqrt(variance) * z + (1 - 2 * rare) * (z * z - 1) / 6)
    few = jnp.where(wide, 0, jnp.minimum(tries, _SAFE_TRIES))
    exact = jax.random.binomial(subkey(key, 1), few, jnp.where(few > 0, mean / few, 0))
    hits = jnp.where(wide, smooth, jnp.where(mean > 0, exact, 0))
    return jnp.where(flipped, tries - hits, hits)
