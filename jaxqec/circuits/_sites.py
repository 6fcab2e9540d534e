"""Which operations of a circuit each mechanism comes from."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._error_model import (
    ErrorModel,
    Symptom,
    attenuation,
    error_lines,
    membership,
    model_of,
    rarer,
    symptom_of,
)
from jaxqec.circuits._steps import Step, Steps, each_step, rewritten, steps_of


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
    """Return the sites for learning, where each of Stim's channels is a kind of its own."""
    from scipy import sparse

    steps = steps_of(circuit)
    noisy = (x for x in each_step(steps) if x.is_noisy)
    sites = {x: (f"{x.name} {x.tag}", tuple(sorted(x.qubits))) for x in noisy}
    names, parts = traced(steps, sites, len(model.index), lambda x: model.index.get(x[0]))
    totals = parts.sum(1)
    shares = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ parts
    return Sites([kind for kind, _ in names], [qubits for _, qubits in names], shares.tocsr())


def traced(
    steps: Steps,
    labels: Mapping[Step, Hashable],
    rows: int,
    row_of: Callable[[Symptom], int | None],
) -> tuple[list, Any]:
    """Return the distinct labels, and a sparse matrix of the attenuation that each adds to a row.

    The labels go in as tags, which Stim carries from a circuit to its model.
    """
    from scipy import sparse

    columns = {label: column for column, label in enumerate(dict.fromkeys(labels.values()))}

    def tagged(step: Step) -> list[Step]:
        return [step.tagged(str(columns[labels[step]]) if step in labels else "")]

    lines = str(model_of(rewritten(steps, tagged), decomposes=False).flattened())
    found = [
        (row, int(tag), p)
        for _, tag, p, targets in error_lines(lines.split("\n"))
        if tag and (row := row_of(symptom_of(targets))) is not None
    ]
    table = np.array(found).reshape(-1, 3)
    places = tuple(table[:, :2].T.astype(int))
    parts = attenuation(rarer(table[:, 2]))
    return list(columns), sparse.csr_array((parts, places), (rows, len(columns)))
