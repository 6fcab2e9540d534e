"""A decoder's exact failure rate over any leading axes."""

import functools

import jax
import numpy as np
from jax import Array

from jaxqec._support.precision import own_settings
from jaxqec.codes import Code
from jaxqec.decoders._counting import Counting
from jaxqec.decoders._interface import Decoder
from jaxqec.decoders._scaled import Scaled

COUNTING = Counting()


@functools.partial(jax.jit, static_argnames=("code", "decoder", "per_qubit"))
def failure(
    code: Code, rates: Array, decoder: Decoder = COUNTING, per_qubit: bool = False
) -> Scaled:
    """Return p_fail for unchecked rates."""
    one = functools.partial(decoder.failure, code, per_qubit=per_qubit)
    for _ in range(rates.ndim - 1 - per_qubit):
        one = jax.vmap(one)  # type: ignore[assignment]
    return one(rates)


def host_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return the counting rule's p_fail in float64; for a small code, without compiling."""
    if (quick := COUNTING.quick_p_fail(code, rates)) is not None:
        return quick
    with own_settings(double=True):
        return np.asarray(failure(code, rates).value())
