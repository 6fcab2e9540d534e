"""Write this folder's files. They are simulated: no real chip stands behind them."""

import sys
from pathlib import Path

import numpy as np
import stim

HERE = Path(__file__).parent


def chip():
    """25 qubits that dephase faster than they relax, some far faster."""
    rng = np.random.default_rng(0)
    t1 = rng.lognormal(np.log(280), 0.3, 25)
    t2 = np.minimum(rng.lognormal(np.log(40), 0.6, 25), 1.5 * t1)
    rows = [f"{qubit},{a:.0f},{b:.0f}\n" for qubit, (a, b) in enumerate(zip(t1, t2, strict=True))]
    (HERE / "chip.csv").write_text("qubit,t1_us,t2_us\n" + "".join(rows), encoding="utf-8")


def device():
    """A d = 3 surface code with one noisy qubit, and one check that is often misread."""
    noise = {"after_clifford_depolarization": 0.003, "before_measure_flip_probability": 0.004}
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=5, **noise)
    faults = "DEPOLARIZE1(0.04) 10\nX_ERROR(0.06) 14\nMR"
    faulty = stim.Circuit(str(circuit).replace("MR", faults))
    circuit.without_noise().to_file(HERE / "circuit.stim")
    sampler = faulty.compile_detector_sampler(seed=0)
    sampler.sample_write(
        30_000,
        filepath=HERE / "events.b8",
        format="b8",
        obs_out_filepath=HERE / "flips.b8",
        obs_out_format="b8",
    )


def memories():
    """A d = 5 surface code in both bases, with good gates, whose waiting qubits dephase."""
    sys.path.append(str(HERE.parent / "experiments"))
    from gate_level import with_gates

    for basis in "xz":
        circuit = with_gates(basis, (1e-4, 1e-4, 9.8e-3), (1e-3, 1e-4, 5e-3, 1e-3))
        circuit.to_file(HERE / f"memory_{basis}.stim")


if __name__ == "__main__":
    chip()
    device()
    memories()
