"""The paper's Figure 2: lifetime against p under dephasing, and the fitted exponent."""

import numpy as np
from common import COLOURS, GOLAY, SMALL, Experiment, curve, having, panels

import jaxqec as jq


def main():
    run = Experiment(__doc__)
    rates = run.pick([1e-2, 1e-3], np.logspace(-2, -7, 6), np.logspace(-2, -7, 11))
    drifting = run.pick([1e-2], [1e-2, 3e-3], [1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
    fixed = [
        run.simulate(SMALL, jq.DephasingNoise(p), trials=run.pick(32, 1024, 5000)) for p in rates
    ]
    results = [("fixed", result) for result in fixed]
    for p in drifting:
        noise = jq.DephasingNoise(p, drift=0.01)
        results.append(
            (
                "variance 0.01",
                run.simulate(SMALL, noise, jq.AngleGrid(64), trials=run.pick(32, 256, 1024)),
            )
        )
    # The first author's notebook took the standard deviation to be p. Such trials are long.
    for p in run.pick([3e-2], [3e-2, 2e-2], [3e-2, 2e-2, 1e-2, 6e-3]):
        noise, grid = jq.DephasingNoise(p, drift=p * p), jq.AngleGrid(run.pick(64, 64, 128))
        results.append(
            ("deviation p", run.simulate(SMALL, noise, grid, trials=run.pick(32, 256, 512)))
        )
    columns = (
        "p",
        "trials",
        "lifetime",
        "lifetime_se",
        "static_lifetime",
        "oracle_lifetime",
        "gain",
        "gain_se",
    )
    rows = [{"angle": name} | {x: getattr(result, x) for x in columns} for name, result in results]
    fit = jq.fit_exponent(fixed)
    run.save_table("dephasing", rows)
    run.save_table("dephasing_exponent", [fit._asdict()])

    figure, (left, right) = panels(2)
    label = f"A: fixed angle, exponent {fit.exponent:.4f} ± {fit.exponent_se:.4f}"
    curve(left, 0, having(rows, angle="fixed"), "p", "lifetime", label, ls="")
    curve(left, 1, having(rows, angle="variance 0.01"), "p", "lifetime", "B: drift, κ² = 0.01")
    p = np.geomspace(min(rates), max(rates), 30)
    axis_aligned = np.outer(p, [1, 0, 0])
    # The paper's curve C is a typical static trial; the mean is ruled by rare lucky angles.
    left.plot(
        p,
        1 / jq.analysis.p_fail(SMALL, np.outer(p, [0.5, 0, 0.5])),
        ":",
        color=COLOURS[2],
        label="C: static, median angle",
    )
    left.plot(
        p,
        1 / jq.analysis.p_fail(SMALL, axis_aligned),
        color=COLOURS[6],
        lw=1,
        label="D: angle known",
    )
    left.plot(
        p,
        1 / jq.analysis.p_fail(GOLAY, axis_aligned),
        "--",
        color=COLOURS[3],
        label=f"E: {GOLAY}, pure X noise",
    )
    left.plot(
        rates, [x.static_lifetime for x in fixed], "-.", color=COLOURS[4], label="static, mean"
    )
    left.set(
        xscale="log", yscale="log", xlabel="Error probability p", ylabel="Mean lifetime (cycles)"
    )
    left.set_title(f"{SMALL} under dephasing")
    left.legend(fontsize="small")
    curve(right, 1, having(rows, angle="variance 0.01"), "p", "gain", "κ² = 0.01")
    curve(right, 5, having(rows, angle="deviation p"), "p", "gain", "κ = p")
    right.axhline(6.33, color="black", ls="--", lw=1, label="the paper's 6.33")
    right.set(
        xscale="log",
        yscale="log",
        xlabel="Error probability p",
        ylabel="Gain over static",
        title="Drifting angle",
    )
    right.legend(fontsize="small")
    run.save_figure("dephasing", figure)


if __name__ == "__main__":
    main()
