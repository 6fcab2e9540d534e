"""Check matrices of the built-in codes, by construction. Each returns (H_X, H_Z)."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

Checks = tuple[np.ndarray, np.ndarray]
Monomials = list[tuple[int, int]]


def _bits(values: np.ndarray, count: int) -> np.ndarray:
    return ((values[None, :] >> np.arange(count)[:, None]) & 1).astype(np.uint8)


def _steane() -> Checks:
    hamming = _bits(np.arange(1, 8), 3)
    return hamming, hamming


def _reed_muller() -> Checks:
    linear = _bits(np.arange(1, 16), 4)
    return linear, np.vstack([linear, *(a & b for a, b in combinations(linear, 2))])


def _golay() -> Checks:
    # (1 + x) times the Golay code's generator polynomial generates its dual.
    generator = np.convolve([1, 1], [1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1, 1]) % 2
    checks = np.array([np.roll(np.pad(generator, (0, 10)), shift) for shift in range(11)])
    return checks, checks


def _bch() -> Checks:
    powers = [1]
    for _ in range(30):  # α generates GF(32), with α⁵ = α² + 1.
        powers.append(powers[-1] << 1 ^ (0b100101 if powers[-1] & 0b10000 else 0))
    zeros = [_bits(np.array(powers)[np.arange(31) * root % 31], 5) for root in (1, 3, 5)]
    return np.vstack(zeros[:2]), np.vstack(zeros)


def rotated_surface(dx: int, dz: int) -> Checks:
    """Qubits fill dx rows and dz columns; a column of X and a row of Z are logical."""
    hx, hz = [], []
    for row, column in product(range(-1, dx), range(-1, dz)):
        face = np.zeros((dx, dz), np.uint8)
        face[max(row, 0) : row + 2, max(column, 0) : column + 2] = 1
        if (row + column) % 2 == 0 and 0 <= column < dz - 1:
            hx.append(face)
        elif (row + column) % 2 == 1 and 0 <= row < dx - 1:
            hz.append(face)
    return np.reshape(hx, (len(hx), dx * dz)), np.reshape(hz, (len(hz), dx * dz))


def _shift(size: int, by: int) -> np.ndarray:
    return np.roll(np.eye(size, dtype=np.uint8), by, axis=1)


def _bivariate_bicycle(rows: int, columns: int, a: Monomials, b: Monomials) -> Checks:
    """H_X = [A | B] and H_Z = [Bᵀ | Aᵀ], for sums A and B of shifts xⁱyʲ of a torus."""
    left, right = (
        np.sum([np.kron(_shift(rows, i), _shift(columns, j)) for i, j in terms], axis=0) % 2
        for terms in (a, b)
    )
    return np.hstack([left, right]), np.hstack([right.T, left.T])


def toric(distance: int) -> Checks:
    """The qubits are the edges of a square torus: first all of one direction, then the others."""
    return _bivariate_bicycle(distance, distance, [(0, 0), (1, 0)], [(0, 0), (0, 1)])


def _ibm_bicycle(rows: int) -> Checks:
    """A = x³ + y + y² and B = y³ + x + x², from Bravyi et al., arXiv:2308.07915."""
    return _bivariate_bicycle(rows, 6, [(3, 0), (0, 1), (0, 2)], [(0, 3), (1, 0), (2, 0)])


FAMILIES: dict[str, Callable[[], Checks]] = {
    "steane-7": _steane,
    "reed-muller-15": _reed_muller,
    "golay-23": _golay,
    "bch-31": _bch,
    "bb-72": lambda: _ibm_bicycle(6),
    "bb-144": lambda: _ibm_bicycle(12),
}
# From the literature, where finding them would take too long.
PUBLISHED_DISTANCES = {"bb-144": (12, 12)}
