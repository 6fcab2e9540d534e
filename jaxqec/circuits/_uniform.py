"""Noise of one strength on every operation of a noiseless circuit."""

import dataclasses
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from jaxqec.circuits._blocks import aligned, final_readout, has_whole_layers
from jaxqec.circuits._first_reading import is_first_reading
from jaxqec.circuits._steps import (
    Repeat,
    Step,
    Steps,
    each_step,
    gate_of,
    rewritten,
    steps_of,
    unfused,
)

STRENGTH = 0.005
IDLE_TAGS = ("idle", "wait")


def with_uniform_noise(circuit: Any) -> Any:
    """Return the circuit with noise on each gate, reset, result and idle qubit.

    The tag of each channel names its kind. An erasure of no strength gets the same as the rest.
    """
    steps = aligned(steps_of(circuit, split=False))
    used = {x for step in each_step(steps) if _is_operation(step) for x in step.qubits}
    layers = _Layers(used)
    return rewritten([*_noisy_steps(steps, layers, final_readout(steps)), *layers.finish()])


def _is_operation(step: Step) -> bool:
    gate = gate_of(step.name)
    if step.name.startswith("HERALDED"):
        return is_first_reading()
    return step.name != "MPAD" and (gate.is_unitary or gate.is_reset or gate.produces_measurements)


def _noise(name: str, kind: str, qubits: list[int]) -> list[Step]:
    return [Step(name, " ".join(map(str, qubits)), (STRENGTH,), kind)] if qubits else []


class _Layers:
    """The operations between two TICKs, each as early as its qubits allow."""

    def __init__(self, used: set[int]) -> None:
        self._done = dict.fromkeys(used, 0)  # The layers that each qubit has behind it.
        self._slow: set[int] = set()  # Measuring and resetting take far longer than a gate.

    def add(self, groups: list[tuple[int, ...]], is_slow: bool) -> list[Step]:
        """Schedule operations on distinct qubits, and return the noise of the waits before them."""
        starts = {q: max(self._done[x] for x in group) for group in groups for q in group}
        noise = self._waits(starts)
        self._done |= {qubit: layer + 1 for qubit, layer in starts.items()}
        self._slow.update(starts.values() if is_slow else ())
        return noise

    def finish(self) -> list[Step]:
        """Return the noise of the qubits that wait for the last layer to end, and start anew."""
        noise = self._waits(dict.fromkeys(self._done, max(self._done.values(), default=0)))
        self._done, self._slow = dict.fromkeys(self._done, 0), set()
        return noise

    def _waits(self, ends: dict[int, int]) -> list[Step]:
        waits: dict[str, list[int]] = {tag: [] for tag in IDLE_TAGS}
        for qubit, end in sorted(ends.items()):
            if layers := range(self._done[qubit], end):
                waits[IDLE_TAGS[not self._slow.isdisjoint(layers)]].append(qubit)
        return [x for kind, qubits in waits.items() for x in _noise("DEPOLARIZE1", kind, qubits)]


def _noisy_steps(steps: Steps, layers: _Layers, readout: Step | None) -> Iterator[Step | Repeat]:
    for step in steps:
        is_whole_block = isinstance(step, Repeat) and (
            is_first_reading() or (step.times > 1 and has_whole_layers(step))
        )
        if is_whole_block or step is readout or (isinstance(step, Step) and step.name == "TICK"):
            yield from layers.finish()
        if isinstance(step, Repeat):
            body = [*_noisy_steps(step.body, layers, readout)]
            yield step._replace(body=[*body, *layers.finish()] if is_whole_block else body)
        elif step.name.startswith("HERALDED") and not is_first_reading():
            cases = len(step.arguments)
            yield dataclasses.replace(step, arguments=(STRENGTH / cases,) * cases)
        elif _is_operation(step):
            for run in unfused(step.split()):
                groups = [x.qubits for x in run]
                part = dataclasses.replace(step, targets=" ".join(x.targets for x in run))
                yield from layers.add(groups, not gate_of(step.name).is_unitary)
                yield from _noisy_operation(part, groups)
        else:
            yield step


def _noisy_operation(step: Step, groups: list[tuple[int, ...]]) -> Iterator[Step]:
    """A product of more than two qubits gets two-qubit noise on each one with the next."""
    gate = gate_of(step.name)
    yield dataclasses.replace(step, arguments=(STRENGTH,)) if gate.produces_measurements else step
    singles = [group[0] for group in groups if len(group) == 1]
    if gate.is_reset:
        yield from _noise("Z_ERROR" if step.name.endswith("X") else "X_ERROR", "reset", singles)
    else:
        pairs = [qubit for group in groups for pair in pairwise(group) for qubit in pair]
        yield from _noise("DEPOLARIZE2", "pair", pairs)
        yield from _noise("DEPOLARIZE1", "gate" if gate.is_unitary else "measured", singles)
