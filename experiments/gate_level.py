"""Stim's own circuits with noisy gates, for the experiments, the benchmark and the tests."""

import numpy as np
import stim


def generated(name="surface_code:rotated_memory_z", distance=3, rounds=4, p=0.004):
    return stim.Circuit.generated(
        name,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p,
    )


def with_gates(basis, idle, gates, distance=5, rounds=None):
    """Return Stim's surface code, whose data qubits get `idle` while the checks are read.

    `gates` are the errors of a two-qubit gate, a one-qubit gate, a readout and a reset.
    """
    two, one, readout, reset = gates
    circuit = stim.Circuit.generated(
        f"surface_code:rotated_memory_{basis}",
        distance=distance,
        rounds=rounds or distance,
        after_clifford_depolarization=two,
        before_measure_flip_probability=readout,
        after_reset_flip_probability=reset,
    )
    lines = str(circuit).replace(f"DEPOLARIZE1({two})", f"DEPOLARIZE1({one})").split("\n")
    data = next(x for x in lines if x.split()[0] in ("M", "MX")).split()[1:]
    rates = np.broadcast_to(idle, (len(data), 3)).tolist()
    noise = "".join(f"PAULI_CHANNEL_1{tuple(x)} {q}\n" for x, q in zip(rates, data, strict=True))
    return stim.Circuit("\n".join(noise + x if x.split()[0] == "MR" else x for x in lines))


def with_a_bad_gate(circuit, pair, p):
    lines = str(circuit).split("\n")
    for index, line in enumerate(lines):
        targets = line.split()[1:]
        if "DEPOLARIZE2" in line and pair in zip(targets[::2], targets[1::2], strict=True):
            lines[index] += f"\nDEPOLARIZE2({p}) {' '.join(pair)}"
    return stim.Circuit("\n".join(lines))
