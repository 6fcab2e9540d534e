"""How often a circuit fails, and which of its noise is to blame."""

import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec.analysis.sampled._estimation import Estimation, Limits
from jaxqec.analysis.sampled._experiment import Experiment
from jaxqec.analysis.sampled._faults import COIN_FLIP
from jaxqec.analysis.sampled._pool import Pool
from jaxqec.analysis.sampled._rate import FEW_FAILURES, Interrupted, SampledRate
from jaxqec.circuits import Mechanism, Noisy
from jaxqec.decoders import decoder_for

if TYPE_CHECKING:
    import stim

_ERROR_ON_A_CURVE, _TOP_OF_A_CURVE, _MOST_SCALES = 0.25, 0.1, 6


class Share(NamedTuple):
    """∂log p_fail/∂log(the strength of one part of the noise), with the decoder held fixed."""

    by: str
    name: str
    share: float
    share_se: float


@dataclass(frozen=True)
class CircuitRate(SampledRate):
    """A rate with its error budget. Where no shot failed, that is empty and the rest is None.

    Attributes:
        decoder: Its name.
        slope: ∂log p_fail/∂log(the strength of all the noise).
        slope_se: Its standard error.
        budget: The shares by `kind`, `qubit` and `operation`, or for a model by `detector`, each
            from the largest down. Those of each `by` add up to `slope`.
        mechanisms: Each distinct error's `detectors`, `observables` and `p`.
        gradient: ∂log p_fail/∂log p, for each of those.
        gradient_se: Its standard error.
    """

    decoder: str
    slope: float | None
    slope_se: float | None
    budget: list[Share] = field(repr=False, hash=False)
    mechanisms: list[Mechanism] = field(repr=False, compare=False)
    gradient: np.ndarray | None = field(repr=False, compare=False)
    gradient_se: np.ndarray | None = field(repr=False, compare=False)
    _experiment: Experiment = field(repr=False, compare=False)


def circuit_p_fail(
    circuit: "stim.Circuit | stim.DetectorErrorModel",
    *,
    decoder: Any = None,
    method: str = "auto",
    shots: int | None = None,
    target_error: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> CircuitRate:
    """Return how often a noisy circuit fails, with its error budget, using every core.

    Args:
        circuit: A `stim.Circuit` or a `stim.DetectorErrorModel`.
        decoder: `matching`, `bposd`, or any `sinter.Decoder`. The default is matching where the
            model splits into edges.
        method: `shots`; `splitting`, for rare failures; or `auto`, for the cheaper of the two.
        shots: The most shots to take, which makes `auto` take shots. Splitting stops soon after
            this many decodes.
        target_error: The relative standard error at which to stop. Given neither this nor
            `shots`, it aims at 5%, within a few minutes of matching.
        seed: It fixes the result on any number of cores.
        progress: Whether to show progress on standard error, and warn of a long run.
    """
    seed = checks.whole_number("seed", seed, 0, checks.MAX_SEED)
    noisy = Noisy(circuit)
    experiment = Experiment(noisy, decoder_for(noisy.model, decoder))
    limits = Limits.of(experiment, method, shots, target_error)
    with Pool() as pool:
        return with_budget(
            Estimation(experiment, limits, [seed], "p_fail" * progress or None), pool
        )


def with_budget(estimation: Estimation, pool: Pool) -> CircuitRate:
    """Run an estimation on a user's circuit or model."""
    try:
        rate = estimation.run(pool)
        faults = estimation.failing_faults(pool)
    except KeyboardInterrupt:
        if (so_far := estimation.rate()) is None:
            raise
        pool.close()
        raise Interrupted(_blamed(so_far, estimation, estimation.failing_faults(None))) from None
    return _blamed(estimation.rate() or rate, estimation, faults)


def _blamed(rate: SampledRate, estimation: Estimation, faults: tuple | None) -> CircuitRate:
    from scipy import sparse

    experiment, notes = estimation.experiment, list(rate.notes)
    noisy, means = experiment.source, experiment.referee.faults.means
    assert isinstance(noisy, Noisy)
    found: dict[str, Any] = vars(rate) | dict.fromkeys(
        ("slope", "slope_se", "gradient", "gradient_se")
    )
    found["notes"] = notes
    budget: list[Share] = []
    if faults is None:
        notes.append("a budget needs failures, and there were none")
    else:
        weights, counts, particles = faults
        counts = counts.tocsr() @ sparse.diags_array((means < COIN_FLIP) / weights.sum())
        evidence = (weights / weights.sum(), counts, particles, means * (means < COIN_FLIP))
        found["gradient"], found["gradient_se"] = _derivatives(noisy.own_shares(), *evidence)
        for by, names, shares in noisy.parts():
            values = (x.tolist() for x in _derivatives(shares, *evidence))
            budget += sorted(map(Share, itertools.repeat(by), names, *values), key=lambda x: -x[2])
        whole = _derivatives(sparse.csr_array(shares.sum(1)[:, None]), *evidence)
        found["slope"], found["slope_se"] = (x.item() for x in whole)
        if particles < FEW_FAILURES:
            notes.append("so few failures make the budget and its errors mere hints")
        if means.max() >= COIN_FLIP:
            notes.append("errors with p = 0.5, such as a gauge's, are left out of the budget")
        if rate.discards:
            notes.append("the budget is that of the failures among all shots, discarded or not")
    return CircuitRate(
        **found,
        decoder=experiment.decoder.name,
        budget=budget,
        mechanisms=noisy.mechanisms,
        _experiment=experiment,
    )


def _derivatives(
    shares: Any, weights: np.ndarray, counts: Any, particles: int, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∂log p_fail/∂log λ = E[count | failure] − λ, summed for each column of `shares`."""
    own, concentration = counts @ shares, weights @ weights
    mean = own.sum(0)
    scatter = own.power(2).sum(0) - 2 * mean * (weights @ own) + mean**2 * concentration
    unseen = shares.max(0).toarray().ravel() / particles  # One more particle could add this.
    variance = np.maximum(scatter, 0) / max(1 - concentration, 0.01) + unseen**2
    return mean - means @ shares, np.sqrt(variance)


def rates_by_scale(rate: CircuitRate, progress: bool) -> dict[float, SampledRate]:
    """Return rough rates with all the noise halved, and doubled a few times, under one decoder."""
    rates: dict[float, SampledRate] = {1.0: rate}
    limits = Limits.of(rate._experiment, "auto", None, None).cut(8, _ERROR_ON_A_CURVE)
    if rate.method == "shots":
        limits = Limits("shots", rate.shots, _ERROR_ON_A_CURVE)
    with Pool() as pool:
        for index, scale in enumerate([0.5, *2.0 ** np.arange(1, _MOST_SCALES)]):
            label = f"noise × {scale:g}" if progress else None
            experiment = dataclasses.replace(rate._experiment, scale=scale)
            rates[scale] = Estimation(experiment, limits, [rate.decodes, index], label).run(pool)
            if scale > 1 and rates[scale].p_fail > _TOP_OF_A_CURVE:
                break
    return dict(sorted(rates.items()))
