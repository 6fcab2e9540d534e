"""Error mechanisms, one type of check at a time."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._decomposition import in_halves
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


def model_halves(model: ErrorModel, may_split: bool) -> list[Half]:
    """Return a model whole, or those of its halves that bear on an observable.

    Each mechanism has the observables that it likeliest flips, and each half has a row for all.
    """
    from scipy import sparse

    likeliest = (max(x, key=x.__getitem__) for x in model.effects)
    errors = list(zip(model.mechanisms, likeliest, strict=True))
    parts = in_halves(errors) if may_split else None
    totals: dict[tuple, float] = defaultdict(float)
    for error, own in zip(errors, model.attenuations.tolist(), strict=True):
        for part in parts[error] if parts else [error]:
            totals[part] += own
    flips, effects = (
        sparse.csc_matrix(membership([x[side] for x in totals], width).T, dtype=np.uint8)
        for side, width in enumerate((model.detectors, model.observables))
    )
    chances, found = flip_probability(list(totals.values())), []
    for own in components(flips) if parts else [np.arange(len(totals))]:
        used = np.flatnonzero(flips[:, own].getnnz(axis=1))
        found.append(Half(used, flips[:, own].tocsr()[used], effects[:, own].tocsr(), chances[own]))
    return [x for x in found if x.effects.nnz] or found[:1]


def components(flips: Any) -> list[np.ndarray]:
    """Return the columns of a sparse matrix, in groups that share no row."""
    from scipy import sparse

    links = sparse.block_array([[None, flips.T], [flips, None]])
    labels = sparse.csgraph.connected_components(links)[1][: flips.shape[1]]
    return [np.flatnonzero(labels == x) for x in np.unique(labels)]
