"""Which noise feeds each error mechanism of one device's circuits.

A *family* is the mechanisms that have the same sources, in any round and any circuit. Its
*strength*, about its probability, is half its attenuation: the idle rates that feed it, which turn
with the frames, plus an *offset* from gates, readouts and resets, which does not.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits import (
    PROBE,
    Folded,
    attenuation,
    fewest_parts,
    flip_probability,
    membership,
    one_each,
    parts_of,
    targets_of,
    whole,
)

_MOST_SLOTS = 9


class Families(NamedTuple):
    """An *entry* is a qubit that feeds a family. It keeps the offset in a *slot* of that qubit."""

    offsets: Any  # Of each family without entries: its number among the lone offsets,
    scales: Any  # and the factor on that; 0 for the others.
    gauges: Any  # The strength of a coin flip, where there is one.
    fed: Any  # Each entry's family.
    qubits: Any
    weights: Any  # (entries, 3), on the qubit's rates.
    slots: Any  # (entries, slots), on its offsets.
    offset_kinds: Any  # (lone offsets, kinds): each kind of noise's share in the prior.
    slot_kinds: Any  # (qubits, slots, kinds): the prior itself.


class Mechanisms:
    """Those of one circuit's short model. An error is a mechanism with its observables.

    Attributes:
        errors: Each in its parts.
        sources: Sparse: for each error, the weight of each qubit's X, Y and Z; then the strength
            from each operation; and last that from a gauge.
        fired: Each mechanism's detectors.
        of_errors: Sparse, with a row for each mechanism and a one for each of its errors.
        families: Each mechanism's.
    """

    families: np.ndarray

    def __init__(self, folded: Folded, qubits: int, operations: int) -> None:
        from scipy import sparse

        parts = {x: parts_of(x) for x in dict.fromkeys(targets for *_, targets in folded.errors)}
        fewest = fewest_parts(parts.values())
        numbers = {symptom: row for row, symptom in enumerate(fewest)}
        rows = {targets: numbers[whole(error)] for targets, error in parts.items()}
        width = 3 * qubits + operations + 1
        table = [
            (rows[x], int(tag) if tag and p < 0.5 else width - 1, p) for tag, p, x in folded.errors
        ]
        row, column, p = np.reshape(table, (-1, 3)).T
        values = np.where(column < 3 * qubits, p / PROBE, attenuation(p) / 2)
        places = (row.astype(int), column.astype(int))
        self.folded, self.errors = folded, list(fewest.values())
        self.sources = sparse.csr_array((values, places), (len(fewest), width))
        members = defaultdict(list)
        for index, (fired, _) in enumerate(fewest):
            members[fired].append(index)
        self.fired = sorted(set(members) - {()})
        self.of_errors = membership([tuple(members[x]) for x in self.fired], len(fewest))
        self.flips = membership(self.fired, folded.short)

    @functools.cached_property
    def _template(self) -> tuple[str, np.ndarray]:
        return self.folded.template([*map(targets_of, self.errors)])

    def text(self, strengths: np.ndarray) -> str:
        """Return the whole model, with these strengths of the errors."""
        template, order = self._template
        return template % tuple(flip_probability(2 * strengths)[order].tolist())


class Layout:
    """The mechanisms of all the circuits, in families.

    Args:
        models: Each circuit's, with the tags of `LongWaits.traced_model`.
        qubits: How many have long waits.
        kinds: The kind of each operation.

    Attributes:
        idle: Sparse: the weight of each qubit's X, Y and Z in each family.
        prior: Each family's offset in the models; `lone_prior` is each lone offset's.
    """

    def __init__(self, models: Sequence[Any], qubits: int, kinds: Sequence[str]) -> None:
        from scipy import sparse

        self.circuits = [Mechanisms(Folded(x), qubits, len(kinds)) for x in models]
        numbers: dict[tuple, int] = {}
        rows = [_name_families(x, 3 * qubits, numbers) for x in self.circuits]
        firsts = np.unique(np.concatenate([x.families for x in self.circuits]), return_index=True)
        sources = sparse.vstack(rows, "csr")[firsts[1]]
        self.idle = sources[:, : 3 * qubits]
        by_kind = sources[:, 3 * qubits : -1] @ one_each(np.unique(kinds, return_inverse=True)[1])
        by_kind, gauges = by_kind.toarray(), sources[:, -1:].toarray()[:, 0]
        self.prior = by_kind.sum(1)
        # Families with the same sources, of any strength, share an offset.
        alike: dict[tuple, int] = {}
        shared = np.array([alike.setdefault(x[:2], len(alike)) for x in numbers])

        is_lone = (np.diff(self.idle.indptr) == 0) & (self.prior > 0)
        lone = np.flatnonzero(is_lone)
        lone = lone[np.unique(shared[lone], return_index=True)[1]]
        lone = lone[np.argsort(sources.indices[sources.indptr[lone]], kind="stable")]
        offsets = np.zeros(shared.max() + 1, int)
        offsets[shared[lone]] = np.arange(len(lone))
        own = by_kind[lone] if len(lone) else np.full((1, by_kind.shape[1]), PROBE)
        self.lone_prior = own.sum(1)
        scales = is_lone * self.prior / self.lone_prior[offsets[shared]]
        *entries, slot_kinds = _entries(self.idle, shared, by_kind)
        shares = own / self.lone_prior[:, None]
        self.families = Families._make(
            [offsets[shared], scales, gauges, *entries, shares, slot_kinds]
        )

    def offsets(self, strengths: Any, rates: Any) -> np.ndarray:
        """Return what the qubits' rates leave of the families' strengths."""
        rest = np.maximum(strengths - self.idle @ rates.ravel(), strengths / 100)
        return np.where(self.families.gauges > 0, self.prior, rest * (self.prior > 0))


def _name_families(circuit: Mechanisms, idle: int, numbers: dict[tuple, int]) -> Any:
    """Set each mechanism's family, and return its sources.

    One gate's errors may feed several mechanisms alike. Their detectors' spacing tells those apart.
    """
    sources = (circuit.of_errors @ circuit.sources).tocsr().sorted_indices()
    levels, families = np.round(np.log(sources.data) * 200).astype(np.int32), []
    for fired, start, end in zip(circuit.fired, sources.indptr, sources.indptr[1:], strict=False):
        columns = sources.indices[start:end].astype(np.int32)
        shape = () if columns[0] < idle else tuple(x - fired[0] for x in fired)
        name = (columns.tobytes(), shape, levels[start:end].tobytes())
        families.append(numbers.setdefault(name, len(numbers)))
    circuit.families = np.array(families)
    return sources


def _entries(idle: Any, shared: np.ndarray, by_kind: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the entries' families, qubits, weights and slots, and the slots' priors."""
    idle, n, prior = idle.tocoo(), idle.shape[1] // 3, by_kind.sum(1)
    pairs, rows = np.unique(np.c_[idle.row, idle.col // 3], axis=0, return_inverse=True)
    weights = np.zeros((len(pairs), 3))
    weights[rows.ravel(), idle.col % 3] = idle.data
    slots, slot_kinds = (
        np.zeros((len(pairs), _MOST_SLOTS)),
        np.zeros((n, _MOST_SLOTS, len(by_kind.T))),
    )
    taken: list[dict[int, int]] = [{} for _ in range(n)]
    for entry, (family, qubit) in enumerate(pairs.tolist()):
        if prior[family]:
            slot = min(taken[qubit].setdefault(shared[family], len(taken[qubit])), _MOST_SLOTS - 1)
            if not slot_kinds[qubit, slot].any():
                slot_kinds[qubit, slot] = by_kind[family]
            slots[entry, slot] = prior[family] / slot_kinds[qubit, slot].sum()
    used = max(map(len, taken))
    return *pairs.T, weights, slots[:, :used], slot_kinds[:, :used]
