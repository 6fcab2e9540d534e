"""Noise of one strength on every operation of a noiseless circuit."""

from collections.abc import Iterator
from typing import Any

STRENGTH = 0.005


def qubits_of(targets: list[Any]) -> tuple[int, ...]:
    """Return the qubits among an instruction's targets."""
    return tuple(x.qubit_value for x in targets if x.qubit_value is not None)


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


def _noisy_lines(circuit: Any, used: set[int]) -> Iterator[str]:
    import stim

    busy: set[int] = set()
    slow = False  # Measuring and resetting take far longer than a gate.
    for step in [*circuit, None]:
        if busy and (step is None or step.name in ("TICK", "REPEAT")):
            yield from _noise("DEPOLARIZE1", "wait" if slow else "idle", sorted(used - busy))
            busy, slow = set(), False
        if step is None:
            return
        if step.name == "REPEAT":
            yield f"REPEAT {step.repeat_count} {{"
            yield from _noisy_lines(step.body_copy(), used)
            yield "}"
        elif _acts(step):
            busy.update(_qubits(step))
            slow = slow or not stim.gate_data(step.name).is_unitary
            yield from _noisy_operation(step)
        else:
            yield str(step)


def _noisy_operation(step: Any) -> Iterator[str]:
    import stim

    gate, qubits = stim.gate_data(step.name), _qubits(step)
    if gate.produces_measurements:
        targets = step.targets_copy()
        yield str(stim.CircuitInstruction(step.name, targets, [STRENGTH], tag="readout"))
    else:
        yield str(step)
    if gate.is_reset:
        yield from _noise("Z_ERROR" if step.name.endswith("X") else "X_ERROR", "reset", qubits)
    elif gate.is_two_qubit_gate:
        groups = [qubits_of(group) for group in step.target_groups()]
        yield from _noise("DEPOLARIZE2", "pair", [x for g in groups if len(g) == 2 for x in g])
        yield from _noise("DEPOLARIZE1", "gate", [g[0] for g in groups if len(g) == 1])
    else:
        yield from _noise("DEPOLARIZE1", "gate" if gate.is_unitary else "measured", qubits)
