"""Beyond the paper: each estimator's share of the oracle's lifetime, on the same trials."""

from common import ECCENTRICITIES, LARGE, SMALL, Experiment, curve, having, panels

import jaxqec as jq

ESTIMATORS = {
    "grid": jq.BlochGrid(),
    "gaussian": jq.GaussianFilter(),
    "smc": jq.ParticleFilter(),
    "static": jq.Static(),
}


def measure(run, name, code, p, trials, eccentricities=ECCENTRICITIES):
    noise = jq.OrientedNoise(p, eccentricities)
    result, oracle = (
        run.simulate(code, noise, x, trials=trials) for x in (ESTIMATORS[name], jq.Oracle())
    )
    share = jq.compare(result, oracle)
    row = {
        "code": str(code),
        "eccentricities": "/".join(map(str, eccentricities)),
        "p": p,
        "estimator": name,
    }
    return row | {
        "trials": trials,
        "share": share.value,
        "share_se": share.se,
        "gain": result.gain,
        "gain_se": result.gain_se,
    }


def main():
    run = Experiment(__doc__)
    names = run.pick(["static"], list(ESTIMATORS), list(ESTIMATORS))
    # The lower p, the longer a trial and the less its share varies: (code, p, trials).
    cases = run.pick(
        [(SMALL, 1e-2, 32)],
        [(SMALL, 1e-2, 1024), (SMALL, 3e-3, 256), (SMALL, 1e-3, 128)],
        [
            (SMALL, 1e-2, 4096),
            (SMALL, 1e-3, 512),
            (SMALL, 1e-4, 128),
            (LARGE, 1e-2, 512),
            (LARGE, 3e-3, 128),
        ],
    )
    more = {"gaussian": 8, "static": 8}  # These are cheap.
    rows = [
        measure(run, name, code, p, trials * more.get(name, 1))
        for code, p, trials in cases
        for name in names
    ]
    others = run.pick([], [], [(0.9, 0.05, 0.05), (0.5, 0.4, 0.1)])
    general = [
        measure(run, name, SMALL, 1e-2, 1024 * more.get(name, 1), k)
        for k in others
        for name in names[:3]
    ]
    run.save_table("estimators", rows + general)

    figure, axes = panels(2)
    for ax, code in zip(axes, (SMALL, LARGE), strict=True):
        if not having(rows, code=str(code)):
            figure.delaxes(ax)
            continue
        for index, name in enumerate(names):
            curve(ax, index, having(rows, code=str(code), estimator=name), "p", "share", name)
        ax.set(
            xscale="log",
            xlabel="Error probability p",
            ylabel="Share of the oracle's lifetime",
            ylim=(0, 1),
            title=str(code),
        )
    axes[0].legend(fontsize="small", loc="center left")
    run.save_figure("estimators", figure)


if __name__ == "__main__":
    main()
