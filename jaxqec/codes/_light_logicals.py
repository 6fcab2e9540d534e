"""A list of a code's light logical errors of one type, by a seeded random search."""

import numpy as np

from jaxqec.codes._binary import kernel, multiply, pack, row_reduce

_WORK = 4e7  # Rounds times n²; it keeps a search to a few seconds.
_MOST_ROUNDS = 200
_MOST_PAIRED = 80


def light_logicals(
    checks: np.ndarray,
    logicals: np.ndarray,
    costs: np.ndarray | None = None,
    count: int = 1,
    seed: int = 0,
) -> np.ndarray:
    """Return the cheapest errors found that `checks` miss and `logicals` notice, a row each.

    Each round reduces the undetected errors on a random set of qubits, costly ones for choice.
    Those that touch that set once or twice tend to be cheap (Lee and Brickell's method).

    Args:
        checks: The checks of the other type.
        logicals: The logical operators of that other type.
        costs: One row of a positive cost for each qubit, or several to take in turn; by default 1.
        count: The most errors to return for each row of `costs`.
        seed: Of the search.
    """
    n, rng = checks.shape[1], np.random.default_rng(seed)
    costs = np.ones((1, n)) if costs is None else np.atleast_2d(costs)
    basis, found = kernel(checks), []
    for cost in costs.astype(np.float32):
        errors = np.concatenate(
            [
                _one_round(basis, logicals, cost, rng)
                for _ in range(max(int(min(_WORK / n**2, _MOST_ROUNDS)) // len(costs), 3))
            ]
        )
        errors = distinct_rows(errors)
        found.append(errors[np.argsort(errors @ cost, kind="stable")[:count]])
    return distinct_rows(np.concatenate(found))


def _one_round(
    basis: np.ndarray, logicals: np.ndarray, cost: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    order = np.argsort(-cost * rng.exponential(size=len(cost)))
    singles = row_reduce(basis[:, order])[0][:, np.argsort(order)]
    cheap = singles[np.argsort(singles @ cost, kind="stable")[:_MOST_PAIRED]]
    first, second = np.triu_indices(len(cheap), 1)
    errors = np.concatenate([singles, cheap[first] ^ cheap[second]])
    errors = errors[multiply(errors, logicals).any(1)]
    return errors[np.argsort(errors @ cost, kind="stable")[: 4 * _MOST_PAIRED]]


def distinct_rows(bits: np.ndarray) -> np.ndarray:
    """Return each different row of zeros and ones once."""
    words = pack(bits)
    return bits[np.unique(words.view(f"V{8 * words.shape[1]}").ravel(), return_index=True)[1]]
