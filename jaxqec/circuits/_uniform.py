"""Noise of one strength on every operation of a noiseless circuit."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

STRENGTH = 0.005


def qubits_of(targets: list[Any]) -> tuple[int, ...]:
    """Return the qubits among an instruction's targets."""
    return tuple(x.qubit_value for x in targets if x.qubit_value is not None)


def written_groups(step: Any) -> list[list[Any]]:
    """Return Stim's `target_groups`, but with the stars between a product's factors."""
    import stim

    groups = step.target_groups()
    if step.name not in ("MPP", "SPP", "SPP_DAG"):
        return groups
    return [
        [x for factor in group for x in (stim.target_combiner(), factor)][1:] for group in groups
    ]


def operations(circuit: Any) -> Iterator[Any]:
    """Yield each instruction once, also those inside REPEAT blocks."""
    for step in circuit:
        yield from operations(step.body_copy()) if step.name == "REPEAT" else [step]


def with_uniform_noise(circuit: Any) -> Any:
    """Return the circuit with noise on each gate, reset, result and idle qubit.

    The tag of each noise instruction names its kind.
    """
    import stim

    used = {x for step in operations(circuit) if _acts(step) for x in _qubits(step)}
    return stim.Circuit("\n".join(_noisy_lines(circuit, used)))


def _qubits(step: Any) -> tuple[int, ...]:
    return qubits_of(step.targets_copy())


def _acts(step: Any) -> bool:
    import stim

    gate = stim.gate_data(step.name)
    return step.name != "MPAD" and (gate.is_unitary or gate.is_reset or gate.produces_measurements)


def _noise(name: str, kind: str, qubits: Any) -> list[str]:
    return [f"{name}[{kind}]({STRENGTH}) {' '.join(map(str, qubits))}"] if qubits else []


class _Layers:
    """The operations between two TICKs, each as early as its qubits allow."""

    def __init__(self, used: set[int]) -> None:
        self._done = dict.fromkeys(used, 0)  # The layers that each qubit has behind it.
        self._slow: set[int] = set()  # Measuring and resetting take far longer than a gate.

    def add(self, groups: list[tuple[int, ...]], is_slow: bool) -> list[str]:
        """Schedule operations on distinct qubits, and return the noise of the waits before them."""
        starts = {q: max(self._done[x] for x in group) for group in groups for q in group}
        lines = self._waits(starts)
        self._done |= {qubit: layer + 1 for qubit, layer in starts.items()}
        self._slow.update(starts.values() if is_slow else ())
        return lines

    def finish(self) -> list[str]:
        """Return the noise of the qubits that wait for the last layer to end."""
        return self._waits(dict.fromkeys(self._done, max(self._done.values(), default=0)))

    def _waits(self, ends: dict[int, int]) -> list[str]:
        waits: dict[str, list[int]] = {"idle": [], "wait": []}
        for qubit, end in sorted(ends.items()):
            if layers := range(self._done[qubit], end):
                waits["idle" if self._slow.isdisjoint(layers) else "wait"].append(qubit)
        return [x for kind, qubits in waits.items() for x in _noise("DEPOLARIZE1", kind, qubits)]


def _noisy_lines(circuit: Any, used: set[int]) -> Iterator[str]:
    import stim

    layers = _Layers(used)
    for step in circuit:
        if step.name in ("TICK", "REPEAT"):
            yield from layers.finish()
            layers = _Layers(used)
        if step.name == "REPEAT":
            yield f"REPEAT {step.repeat_count} {{"
            yield from _noisy_lines(step.body_copy(), used)
            yield "}"
        elif _acts(step):
            gate = stim.gate_data(step.name)
            for part in _unfused(step):
                groups = [tuple(dict.fromkeys(qubits_of(x))) for x in part.target_groups()]
                yield from layers.add(groups, not gate.is_unitary)
                yield from _noisy_operation(part, gate, groups)
        else:
            yield str(step)
    yield from layers.finish()


def _unfused(step: Any) -> Iterator[Any]:
    """Cut an instruction wherever it returns to a qubit: Stim joins like gates that follow on."""
    import stim

    targets: list[Any] = []
    touched: set[int] = set()
    for group, written in zip(step.target_groups(), written_groups(step), strict=True):
        if touched.intersection(qubits_of(group)):
            yield stim.CircuitInstruction(step.name, targets)
            targets, touched = [], set()
        targets += written
        touched.update(qubits_of(group))
    yield stim.CircuitInstruction(step.name, targets)


def _noisy_operation(step: Any, gate: Any, groups: list[tuple[int, ...]]) -> Iterator[str]:
    """A product of more than two qubits gets two-qubit noise on each one with the next."""
    import stim

    if gate.produces_measurements:
        yield str(
            stim.CircuitInstruction(step.name, step.targets_copy(), [STRENGTH], tag="readout")
        )
    else:
        yield str(step)
    singles = [group[0] for group in groups if len(group) == 1]
    if gate.is_reset:
        yield from _noise("Z_ERROR" if step.name.endswith("X") else "X_ERROR", "reset", singles)
    else:
        pairs = [qubit for group in groups for pair in pairwise(group) for qubit in pair]
        yield from _noise("DEPOLARIZE2", "pair", pairs)
        yield from _noise("DEPOLARIZE1", "gate" if gate.is_unitary else "measured", singles)
