"""Beyond the paper: the closed loop when the noise's axes turn, and when only T1 and T2 wander."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pymatching
from common import ARMS, Experiment, arm_rows, curve, having, panels

import jaxqec as jq

P, READOUT_ERROR = 0.03, 0.01
SHARES = (0.05, 0.05, 0.9)  # Of X, Y and Z errors, at the median T1 and T2.
SPREAD = 0.5  # Of the logarithms of the decay and dephasing rates.


def shares_at(logs):
    """Decay gives X and Y errors, and dephasing Z errors."""
    return jnp.array(SHARES) * jnp.exp(SPREAD * logs[..., np.array([0, 0, 1])])


@dataclass(frozen=True)
class WanderingT1T2:
    """Each qubit's two rates are log-normal, and forget their values in 1/`drift` rounds."""

    p: float
    drift: float

    def init(self, key, qubits):
        return jax.random.normal(key, (qubits, 2))

    def advance(self, state, variance, key):
        fresh = jax.random.normal(key, state.shape)
        return jnp.exp(-variance) * state + jnp.sqrt(-jnp.expm1(-2 * variance)) * fresh

    def matrix(self, state):
        return jax.vmap(lambda logs: jnp.diag(shares_at(logs)))(state)


def designed_once(code, devices, shots):
    """Return the rate with the frames and the decoder of the median calibration, and its error."""
    median = jq.Channel.from_rates(P * np.array(SHARES))
    design = jq.analysis.design_memory(code, median, readout_error=READOUT_ERROR, shots=0)

    def circuit(rates):
        return jq.analysis.memory_circuit(code, rates, readout_error=READOUT_ERROR)

    model = circuit(design.rates).detector_error_model(
        decompose_errors=True, approximate_disjoint_errors=True
    )
    matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
    rng, rates = np.random.default_rng(0), []
    for seed in range(devices):
        lab = P * np.array([shares_at(logs) for logs in rng.normal(size=(code.n, 2))])
        sampler = circuit((design.frames**2 * lab[:, None]).sum(2)).compile_detector_sampler(
            seed=seed
        )
        events, flips = sampler.sample(shots, separate_observables=True)
        rates.append(
            (matching.decode_batch(events, enable_correlations=True) != flips).any(1).mean()
        )
    return {"p_fail": np.mean(rates), "p_fail_se": np.std(rates, ddof=1) / np.sqrt(devices)}


def main():
    run, rows = Experiment(__doc__), []
    code = jq.Code.parse(run.pick("surface-3x3", "surface-5x5", "surface-5x5"))
    drifts = run.pick([1e-5], [1e-6, 1e-4], [1e-7, 1e-6, 1e-5, 1e-4])
    size = {"shots": run.pick(400, 6400, 12_800), "trials": run.pick(2, 8, 16)}
    kinds = {
        "The axes turn": [
            jq.OrientedNoise(P, SHARES[::-1], per_qubit=True, drift=x) for x in drifts
        ],
        "T1 and T2 wander": [
            WanderingT1T2(P, x) for x in run.pick([1e-4], [1e-4], [1e-5, 1e-4, 1e-3])
        ],
    }
    figure, axes = panels(2)
    for ax, (kind, noises) in zip(axes, kinds.items(), strict=True):
        for noise in noises:
            result = run.simulate_memory(code, noise, readout_error=READOUT_ERROR, **size)
            rows += arm_rows(result, kind=kind, drift=noise.drift)
        for index, name in enumerate(ARMS.values()):
            curve(ax, index, having(rows, kind=kind, arm=name), "drift", "p_fail", name)
        ax.set(xscale="log", yscale="log", title=kind, ylabel="Share of shots that fail")
    once = designed_once(code, run.pick(4, 100, 400), 1000)
    fixed = [{"kind": kind, "drift": x.drift, "arm": "designed once"} | once for x in noises]
    curve(ax, len(ARMS), fixed, "drift", "p_fail", "designed once", ls="--")
    axes[0].set_xlabel("Variance of the angle in a round")
    axes[1].set_xlabel("1 / correlation time in rounds")
    for ax in axes:
        ax.legend(fontsize="small")
    figure.suptitle(f"{code}, p = {P}, readout error {READOUT_ERROR}, {size['shots']:,} shots")
    run.save_figure("closed_loop_drift", figure)
    run.save_table("closed_loop_drift", rows + fixed)


if __name__ == "__main__":
    main()
