"""A decoder's exact failure rate over any leading axes."""

import functools

import jax
import numpy as np
from jax import Array

from jaxqec.codes import Code
from jaxqec.decoders._counting import Counting
from jaxqec.decoders._counting_terms import by_recurrence
from jaxqec.decoders._interface import Decoder
from jaxqec.decoders._scaled import Scaled

COUNTING = Counting()

_CHANCES_IN_CACHE = 2**14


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
    """Return the counting rule's p_fail in float64, without compiling."""
    if (quick := COUNTING.quick_p_fail(code, rates)) is not None:
        return quick
    rows = rates.reshape(-1, 3)
    parts = np.array_split(rows, len(rows) * (min(code.tx, code.tz) + 1) // _CHANCES_IN_CACHE + 1)
    found = [by_recurrence(code.n, code.tx, code.tz, x) for x in parts]
    return np.concatenate(found).reshape(rates.shape[:-1])
