"""The counting rule's failure probability, as a sum of positive terms."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.decoders._scaled import (
    NOTHING,
    Binary,
    Scaled,
    headroom,
    normalised,
    power_of_two,
    stack,
    total,
    unit_power,
)

MAX_TERMS = 4_000_000
MOST_WRITTEN_OUT = 31  # Qubits. Longer polynomials compile slowly, and overflow float32.


@functools.cache
def log_factorials(n: int) -> np.ndarray:
    """Return log(k!) for k from 0 to n."""
    return np.array([math.lgamma(k + 1) for k in range(n + 1)])


@functools.lru_cache(maxsize=16)
def failing_terms(n: int, strong: int, weak: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-coefficients and exponents of p_fail as a polynomial, for strong ≥ weak.

    With X the better protected type, the variables are p_x, p_y, p_z, u = p_y + p_z, 1 − p
    and 1 − u. A cycle fails in one of three disjoint ways: too many of Y and Z; else too
    many X; else too many X only with the help of Y.
    """
    if (weak + 1) * n + (weak + 1) ** 3 / 6 > MAX_TERMS:
        raise ValueError(
            f"p_fail for {n} qubits with t = {weak} has more than {MAX_TERMS:,} terms, the limit"
        )
    terms = []

    def add(*exponents: np.ndarray | int) -> None:
        terms.append(np.stack(np.broadcast_arrays(*exponents)).reshape(6, -1))

    u = np.arange(weak + 1, n + 1)
    add(0, 0, 0, u, 0, n - u)
    x, u = np.mgrid[strong + 1 : n + 1, 0 : weak + 1]
    add(x, 0, 0, u, n - x - u, 0)
    for y in range(1, weak + 1):
        x, z = np.mgrid[strong - y + 1 : strong + 1, 0 : weak - y + 1]
        add(x, y, z, 0, n - x - y - z, 0)
    exponents = np.concatenate(terms, axis=1)
    exponents = exponents[:, (exponents >= 0).all(axis=0)]
    return log_factorials(n)[n] - log_factorials(n)[exponents].sum(axis=0), exponents.astype(
        np.int16
    )


def _polynomial(log_coefficients: Array, exponents: Array, rates: Array) -> Scaled:
    x, y, z = rates
    u = y + z
    bases = [x, y, z, u, 1 - (x + u), 1 - u]
    fixed = [jax.lax.stop_gradient(base) for base in bases]
    logs = [jnp.log(base) for base in fixed[:4]]
    logs += [jnp.log1p(-(fixed[0] + fixed[3])), jnp.log1p(-fixed[3])]

    # Each base is its fixed value times a ratio of 1, or is 1 times a ratio of 0.
    log_terms, ratios = log_coefficients, jnp.ones_like(log_coefficients)
    for base, value, log, exponent in zip(bases, fixed, logs, exponents, strict=True):
        log_terms += exponent * jnp.where(value > 0, log, 0)
        ratios *= unit_power(base / jnp.where(value > 0, value, 1), exponent)
    largest = jnp.where(ratios > 0, log_terms, -jnp.inf).max()
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    sizes = jnp.exp(jnp.minimum(log_terms - largest, headroom(rates.dtype)))
    return Scaled((sizes * ratios).sum(), largest)


def identical_qubits(n: int, tx: int, tz: int, rates: Array) -> Scaled:
    """Return p_fail for one triple of rates that all n qubits share."""
    if tx < tz:
        tx, tz, rates = tz, tx, rates[::-1]
    log_coefficients, exponents = failing_terms(n, tx, tz)
    return _polynomial(
        jnp.asarray(log_coefficients, rates.dtype), jnp.asarray(exponents, rates.dtype), rates
    )


def written_out(n: int, tx: int, tz: int, rates: Any) -> Any:
    """Return the same as `identical_qubits` by plain products: fast, but it may underflow.

    It takes NumPy arrays too, and then needs no compiling.
    """
    x, y, z = (rates[..., axis if tx >= tz else 2 - axis] for axis in range(3))
    bases = [x, y, z, y + z, 1 - (x + (y + z)), 1 - (y + z)]

    def nested(terms: list[tuple[float, tuple[int, ...]]], depth: int) -> Any:
        """Horner's rule in one variable after another."""
        if depth == len(bases):
            return terms[0][0]
        value, last = 0.0, None
        for power in sorted({term[1][depth] for term in terms}, reverse=True):
            inner = nested([term for term in terms if term[1][depth] == power], depth + 1)
            value = inner if last is None else value * bases[depth] ** (last - power) + inner
            last = power
        return value * bases[depth] ** last if last else value

    log_coefficients, exponents = failing_terms(n, max(tx, tz), min(tx, tz))
    powers = map(tuple, exponents.T.tolist())
    return nested(list(zip(np.exp(log_coefficients).tolist(), powers, strict=True)), 0)


def by_recurrence(n: int, tx: int, tz: int, rates: np.ndarray) -> np.ndarray:
    """Return the same for NumPy rates of shape (cases, 3), in work that does not grow with n.

    With X the better protected type, a cycle with k ≤ t errors of Y or Z, of which j are Y, fails
    if the other n − k qubits have more than tx − j X errors.
    """
    from scipy.special import bdtrc, xlog1py, xlogy

    (weak, strong), factorial = sorted((tx, tz)), log_factorials(n)
    x, y, z = rates.T if tx >= tz else rates.T[::-1]
    u, j = y + z, np.arange(weak + 1)[:, None]
    x_chance, y_share = np.minimum(x / np.maximum(1 - u, 1e-300), 1), y / np.maximum(u, 1e-300)

    def binomial(hits: np.ndarray, tries: int, p: np.ndarray) -> np.ndarray:
        ways = factorial[tries] - factorial[hits] - factorial[tries - hits]
        return np.exp(ways + xlogy(hits, p) + xlog1py(tries - hits, -p))

    steps = [bdtrc(strong, n - weak, x_chance), *binomial(strong - j[:-1], n - weak, x_chance)]
    tails, chances, found = np.cumsum(steps, 0), binomial(j, n, u), bdtrc(weak, n, u)
    of_y, of_z = y_share**j, (1 - y_share) ** j
    for k in range(weak, -1, -1):
        ways = np.exp(factorial[k] - factorial[: k + 1] - factorial[k::-1])
        found += chances[k] * (ways @ (of_y[: k + 1] * of_z[k::-1] * tails))
        tails = tails[:-1] + x_chance * (tails[1:] - tails[:-1])  # With one more qubit.
    return found


def unlike_qubits(tx: int, tz: int, rates: Array) -> Scaled:
    """Return p_fail for rates of shape (n, 3), by following the two weights qubit by qubit."""

    def shifted(alive: Binary, x: int, z: int) -> Binary:
        widths = ((x, 1 - x), (z, 1 - z))
        return Binary(
            jnp.pad(alive.mantissa, widths),
            jnp.pad(alive.exponent, widths, constant_values=NOTHING),
        )

    def add_qubit(state: tuple[Binary, Binary], chances: Binary) -> tuple[tuple, None]:
        alive, failed = state
        moves = stack([shifted(alive, x, z) for x, z in ((0, 0), (1, 0), (1, 1), (0, 1))])
        spread = total(moves.times(Binary(*(part[:, None, None] for part in chances))))
        lost = Binary(
            *(jnp.hstack([a[-1], a[:-1, -1], b]) for a, b in zip(spread, failed, strict=True))
        )
        return (Binary(*(part[:-1, :-1] for part in spread)), total(lost)), None

    p = rates.sum(-1, keepdims=True)
    plain = jnp.concatenate([1 - p, rates], axis=-1)
    # A zero rate is held on the scale of its qubit's other errors, to keep derivatives in range.
    exponents = normalised(jnp.where(plain == 0, p, plain)).exponent
    chances = Binary(plain * power_of_two(-exponents, plain.dtype), exponents)

    empty = Binary(jnp.zeros((), rates.dtype), jnp.int32(NOTHING))
    origin = np.arange((tx + 1) * (tz + 1)).reshape(tx + 1, tz + 1) == 0
    start = Binary(
        jnp.asarray(origin, rates.dtype), jnp.asarray(np.where(origin, 0, NOTHING), jnp.int32)
    )
    (_, failed), _ = jax.lax.scan(
        jax.checkpoint(add_qubit, prevent_cse=False), (start, empty), chances
    )
    return failed.scaled()
