"""Where things are drawn."""

import math
from typing import Any

import numpy as np

MOST_LABELS = 150
_WIDTH, _LARGEST = 240, 30  # Of a panel and of a disc, in points.


def in_rows(count: int) -> np.ndarray:
    """Return places that fill a square, row by row."""
    return np.column_stack(np.divmod(np.arange(count), math.ceil(count**0.5))[::-1])


def qubit_places(circuit: Any, qubits: list[int]) -> tuple[np.ndarray, float]:
    """Return the qubits' coordinates, or rows if those say too little, and their usual spacing."""
    from scipy.spatial import KDTree

    given = circuit.get_final_qubit_coordinates()
    found = [(*given[x], 0.0)[:2] for x in qubits if given.get(x)]
    is_clear = len(set(found)) == len(qubits)
    places = np.array(found) if is_clear else in_rows(len(qubits))[np.argsort(np.argsort(qubits))]
    nearest = np.median(KDTree(places).query(places, 2)[0][:, 1]) if len(qubits) > 1 else 1
    return places, float(nearest)


def disc_size(places: np.ndarray, spacing: float) -> float:
    """Return a diameter in points at which discs do not touch."""
    return min(0.9 * _WIDTH * spacing / (np.ptp(places, axis=0).max() + spacing), _LARGEST)
