"""Beyond the paper: what turning gains on the surface code, against the gate error and the bias."""

import numpy as np
from common import Experiment, panels
from gate_level import with_gates
from matplotlib.colors import LogNorm

import jaxqec as jq
from jaxqec.analysis.design import gain_of

P, READOUT_ERROR, RESET_ERROR = 0.01, 5e-3, 1e-3


def main():
    run, rows = Experiment(__doc__), []
    distance = run.pick(3, 3, 5)
    gates = run.pick([3e-3], [3e-4, 3e-3], [3e-4, 1e-3, 3e-3, 6e-3])
    biases = run.pick([100], [3, 100], [1, 3, 10, 100])
    for gate, bias in ((x, y) for x in gates for y in biases):
        idle = P * np.array([0.5, 0.5, bias]) / (1 + bias)
        errors = (gate, gate / 10, READOUT_ERROR, RESET_ERROR)
        design = jq.analysis.design_circuits(
            [with_gates(basis, idle, errors, distance) for basis in "xz"],
            target_error=run.pick(0.2, 0.1, 0.06),
        )
        row = {"gate_error": gate, "bias": bias, "p_fail": design.designed.p_fail}
        for name, rate in (("unturned", design.unrotated), ("xzzx", design.xzzx)):
            row[f"over_{name}"], row[f"over_{name}_se"] = gain_of(rate, design.designed)
        rows.append(row)
    run.save_table("gate_level_gain", rows)

    figure, axes = panels(2)
    for ax, key, name in zip(
        axes, ("over_unturned", "over_xzzx"), ("no turn", "XZZX"), strict=True
    ):
        gains = np.reshape([row[key] for row in rows], (len(gates), -1))
        ax.imshow(gains, cmap="Blues", norm=LogNorm(1, 8), origin="lower", aspect="auto")
        for (y, x), row in zip(np.ndindex(gains.shape), rows, strict=True):
            text, colour = f"{row[key]:.2f}\n± {row[f'{key}_se']:.2f}", "wk"[int(row[key] < 3.5)]
            ax.text(x, y, text, ha="center", va="center", color=colour)
        ax.set_xticks(range(len(biases)), biases)
        ax.set_yticks(range(len(gates)), [f"{x:g}" for x in gates])
        ax.set(xlabel="Bias $p_z / (p_x + p_y)$", ylabel="Two-qubit gate error")
        ax.set_title(f"Gain over {name}")
        ax.grid(False)
    figure.suptitle(f"Rotated surface code, d = {distance}, both bases, idle error {P} a round")
    run.save_figure("gate_level_gain", figure)


if __name__ == "__main__":
    main()
