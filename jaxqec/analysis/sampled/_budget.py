"""How often a circuit fails, and which of its noise is to blame."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec._support.pool import Pool
from jaxqec._support.unfinished import keeping_result
from jaxqec.analysis.sampled._decoder_checks import Failures, better_decoder_notes
from jaxqec.analysis.sampled._estimation import Estimation, Limits
from jaxqec.analysis.sampled._experiment import Experiment
from jaxqec.analysis.sampled._rate import FEW_FAILURES, SampledRate, summed, unfinished
from jaxqec.circuits import COIN_FLIP, Mechanism, Noisy
from jaxqec.decoders import decoder_for

if TYPE_CHECKING:
    import stim

_ERROR_ON_A_CURVE, _TOP_OF_A_CURVE, _MOST_SCALES = 0.25, 0.1, 6
_UNSEEN_SETS = 1.5  # Two errors then reach three, which is the 95% limit where none was seen.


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
        budget: The shares by `kind`, `qubit` and `operation`, or for a model by `detector` and,
            if it has tags, by `kind`; each from the largest down.
            Those of each `by` add up to `slope`.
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
    _failures: Failures = field(repr=False, compare=False)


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
        decoder: `matching`, `pymatching`, `bposd`, or any `sinter.Decoder`. The default is
            `matching` where the model splits into edges, with a note if another does better.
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
    estimation = Estimation(experiment, limits, [seed], "p_fail" if progress else None)
    with Pool() as pool:
        rate = with_budget(estimation, pool, noisy.notes)
        with keeping_result(functools.partial(unfinished, rate)):
            if decoder is None:
                rate.notes.extend(notes_on_default([rate], pool, seed, progress))
    return rate


def notes_on_default(rates: list[CircuitRate], pool: Pool, seed: int, progress: bool) -> list[str]:
    """Return a note if another decoder than the default gives a lower sum of these rates."""
    return better_decoder_notes([x._failures for x in rates], summed(rates), pool, seed, progress)


def with_budget(estimation: Estimation, pool: Pool, notes: Sequence[str] = ()) -> CircuitRate:
    """Run an estimation on a user's circuit or model. The rate gets `notes`, even if unfinished."""

    def blamed(rate: SampledRate, is_whole: bool, faults: tuple | None) -> CircuitRate:
        found = _blamed(rate, Failures.of(estimation, is_whole), faults)
        found.notes.extend(notes)
        return found

    def so_far(reason: str) -> CircuitRate | None:
        pool.close()
        if (rate := unfinished(estimation.rate(), reason)) is None:
            return None
        return blamed(rate, False, estimation.failing_faults(None))

    with keeping_result(so_far):
        rate = estimation.run(pool)
        faults = estimation.failing_faults(pool)
        return blamed(estimation.rate() or rate, True, faults)


def _blamed(rate: SampledRate, failures: Failures, faults: tuple | None) -> CircuitRate:
    from scipy import sparse

    experiment, noisy = failures.experiment, failures.experiment.source
    assert isinstance(noisy, Noisy)
    notes = rate.notes + failures.notes()
    found: dict[str, Any] = vars(rate) | dict.fromkeys(
        ("slope", "slope_se", "gradient", "gradient_se")
    )
    found["notes"] = notes
    budget: list[Share] = []
    if faults is None:
        notes.append("a budget needs failures, and there were none")
    else:
        weights, counts, particles = faults
        derivatives = _Derivatives(weights, counts, particles, noisy.faults.expected)
        found["gradient"], found["gradient_se"] = derivatives.of(noisy.own_shares())
        for by, names, shares in noisy.parts():
            values = (x.tolist() for x in derivatives.of(shares))
            budget += sorted(map(Share, itertools.repeat(by), names, *values), key=lambda x: -x[2])
        whole = derivatives.of(sparse.csr_array(shares.sum(1)[:, None]))
        found["slope"], found["slope_se"] = (x.item() for x in whole)
        if particles < FEW_FAILURES:
            notes.append("so few failures make the budget and its errors mere hints")
        if noisy.faults.means.max() >= COIN_FLIP:
            notes.append("errors with p = 0.5, such as a gauge's, are left out of the budget")
        if rate.discards:
            notes.append("the budget is that of the failures among all shots, discarded or not")
    return CircuitRate(
        **found,
        decoder=experiment.decoder.name,
        budget=budget,
        mechanisms=noisy.mechanisms,
        _failures=failures,
    )


class _Derivatives:
    """∂log p_fail/∂log(a fault's odds) = E[its count | failure] − E[its count].

    Args:
        weights: Of independent estimates: chains from failing shots, or populations.
        counts: Sparse, with a row for each of those: its weight times each fault's mean count.
        particles: The chains behind them all.
        expected: Each fault's mean count in any shot.
    """

    def __init__(self, weights: np.ndarray, counts: Any, particles: int, expected: Any) -> None:
        self._weights, self._counts = weights / weights.sum(), counts.tocsr() / weights.sum()
        self._expected = expected
        # A way to fail that no estimate found has no scatter to show. So each error allows for some
        # more independent failing sets. Resampling makes those far fewer than the chains; as counts
        # are Poisson, the weight of one is the counts' variance over their mean.
        means, variances = self._moments(self._counts)
        excess = np.maximum(means - expected, 0).sum()
        self._one_set = max(1 / particles, min(variances.sum() / max(excess, 1), 1))

    def of(self, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives summed for each column of `shares`, and their standard errors."""
        means, variances = self._moments(self._counts @ shares)
        unseen = _UNSEEN_SETS * self._one_set * abs(shares).max(0).toarray().ravel()
        return means - self._expected @ shares, np.sqrt(variances + unseen**2)

    def _moments(self, own: Any) -> tuple[np.ndarray, np.ndarray]:
        mean, concentration = own.sum(0), self._weights @ self._weights
        scatter = own.power(2).sum(0) - 2 * mean * (self._weights @ own) + mean**2 * concentration
        return mean, np.maximum(scatter, 0) / max(1 - concentration, 0.01)


def rates_by_scale(rate: CircuitRate, progress: bool) -> dict[float, SampledRate]:
    """Return rough rates with all the noise halved, and doubled a few times, under one decoder."""
    rates: dict[float, SampledRate] = {1.0: rate}
    own = rate._failures.experiment
    limits = Limits.of(own, "auto", None, None).cut(8, _ERROR_ON_A_CURVE)
    if rate.method == "shots":
        limits = Limits("shots", rate.shots, _ERROR_ON_A_CURVE)
    with Pool() as pool:
        for index, scale in enumerate([0.5, *2.0 ** np.arange(1, _MOST_SCALES)]):
            label = f"noise × {scale:g}" if progress else None
            experiment = dataclasses.replace(own, scale=scale)
            rates[scale] = Estimation(experiment, limits, [rate.decodes, index], label).run(pool)
            if scale > 1 and rates[scale].p_fail > _TOP_OF_A_CURVE:
                break
    return dict(sorted(rates.items()))
