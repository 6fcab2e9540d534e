"""Which waits of a device's circuits turn together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqec.analysis.design._circuit_bound import Terms
from jaxqec.analysis.design._circuit_code import xzzx_axes
from jaxqec.circuits import Noisy, Turnable
from jaxqec.geometry import AXES, GATES, PERMUTATIONS, nearest_permutation

_LEAST_BIAS = 1e-5
# The spread of a short wait's rates, in turn errors, below which it cannot pay, and may not.
_NEVER_PAYS, _MAY_NOT_PAY = 4 / 3, 8


class Turns:
    """The waits in *groups*. A design has a number in `GATES` for each group.

    A qubit's long waits are one group in all the circuits, since a memory does not know the basis
    in which it will be read. Its short waits join them, or are a second group, or are never turned.

    Attributes:
        groups: For each circuit, each wait's; −1 for none.
        qubits: Each group's.
        rates: The lab's (p_x, p_y, p_z) in each qubit's noisiest wait.
        is_biased: Whether any idle noise is.
    """

    def __init__(self, circuits: Sequence[Turnable], turn_error: float) -> None:
        self.circuits, self.turn_error, self.is_biased = circuits, turn_error, False
        self.groups = [np.full(len(x.waits), -1) for x in circuits]
        self.rates: dict[int, np.ndarray] = {}
        self._numbers: dict[tuple[int, bool], int] = {}
        for circuit, groups in zip(circuits, self.groups, strict=True):
            for index, rates in zip(circuit.passes.waits, circuit.passes.rates, strict=True):
                wait, spread = circuit.waits[index], np.ptp(rates)
                self.rates[wait.qubit] = max(rates, self.rates.get(wait.qubit, rates), key=sum)
                is_biased = bool(spread > _LEAST_BIAS * rates.sum())
                self.is_biased |= is_biased
                if is_biased and (wait.is_long or spread > _NEVER_PAYS * turn_error):
                    key = (wait.qubit, wait.is_long or spread > _MAY_NOT_PAY * turn_error)
                    groups[index] = self._numbers.setdefault(key, len(self._numbers))
        self.qubits = np.array([qubit for qubit, _ in self._numbers], int)
        self.unturned = np.zeros(len(self.qubits), int)

    def terms(self) -> tuple[Terms, np.ndarray, np.ndarray]:
        """Return the terms, each error's fixed probability, and each entry's in each frame."""
        fixed: dict[tuple, float] = defaultdict(float)
        entries: Any = defaultdict(lambda: np.zeros(len(AXES)))
        cost, long = 2 * self.turn_error / 3 * (np.arange(len(AXES)) > 0), set()
        for index, (circuit, groups) in enumerate(zip(self.circuits, self.groups, strict=True)):
            has_long = any(x.is_long for x in circuit.waits)
            for wait, rates, errors in zip(*circuit.passes[:3], strict=True):
                for axis, error in ((axis, (index, x)) for axis, x in enumerate(errors) if x):
                    fixed[error] += rates[axis] * (groups[wait] < 0)
                    if groups[wait] >= 0:
                        entries[error, groups[wait]] += rates[AXES[:, axis]] + cost
                    if circuit.waits[wait].is_long or not has_long:
                        long.add(error)
            for parts, attenuation in circuit.passes.others.items():
                fixed[index, parts] += attenuation / 2
        rows = {error: row for row, error in enumerate(fixed)}
        fed, of_entries = np.array([(rows[x], y) for x, y in entries], int).reshape(-1, 2).T
        terms = Terms(list(fixed), np.array([x in long for x in fixed]), fed, of_entries)
        return terms, np.array([*fixed.values()]), np.reshape([*entries.values()], (-1, len(AXES)))

    def turned(self, design: np.ndarray, short: bool = False) -> list[Any]:
        """Return the `stim.Circuit`s."""
        gates = np.array(GATES)[np.r_[design, 0]]
        return [
            circuit.turned(gates[groups].tolist(), self.turn_error, short)
            for circuit, groups in zip(self.circuits, self.groups, strict=True)
        ]

    def noisy(self, design: np.ndarray, short: bool = False) -> list[Noisy]:
        """Return them ready for their rates."""
        return [Noisy(x) for x in self.turned(design, short)]

    def boards(self) -> list[np.ndarray]:
        """Return the two XZZX designs, if there are any."""
        axes, found = xzzx_axes(self.circuits[0]) or {}, []
        for order in ([2, 1, 0], [1, 2, 0]) if axes else ():
            gates = {}
            for qubit, own in axes.items():
                wanted = np.sort(self.rates[qubit])[order][np.argsort(own)]
                frame = nearest_permutation(self.rates[qubit], wanted)
                gates[qubit, True] = (frame == PERMUTATIONS).all((1, 2)).argmax()
            found.append(np.array([gates.get(x, 0) for x in self._numbers], int))
        return found
