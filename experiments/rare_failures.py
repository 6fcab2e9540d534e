"""Beyond the paper: the surface code's failure rate at gate level, far below the reach of shots."""

from common import Experiment, curve, having, panels
from gate_level import generated

import jaxqec as jq

LOWEST, FEWEST_FAILURES = 1e-12, 20


def main():
    run, rows = Experiment(__doc__), []
    distances, shots = run.pick([3], [3, 5, 7], [3, 5, 7, 9, 11]), run.pick(10**4, 10**5, 10**6)
    limits = {"target_error": 0.2, "shots": run.pick(10**4, 10**5, 300_000)}
    for distance in distances:
        for p in run.pick([2e-3], [2e-3, 3e-4], [2e-3, 3e-4, 3e-5, 3e-6, 3e-7]):
            circuit = generated(distance=distance, rounds=distance, p=p)
            rates = [jq.analysis.circuit_p_fail(circuit, method="splitting", **limits)]
            if rates[0].p_fail * shots > FEWEST_FAILURES:
                rates.append(jq.analysis.circuit_p_fail(circuit, shots=shots, target_error=0.1))
            for rate in rates:
                row = {"distance": distance, "p": p, "method": rate.method, "decodes": rate.decodes}
                rows.append(row | {"p_fail": rate.p_fail, "p_fail_se": rate.p_fail_se})
            print(f"d = {distance}, p = {p:g}: {rates[0]}", flush=True)
            if rates[0].p_fail < LOWEST:
                break
    run.save_table("rare_failures", rows)
    run.save_figure("rare_failures", drawn(rows))


def drawn(rows):
    figure, ax = panels()
    for index, distance in enumerate(sorted({row["distance"] for row in rows})):
        own = having(rows, distance=distance)
        curve(ax, index, having(own, method="splitting"), "p", "p_fail", f"d = {distance}")
    style = {"color": "black", "marker": "x", "ms": 7, "linestyle": "none"}
    curve(ax, 0, having(rows, method="shots"), "p", "p_fail", "by shots", **style)
    ax.set(xscale="log", yscale="log", xlabel="Error rate p", ylabel="Share of shots that fail")
    ax.set_title("Rotated surface code, d rounds, by splitting")
    figure.legend(fontsize="small", loc="outside right center")
    return figure


if __name__ == "__main__":
    main()
