"""The paper's Discussion: checking rare errors less often, and switching to a smaller code.

Conversion between codes is taken to be free. While it learns, the tracker needs every check in
every cycle; the periods are what each choice would allow once it stopped learning.
"""

import numpy as np
from common import COLOURS, Experiment, panels
from scipy.spatial.transform import Rotation

import jaxqec as jq
from jaxqec import analysis

P, ECCENTRICITIES, TARGET = 1e-3, (0.98, 0.01, 0.01), 1e-6
SAFE = "surface-9x9"  # It meets the target in any frame, whatever the bias.
CODES = [SAFE, "surface-7x7", "surface-7x5", "surface-5x5", "surface-7x3", "surface-5x3"]
BLOCKS = 32


def syndromes(code, rates, cycles, rng):
    kinds = rng.choice(4, (cycles, code.n), p=[1 - rates.sum(), *rates])
    return np.hstack([(kinds >= 2) @ code.hx.T, ((kinds == 1) | (kinds == 2)) @ code.hz.T]) % 2


def one_device(seed, stages):
    """Yield a row for each stage. A stage is as long as all before it, and ends with a choice."""
    rng, elapsed = np.random.default_rng(seed), 0
    truth = jq.Channel.from_eccentricities(
        P, ECCENTRICITIES, rotation=Rotation.random(rng=rng).as_matrix()
    )
    name, choice, tracker = SAFE, None, jq.Tracker(SAFE, seed=seed)
    for _ in range(stages):
        code, length, risks = jq.Code.parse(name), max(elapsed, 4 * BLOCKS), []
        for _ in range(BLOCKS):
            rates = truth.rates(tracker.frame)
            risks.append(analysis.periodic_p_fail(code, rates, (1, 1)))
            tracker.update(syndromes(code, rates, length // BLOCKS, rng))
        elapsed += length
        row = {"device": seed, "cycles": elapsed, "code": name, "qubits": code.n}
        row |= {"checks": len(code.hx) + len(code.hz), "p_fail": float(np.mean(risks))}
        choice = analysis.choose_codes(tracker, TARGET, codes=CODES)[0]
        seldom = analysis.periodic_p_fail(choice.code, truth.rates(choice.frames), choice.periods)
        yield row | {
            "checks_with_periods": choice.checks_per_cycle,
            "p_fail_with_periods": float(seldom),
        }
        if choice.name != name:
            name, tracker = choice.name, carried_over(tracker, choice.code, rng)


def carried_over(tracker, code, rng):
    """Return a tracker for another code, whose prior is this one's belief."""
    belief = tracker.estimate()
    spread = np.float64(belief.covariance).reshape(9, 9)
    draws = rng.multivariate_normal(np.ravel(belief.mean), spread, 200, check_valid="ignore")
    values, axes = np.linalg.eigh(draws.reshape(-1, 3, 3))
    values = np.abs(values) / np.abs(values).sum(1, keepdims=True)
    return jq.Tracker(code, jq.GaussianFilter(prior=jq.Prior(axes * values[:, None] @ axes.mT)))


def periods(run):
    code, rates = jq.Code.parse("reed-muller-15"), P * np.array([0.998, 0.001, 0.001])
    figure, ax = panels()
    lengths, rows = np.unique(np.geomspace(1, 300, 25).astype(int)).tolist(), []
    for index, name in enumerate(("X-type checks", "Z-type checks")):
        found = [
            analysis.periodic_p_fail(code, rates, (1, m) if index else (m, 1)) for m in lengths
        ]
        ax.loglog(lengths, found, "o-", ms=3, color=COLOURS[index], label=name)
        rows += [
            {"seldom": name, "period": m, "p_fail": float(x)}
            for m, x in zip(lengths, found, strict=True)
        ]
    ax.set(xlabel="Cycles between measurements", ylabel="Failure rate a cycle")
    ax.set_title(f"{code}, p = {P}, 99.8% of errors on X")
    ax.legend()
    run.save_figure("periods", figure)
    run.save_table("periods", rows)


def main():
    run = Experiment(__doc__)
    periods(run)
    devices, stages = run.pick((1, 2), (3, 9), (10, 11))
    rows = [row for seed in range(devices) for row in one_device(seed, stages)]
    figure, (left, right) = panels(2)

    def columns(name):
        return np.reshape([row[name] for row in rows], (devices, stages))

    cycles = columns("cycles")[0]
    sizes = {
        "qubits": "Qubits",
        "checks": "Checks a cycle",
        "checks_with_periods": "The same, with periods",
    }
    for colour, (name, label) in zip(COLOURS, sizes.items(), strict=False):
        left.semilogx(cycles, columns(name).mean(0), "o-", color=colour, label=label)
    for colour, name, label in zip(
        COLOURS, ("p_fail", "p_fail_with_periods"), ("Every check", "With periods"), strict=False
    ):
        right.loglog(cycles, columns(name).T, ".", color=colour, alpha=0.4)
        right.loglog(cycles, columns(name).mean(0), color=colour, label=label)
    right.axhline(TARGET, color="k", ls="--", label="Target")
    left.set(ylim=(0, None), title=f"Mean of {devices} devices")
    right.set(ylabel="True failure rate a cycle", title="Each device, and their mean")
    for ax in (left, right):
        ax.set_xlabel("Cycles so far")
        ax.legend()
    run.save_figure("switching", figure)
    run.save_table("switching", rows)


if __name__ == "__main__":
    main()
