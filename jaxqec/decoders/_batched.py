"""A decoder's exact failure rate over any leading axes."""

import functools

import jax
from jax import Array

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
