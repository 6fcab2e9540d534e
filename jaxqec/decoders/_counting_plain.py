"""The counting rule's p_fail in plain floats. It is fast and needs no compiling, but may underflow.

All its terms are positive, since 1 − P(success) would cancel to nothing at small rates.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from jaxqec.codes import Code

MOST_WRITTEN_OUT = 31  # Qubits. Longer polynomials compile slowly, and overflow float32.
_CASES_IN_CACHE = 4096


@functools.cache
def log_factorials(n: int) -> np.ndarray:
    """Return log(k!) for k from 0 to n."""
    return np.array([math.lgamma(k + 1) for k in range(n + 1)])


def like_p_fail(code: Code, rates: Any) -> Any:
    """Return p_fail for rates of shape (..., 3). Up to `MOST_WRITTEN_OUT` qubits, JAX's will do.

    With X the better protected type, a cycle fails if it has too many errors of Y or Z. If it has
    few enough, k of them, of which j are Y, it fails if the other qubits have over tx − j X errors.
    """
    n, (weak, strong) = code.n, sorted((code.tx, code.tz))
    if n > MOST_WRITTEN_OUT and (parts := math.ceil(rates.size / 3 / _CASES_IN_CACHE)) > 1:
        found = [like_p_fail(code, x) for x in np.array_split(rates.reshape(-1, 3), parts)]
        return np.concatenate(found).reshape(rates.shape[:-1])
    x, y, z = (rates[..., axis if code.tx >= code.tz else 2 - axis] for axis in range(3))
    none = 1 - (x + (y + z))
    sums = tails = _binomial_tails(n - weak, strong, weak + 1, x, none)  # For each j.
    for k in reversed(range(weak)):  # Horner's rule in k.
        tails = [none * a + x * b for a, b in itertools.pairwise(tails)]
        more_y, more_z = (n - k) / (k + 1) * y, (n - k) / (k + 1) * z
        pairs = zip(tails, itertools.pairwise(sums), strict=True)
        sums = [tail + more_z * a + more_y * b for tail, (a, b) in pairs]
    return _binomial_tails(n, weak, 1, y + z, 1 - (y + z))[0] + sums[0]


def _binomial_tails(tries: int, most: int, count: int, hit: Any, miss: Any) -> list:
    """Return Σ C(tries, i) hit^i miss^(tries − i) over i > s, for `count` s from `most` down."""
    below = range(most, most - count + 1, -1)
    if tries <= MOST_WRITTEN_OUT:
        tail, power = 0.0, 1.0
        for hits in range(tries, most, -1):
            tail, power = tail * hit + float(math.comb(tries, hits)) * power, power * miss
        terms = (float(math.comb(tries, i)) * hit**i * miss ** (tries - i) for i in below)
        return list(itertools.accumulate(terms, initial=tail * hit ** (most + 1)))
    from scipy.special import bdtrc

    log, either = log_factorials(tries), np.maximum(hit + np.maximum(miss, 0), 1e-300)
    log_hit, log_miss = (np.log(np.maximum(x, 1e-300)) for x in (hit, miss))
    logs = (
        log[tries] - log[i] - log[tries - i] + i * log_hit + (tries - i) * log_miss for i in below
    )
    tail = bdtrc(most, tries, hit / either) * either**tries
    return list(itertools.accumulate(map(np.exp, logs), initial=tail))


def unlike_p_fail(code: Code, rates: np.ndarray) -> np.ndarray:
    """Return p_fail for rates of shape (..., n, 3), by following the weights qubit by qubit."""
    last = final_risks(code) * np.ones((*rates.shape[:-2], 1, 1))
    return functools.reduce(risks_before, np.moveaxis(rates, -2, 0), last)[..., 0, 0]


def final_risks(code: Code) -> np.ndarray:
    """Return whether each pair of weights on X and on Z fails. The last ones stand for too many."""
    return np.pad(np.zeros((code.tx + 1, code.tz + 1)), (0, 1), constant_values=1)


def risks_before(risks: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the chance of failing from each pair of weights, with one more qubit still to come."""
    (x, y, z), before = np.moveaxis(rates, -1, 0)[..., None, None], risks.copy()
    before[..., :-1, :-1] *= 1 - x - y - z
    before[..., :-1, :-1] += (
        x * risks[..., 1:, :-1] + y * risks[..., 1:, 1:] + z * risks[..., :-1, 1:]
    )
    return before
