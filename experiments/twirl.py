"""The paper's Discussion: how far the twirl is from the truth, and what it hides."""

import numpy as np
from common import COLOURS, Experiment, having, panels
from density_matrix import cycle, damping, infidelity, rotation, twirled

CYCLES = 100
CHANNELS = {
    "rotation about Z": lambda p: rotation(2 * np.arcsin(p**0.5), (0, 0, 1)),
    "rotation about (1,1,1)": lambda p: rotation(2 * np.arcsin(p**0.5), (1, 1, 1)),
    "damping along Z": lambda p: damping(4 * ((1 - p) ** 0.5 - (1 - p))),
    "damping along (1,1,1)": lambda p: damping(4 * ((1 - p) ** 0.5 - (1 - p)), (1, 1, 1)),
}


def compare(kraus):
    exact, model = cycle(kraus), cycle(twirled(kraus))
    repeated = [np.linalg.matrix_power(x.sum(0), CYCLES) for x in (exact, model)]
    gap = np.abs(exact[:, 0, 0] - model[:, 0, 0]).sum() / 2
    return {
        "syndrome_gap": float(gap / (1 - model[0, 0, 0])),  # As a share of the cycles that fire.
        "failure_ratio": float(infidelity(exact.sum(0)) / infidelity(model.sum(0))),
        "repeated_ratio": float(infidelity(repeated[0]) / infidelity(repeated[1])),
    }


def cycles_to_see(decay, axis):
    """Return the cycles for one nat of evidence for full displacement against none.

    The logical qubit is mixed, as one that holds unknown data is; all else is taken as known.
    """
    full, none = (cycle(damping(decay, axis, share))[:, 0, 0] for share in (1, 0))
    seen = none > 1e-15
    return float(1 / ((full - none)[seen] ** 2 / (2 * none[seen])).sum())


def main():
    run = Experiment(__doc__)
    rates = np.geomspace(1e-4, 1e-1, run.pick(2, 4, 7))
    rows = [
        {"channel": x, "p": p} | compare(make(p)) for x, make in CHANNELS.items() for p in rates
    ]
    figure, axes = panels(3)
    titles = {
        "syndrome_gap": "Syndromes: distance from the twirl's,\nover the share that fire",
        "failure_ratio": "Failure in one cycle,\nover the twirl's",
        "repeated_ratio": f"Failure after {CYCLES} cycles,\nover the twirl's",
    }
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        for colour, name in zip(COLOURS, CHANNELS, strict=False):
            ax.plot(
                rates, [x[column] for x in having(rows, channel=name)], "o-", c=colour, label=name
            )
        ax.set(xscale="log", xlabel="Error probability p", title=title)
    axes[0].set_yscale("log")
    axes[0].legend(fontsize="small")
    run.save_figure("twirl", figure)
    run.save_table("twirl", rows)

    tried = [
        (0, 0, 1),
        (1, 0, 1),
        (1, 1, 1),
        *np.random.default_rng(0).normal(size=(run.pick(0, 4, 30), 3)),
    ]
    table = []
    for decay in run.pick([0.1], [0.01, 0.1], [0.003, 0.01, 0.03, 0.1]):
        waits = [cycles_to_see(decay, axis) for axis in tried]
        lifetime = 1 / infidelity(cycle(damping(decay)).sum(0))
        table.append(
            {
                "decay": decay,
                "along_z": waits[0],
                "best_axis": min(waits),
                "lifetime": float(lifetime),
            }
        )
    run.save_table("displacement", table)


if __name__ == "__main__":
    main()
