"""Beyond the paper: the surface code's failure rate at gate level, far below the reach of shots."""

import functools
import itertools

from common import Experiment, curve, having, panels
from gate_level import generated

import jaxqec as jq

LOWEST, FEWEST_FAILURES = 1e-12, 20
DECODERS = ("pymatching", "matching")
LARGEST_CORRELATED = 5  # Past this its light failures are too rare to find in so few decodes.


def main():
    run, rows = Experiment(__doc__), []
    distances = run.pick([3], [3, 5, 7], [3, 5, 7, 9, 11])
    for decoder, distance in itertools.product(DECODERS, distances):
        if decoder == "matching" and distance > LARGEST_CORRELATED:
            continue
        for p in run.pick([2e-3], [2e-3, 3e-4], [2e-3, 3e-4, 3e-5, 3e-6, 3e-7]):
            rates = rates_of(generated(distance=distance, rounds=distance, p=p), decoder, run)
            for rate in rates:
                row = {"decoder": decoder, "distance": distance, "p": p, "method": rate.method}
                row |= {"decodes": rate.decodes, "p_fail": rate.p_fail, "p_fail_se": rate.p_fail_se}
                rows.append(row | {"slope": rate.slope, "slope_se": rate.slope_se})
            print(f"{decoder}, d = {distance}, p = {p:g}: {rates[0]}", flush=True)
            if rates[0].p_fail < LOWEST:
                break
    run.save_table("rare_failures", rows)
    run.save_figure("rare_failures", drawn(rows))


def rates_of(circuit, decoder, run):
    """Return the rate by splitting, and by shots too where they can reach it."""
    p_fail = functools.partial(jq.analysis.circuit_p_fail, circuit, decoder=decoder)
    shots = run.pick(10**4, 10**5, 10**6)
    split = p_fail(method="splitting", target_error=0.2, shots=run.pick(10**4, 10**5, 400_000))
    is_reached = split.p_fail * shots > FEWEST_FAILURES
    return [split, p_fail(shots=shots, target_error=0.1)] if is_reached else [split]


def drawn(rows):
    figure, ax = panels()
    styles = ({}, {"linestyle": ":", "marker": "", "alpha": 0.7})
    for decoder, name, style in zip(DECODERS, ("", ", correlated"), styles, strict=True):
        own = having(rows, decoder=decoder, method="splitting")
        for index, distance in enumerate(sorted({row["distance"] for row in own})):
            label = f"d = {distance}{name}"
            curve(ax, index, having(own, distance=distance), "p", "p_fail", label, **style)
    style = {"color": "black", "marker": "x", "ms": 7, "linestyle": "none"}
    by_shots = having(rows, decoder=DECODERS[0], method="shots")
    curve(ax, 0, by_shots, "p", "p_fail", "by shots", **style)
    ax.set(xscale="log", yscale="log", xlabel="Error rate p", ylabel="Share of shots that fail")
    ax.set_title("Surface code, d rounds, plain matching")
    figure.legend(fontsize="small", loc="outside right center")
    return figure


if __name__ == "__main__":
    main()
