"""What a code is: parameters, checks, logicals, families and distances."""

from jaxqec.codes._binary import independent_rows, multiply, pack, sums_by_weight
from jaxqec.codes._code import Code, attach_checks, is_code_name, with_own_checks
from jaxqec.codes._matrices import (
    MAX_CHECKS,
    MAX_QUBITS,
    binary_matrix,
    check_size,
    repeated_entry,
    split_paulis,
)
