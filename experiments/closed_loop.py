"""Beyond the paper: the closed loop with noisy checks, against distance and bias, and on bb-72."""

from common import ARMS, Experiment, arm_rows, curve, having, panels

import jaxqec as jq

P, READOUT_ERROR, FIXED_BIAS = 0.03, 0.01, 30


def biased(p, bias):
    rare = 1 / (2 + 2 * bias)
    return jq.OrientedNoise(p, (1 - 2 * rare, rare, rare), per_qubit=True)


def main():
    run, rows = Experiment(__doc__), []
    distances, middle = run.pick([3], [3, 5], [3, 5, 7, 9]), run.pick(3, 5, 5)
    biases = run.pick([FIXED_BIAS], [0.5, 3, FIXED_BIAS], [0.5, 1, 3, 10, FIXED_BIAS, 300])
    size = {"shots": run.pick(400, 6400, 12_800), "trials": run.pick(2, 8, 24)}
    for distance, bias in sorted(
        {(x, FIXED_BIAS) for x in distances} | {(middle, x) for x in biases}
    ):
        code = f"surface-{distance}x{distance}"
        result = run.simulate_memory(code, biased(P, bias), readout_error=READOUT_ERROR, **size)
        rows += arm_rows(result, code=code, distance=distance, bias=bias)

    figure, (left, right) = panels(2)
    for index, name in enumerate(ARMS.values()):
        curve(left, index, having(rows, arm=name, bias=FIXED_BIAS), "distance", "p_fail", name)
        curve(right, index, having(rows, arm=name, distance=middle), "bias", "p_fail", name)
    left.set(xlabel="Distance d", xticks=distances, title=f"Bias {FIXED_BIAS}")
    right.set(xlabel="Bias: the commonest error over the other two", xscale="log")
    right.set_title(f"d = {middle}")
    for ax in (left, right):
        ax.set(yscale="log", ylabel="Share of shots that fail")
        ax.legend(fontsize="small")
    figure.suptitle(
        f"Unknown axes on every qubit, p = {P}, readout error {READOUT_ERROR}, "
        f"{size['shots']:,} shots of d rounds"
    )
    run.save_figure("closed_loop", figure)

    code = run.pick("surface-3x3", "bb-72", "bb-72")
    size = {"shots": run.pick(400, 8000, 32_000), "trials": run.pick(2, 4, 12)}
    result = run.simulate_memory(code, biased(P, 49), decoder="bposd", **size)
    run.save_figure("closed_loop_ldpc", jq.plot.learning_curves(result))
    run.save_table(
        "closed_loop", rows + arm_rows(result, code=code, distance=jq.Code.parse(code).dx, bias=49)
    )


if __name__ == "__main__":
    main()
