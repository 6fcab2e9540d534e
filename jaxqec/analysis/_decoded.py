"""The exact logical failure rate of a real decoder, for small codes."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.analysis._counting import log_sum_exp
from jaxqec.analysis._scaled import Scaled
from jaxqec.codes._binary import pack, sums_by_weight
from jaxqec.codes._code import Code
from jaxqec.codes._lookup import Table, lookup_tables

MAX_CLASS_BITS = 24
_ERRORS_TRIED = 2**15  # Of each weight.


def check_size(code: Code) -> None:
    """Refuse a code with too many classes of error to list."""
    if code.n + code.k > MAX_CLASS_BITS:
        raise ValueError(
            f"a decoder's exact failure rate is limited to n + k ≤ {MAX_CLASS_BITS}, but {code} "
            f"has n + k = {code.n + code.k}; simulate it instead"
        )


def _half_classes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the logical effect of an error on each qubit, and that of each correction."""
    effects = pack(table.logicals.T, np.uint32)[:, 0].astype(np.int32)
    chosen = np.zeros(len(table.corrections), np.int32)
    for qubit, effect in enumerate(effects):
        chosen ^= ((table.corrections[:, 0] >> qubit) & 1).astype(np.int32) * effect
    return effects, chosen


@functools.lru_cache(maxsize=8)
def _classes(code: Code) -> tuple[np.ndarray, np.ndarray]:
    """Number each class of error by its logical effect (high bits) and syndrome (low bits).

    Returns the classes of X, Y and Z on each qubit, and the effect that lookup assumes for
    each syndrome.
    """
    x_table, z_table = lookup_tables(code)
    (x_effects, x_chosen), (z_effects, z_chosen) = _half_classes(x_table), _half_classes(z_table)
    checks = code.n - code.k
    x = (x_effects << (checks + code.k)) | (x_table.syndromes * len(z_chosen))
    z = (z_effects << checks) | z_table.syndromes
    return np.stack([x, x ^ z, z], axis=1), ((x_chosen[:, None] << code.k) | z_chosen).ravel()


def decoded(code: Code, decoder: str, rates: Array) -> Scaled:
    """Return p_fail under `lookup` or `ml`, for rates of shape (n, 3)."""
    moves, assumed = _classes(code)
    index = jnp.arange(2 ** (code.n + code.k), dtype=jnp.int32)

    def add_qubit(classes: Array, qubit: tuple[Array, Array]) -> tuple[Array, None]:
        move, rate = qubit
        arriving = sum(rate[a] * classes[index ^ move[a]] for a in range(3))
        return (1 - rate.sum()) * classes + arriving, None

    start = (index == 0).astype(rates.dtype)
    classes, _ = jax.lax.scan(jax.checkpoint(add_qubit), start, (jnp.asarray(moves), rates))
    table = classes.reshape(4**code.k, -1)
    chosen = jnp.argmax(table, axis=0) if decoder == "ml" else jnp.asarray(assumed)
    wrong = jnp.arange(len(table))[:, None] != chosen[None, :]
    return Scaled(jnp.where(wrong, table, 0).sum(), jnp.zeros((), rates.dtype))


def _failing_counts(table: Table) -> np.ndarray:
    """Return how many errors of each weight, of one type, the table decodes wrongly.

    Light errors are all tried. Heavier ones are sampled, with draws that never change.
    """
    qubits = len(table.syndromes)
    flips = pack(np.eye(qubits))[:, 0]
    terms = np.column_stack([flips, table.syndromes.astype(np.uint64)])
    corrections = np.pad(table.corrections, ((0, 0), (0, 2 - table.corrections.shape[1])))
    draws = np.random.PCG64(0).random_raw((_ERRORS_TRIED, qubits))
    sampled = np.bitwise_xor.accumulate(terms[draws.argsort(axis=1).T], axis=0)
    counts, listed, listing = np.zeros(qubits + 1), sums_by_weight(terms), True
    for weight in range(qubits + 1):
        listing = listing and math.comb(qubits, weight) <= _ERRORS_TRIED
        errors, syndromes = (next(listed) if listing else sampled[weight - 1]).T
        residues = errors ^ corrections[syndromes].view(np.uint64)[:, 0]
        overlaps = np.bitwise_count(residues[:, None] & pack(table.logicals).T)
        counts[weight] = math.comb(qubits, weight) * (overlaps % 2).any(axis=1).mean()
    return counts


@functools.lru_cache(maxsize=8)
def _log_failing_counts(code: Code) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log([_failing_counts(table) for table in lookup_tables(code)])


def halves_log_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return log p_fail under `lookup` in NumPy, as if its halves failed independently."""
    flip = np.maximum(rates[..., ::2] + rates[..., 1:2], 1e-300)[..., None]
    weights = np.arange(code.n + 1)
    terms = weights * np.log(flip) + (code.n - weights) * np.log1p(-flip)
    x, z = np.moveaxis(log_sum_exp(_log_failing_counts(code) + terms), -1, 0)
    return np.logaddexp(x, z + np.log1p(-np.minimum(np.exp(x), 1 - 1e-16)))
