"""Which operations of a circuit each mechanism comes from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._error_model import (
    LENIENT,
    ErrorModel,
    attenuation,
    error_lines,
    flipped,
    membership,
)
from jaxqec.circuits._uniform import qubits_of, written_groups


class Sites(NamedTuple):
    """A site is one kind of noise on one qubit or group of qubits, in every round."""

    kinds: list[str]
    qubits: list[tuple[int, ...]]
    shares: Any  # Sparse, of each mechanism's attenuation, with a column for each site.

    def by_qubit(self) -> tuple[list[int], Any]:
        """Return the noisy qubits, and a sparse matrix with a one where a site is on one."""
        qubits = sorted({x for group in self.qubits for x in group})
        columns = {qubit: column for column, qubit in enumerate(qubits)}
        rows = [tuple(columns[x] for x in group) for group in self.qubits]
        return qubits, membership(rows, len(qubits))


def find_sites(circuit: Any, model: ErrorModel) -> Sites:
    """Trace the mechanisms back by tags, which Stim carries from a circuit to its model."""
    import stim
    from scipy import sparse

    sites: dict[tuple[str, tuple[int, ...]], int] = {}
    tagged = stim.Circuit("\n".join(_tagged_lines(circuit, sites)))
    lines = str(tagged.detector_error_model(**LENIENT).flattened())
    found = [
        (model.index.get(flipped(targets), -1), int(tag), p)
        for _, tag, p, targets in error_lines(lines.split("\n"))
        if tag
    ]
    table = np.array([x for x in found if x[0] >= 0]).reshape(-1, 3)
    rows, columns = table[:, :2].T.astype(int)
    parts = attenuation(table[:, 2])
    shares = sparse.csr_array(
        (parts / np.bincount(rows, parts)[rows], (rows, columns)),
        (len(model.mechanisms), len(sites)),
    )
    return Sites([kind for kind, _ in sites], [qubits for _, qubits in sites], shares)


def _tagged_lines(circuit: Any, sites: dict) -> Iterator[str]:
    import stim

    for step in circuit:
        if step.name == "REPEAT":
            yield f"REPEAT {step.repeat_count} {{"
            yield from _tagged_lines(step.body_copy(), sites)
            yield "}"
            continue
        gate, strengths = stim.gate_data(step.name), step.gate_args_copy()
        if not (strengths and (gate.is_noisy_gate or gate.produces_measurements)):
            yield str(step)
            continue
        for group in written_groups(step):
            key = (f"{step.name} {step.tag}", tuple(sorted(qubits_of(group))))
            site = sites.setdefault(key, len(sites))
            yield str(stim.CircuitInstruction(step.name, group, strengths, tag=str(site)))
