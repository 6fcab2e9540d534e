"""A memory experiment's error mechanisms, one type of check at a time."""

from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._error_model import ErrorModel, flip_probability, membership
from jaxqec.circuits._memory import Memory


class Half(NamedTuple):
    """Independent mechanisms, a column each, that only the checks of one type detect."""

    detectors: np.ndarray  # The shot's detector for each row of `flips`.
    flips: Any  # Sparse, as is `effects`.
    effects: Any  # A row for each of this half's k observables.
    probabilities: np.ndarray


def halves(memory: Memory) -> list[Half]:
    """Return the Z flips, which the X-type checks see, and then the X flips. A Y error is both."""
    from scipy import sparse

    code, rounds, (x, y, z) = memory.code, memory.rounds, memory.rates.T
    layers = np.arange(memory.detectors).reshape(rounds + 1, -1)
    now, after = sparse.eye_array(rounds + 1, rounds), sparse.eye_array(rounds + 1, rounds, k=-1)
    found = []
    for rows, logicals, flip, misread, detectors in zip(
        (code.hx, code.hz),
        code.logicals,
        (z + y, x + y),
        np.split(np.broadcast_to(memory.readout_error, layers.shape[1]), [len(code.hx)]),
        np.hsplit(layers, [len(code.hx)]),
        strict=True,
    ):
        readouts = rounds * len(rows)
        flips = [
            sparse.kron(now, sparse.csr_array(rows)),
            sparse.kron(now + after, sparse.eye_array(len(rows))),
        ]
        effects = [*[sparse.csr_array(logicals)] * rounds, sparse.csr_array((code.k, readouts))]
        probabilities = np.r_[np.tile(flip, rounds), np.tile(misread, rounds)]
        possible = np.flatnonzero(probabilities)
        kept = [
            sparse.csr_matrix(sparse.hstack(x, "csc", np.uint8)[:, possible])
            for x in (flips, effects)
        ]
        for matrix in kept:
            matrix.eliminate_zeros()
        used = np.flatnonzero(kept[0].getnnz(axis=1))
        found.append(Half(detectors.ravel()[used], kept[0][used], kept[1], probabilities[possible]))
    return found


def as_one_half(model: ErrorModel) -> Half:
    """Return all of a model's mechanisms, each with the observables that it likeliest flips."""
    from scipy import sparse

    effects = membership([max(x, key=x.__getitem__) for x in model.effects], model.observables)
    flips, effects = (sparse.csr_matrix(x.T, dtype=np.uint8) for x in (model.flips, effects))
    used = np.flatnonzero(flips.getnnz(axis=1))
    return Half(used, flips[used], effects, flip_probability(model.attenuations))
