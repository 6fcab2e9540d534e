"""The paper's rule: a cycle fails when it has more errors of one type than the code corrects."""

from typing import Any

import numpy as np
from jax import Array

from jaxqec.codes import Code
from jaxqec.decoders._counting_terms import (
    MOST_WRITTEN_OUT,
    failing_terms,
    identical_qubits,
    unlike_qubits,
    written_out,
)
from jaxqec.decoders._interface import Decoder
from jaxqec.decoders._scaled import Scaled, log_sum_exp


class Counting(Decoder):
    """It needs only a code's parameters, and the filter sees the errors themselves."""

    uses = ("exact", "trials")
    counts_only = True

    def failure(self, code: Code, rates: Array, per_qubit: bool) -> Scaled:
        if per_qubit:
            return unlike_qubits(code.tx, code.tz, rates)
        return identical_qubits(code.n, code.tx, code.tz, rates)

    def quick_p_fail(self, code: Code, rates: Any) -> Any:
        return written_out(code.n, code.tx, code.tz, rates) if code.n <= MOST_WRITTEN_OUT else None

    def host_log_p_fail(self, code: Code, rates: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(rates if code.tx >= code.tz else rates[..., ::-1], -1, 0)
        bases = np.stack([x, y, z, y + z, 1 - (x + y + z), 1 - (y + z)], axis=-1)
        log_coefficients, exponents = failing_terms(
            code.n, max(code.tx, code.tz), min(code.tx, code.tz)
        )
        return log_sum_exp(log_coefficients + np.log(np.maximum(bases, 1e-300)) @ exponents)

    def judge(self, code: Code, tables: None, x: Array, z: Array) -> tuple[Array, ...]:
        return x, z, (x.sum() > code.tx) | (z.sum() > code.tz)
