import pytest
import stim
from devices import generated

from jaxqec.circuits import circuit_text, layers_of, operations_of, rewritten, steps_of


def operations(circuit):
    return [*map(str, operations_of(layers_of(steps_of(stim.Circuit(str(circuit))))).values())]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("H 0; DEPOLARIZE1(0.1) 0 1", ["one-qubit 0", "idle 1"]),
        ("CZ 1 0; DEPOLARIZE2(0.1) 1 0; Z_ERROR(0.1) 0", ["two-qubit 0 1"] * 2),
        ("X_ERROR(0.1) 0; MR 0; X_ERROR(0.1) 0", ["readout 0", "reset 0"]),
        ("M(0.1) 0; DEPOLARIZE1(0.1) 0; TICK; X_ERROR(0.1) 0", ["readout 0"] * 2 + ["idle 0"]),
        ("DEPOLARIZE1(0.1) 0; MPP(0.1) X0*X1 Z0*Z1", ["idle 0", *["readout 0 1"] * 2]),
        ("H 0; DEPOLARIZE1[leak](0.1) 0", ["leak 0"]),
        ("H 0; E(0.1) X1 X2 X3", ["other 1 2 3"]),
        ("MR 0; X 1; X 1; X_ERROR(0.1) 0", ["reset 0"]),
        ("H 0; MR 0; M 1; M 1; X_ERROR(0.1) 0; H 0", ["reset 0"]),
        ("H 0; H 0; X 1; X 1; DEPOLARIZE1(0.1) 0", ["one-qubit 0"]),
        ("Z_ERROR(0.1) 0; X 1; X 1; H 0", ["one-qubit 0"]),
        ("H 0; CX 0 1; X 2; X 2; Z_ERROR(0.1) 0 1", ["two-qubit 0 1"] * 2),
        ("H 0; CX 0 1; H 1; M 1; Z_ERROR(0.1) 0", ["idle 0"]),
        ("H 0; H 0; X_ERROR(0.1) 0; X 1; X 1; Z_ERROR(0.1) 0", ["one-qubit 0", "idle 0"]),
    ],
)
def test_each_channel_belongs_to_what_its_layer_does_to_its_qubits(text, expected):
    assert operations(text.replace("; ", "\n")) == expected


@pytest.mark.parametrize(("read", "kind"), [("M", "readout"), ("MR", "idle")])
def test_the_data_are_read_with_the_last_checks_unless_those_are_reset(read, kind):
    text = f"{read} 1; TICK; X_ERROR(0.1) 0; {read} 1; DETECTOR rec[-1]; M 0"
    assert operations(text.replace("; ", "\n")) == [f"{kind} 0"]


def test_ticks_are_not_needed():
    circuit = generated()
    without = "\n".join(x for x in str(circuit).split("\n") if x.strip() != "TICK")
    assert set(operations(without)) == set(operations(circuit))


def test_a_circuit_comes_back_whole():
    circuit = generated(p=0.00123456789) + stim.Circuit("REPEAT[a\\C] 3 {\nMPP[b] !X1*Y3\n}")
    assert rewritten(steps_of(circuit)) == circuit == stim.Circuit(circuit_text(circuit))
