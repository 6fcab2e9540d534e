"""Reductions and logarithms in the forms that XLA turns into vector instructions."""

import math

import jax
import jax.numpy as jnp
from jax import Array

# Minimax fit of (log(1 + m) - m) / m² on [√½ − 1, √2 − 1], highest power first.
_LOG_SERIES = (
    -0.100345193,
    0.163356268,
    -0.173260176,
    0.198882793,
    -0.249614634,
    0.333352614,
    -0.500005844,
)
_SQRT_HALF_BITS = 0x3F3504F3


def _log1p_series(m: Array) -> Array:
    series = jnp.full_like(m, _LOG_SERIES[0])
    for coefficient in _LOG_SERIES[1:]:
        series = series * m + coefficient
    return (series * m + 1) * m


def positive_log(x: Array) -> Array:
    """Return log(x) for normal positive x, in half the instructions of `jnp.log`."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int32) - _SQRT_HALF_BITS
    m = jax.lax.bitcast_convert_type((bits & 0x7FFFFF) + _SQRT_HALF_BITS, jnp.float32) - 1
    return _log1p_series(m) + (bits >> 23).astype(jnp.float32) * math.log(2)


def positive_log1p(x: Array) -> Array:
    """Return log(1 + x) for x ≥ 0. XLA's own is a scalar library call."""
    if x.dtype != jnp.float32:
        return jnp.log1p(x)
    return jnp.where(x < 0.25, _log1p_series(x), positive_log(1 + x))


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def to_ordered(values: Array) -> Array:
    """Return integers in the order of `values`. Unlike floats, their maximum vectorises."""
    integer = jnp.int32 if values.dtype == jnp.float32 else jnp.int64
    return _flip_negatives(jax.lax.bitcast_convert_type(values, integer))


def from_ordered(keys: Array) -> Array:
    """Invert `to_ordered`."""
    real = jnp.float32 if keys.dtype == jnp.int32 else jnp.float64
    return jax.lax.bitcast_convert_type(_flip_negatives(keys), real)


def first_true(flags: Array) -> Array:
    """Return the index of the first true flag, or their number if there is none."""
    return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags)).min()


def arg_max(values: Array) -> Array:
    """Return the first index of the largest value, several times faster than `jnp.argmax`."""
    keys = to_ordered(values)
    return first_true(keys == keys.max())


def running_sum(values: Array) -> Array:
    """Return the cumulative sum of a vector; for a short one, as a single operation."""
    if len(values) > 128:
        return jnp.cumsum(values)
    index = jnp.arange(len(values))
    return jnp.where(index[None, :] <= index[:, None], values[None, :], 0).sum(1, values.dtype)
