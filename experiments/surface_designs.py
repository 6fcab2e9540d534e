"""Beyond the paper: designed frames on the surface code, against XZZX and the unturned code."""

from common import Experiment, curve, having, panels

import jaxqec as jq

P, READOUT_ERROR, FIXED_BIAS, FIXED_DISTANCE = 0.03, 0.01, 30, 5


def main():
    run, rows = Experiment(__doc__), []
    distances = run.pick([3], [3, 5, 7], [3, 5, 7, 9])
    biases = run.pick(
        [FIXED_BIAS], [0.5, 3, FIXED_BIAS, 300], [0.5, 1, 3, 10, FIXED_BIAS, 100, 300]
    )
    middle = run.pick(3, FIXED_DISTANCE, FIXED_DISTANCE)
    for distance, bias in sorted(
        {(x, FIXED_BIAS) for x in distances} | {(middle, x) for x in biases}
    ):
        rare = 1 / (2 + 2 * bias)
        design = jq.analysis.design_memory(
            jq.Code.parse(f"surface-{distance}x{distance}"),
            jq.Channel.from_eccentricities(P, (rare, rare, 1 - 2 * rare)),
            readout_error=READOUT_ERROR,
            target_error=run.pick(0.2, 0.1, 0.05),
            progress=True,
        )
        rates = {"unturned": design.unrotated, "XZZX": design.xzzx, "designed": design.designed}
        for name, rate in rates.items():
            row = {"frames": name, "distance": distance, "bias": bias, "shots": rate.shots}
            rows.append(row | {"p_fail": rate.p_fail, "p_fail_se": rate.p_fail_se})
    run.save_table("surface_designs", rows)

    figure, (left, right) = panels(2)
    for index, name in enumerate(rates):
        curve(left, index, having(rows, frames=name, bias=FIXED_BIAS), "distance", "p_fail", name)
        curve(right, index, having(rows, frames=name, distance=middle), "bias", "p_fail", name)
    left.set(xlabel="Distance d", xticks=distances, title=f"Bias {FIXED_BIAS}")
    right.set(xlabel="Bias $p_z / (p_x + p_y)$", xscale="log", title=f"d = {middle}")
    for ax in (left, right):
        ax.set(yscale="log", ylabel="Share of shots that fail")
        ax.legend(fontsize="small")
    figure.suptitle(f"Rotated surface code, d rounds, p = {P}, readout error {READOUT_ERROR}")
    run.save_figure("surface_designs", figure)


if __name__ == "__main__":
    main()
