"""Splitting, held against plain shots at a raised noise that both can reach.

A population gives an unbiased rate at every level of its ladder. If its chains fail to mix, those
rates go wrong together, and the populations' scatter may not show it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxqec.analysis.sampled._experiment import PopulationRate
from jaxqec.analysis.sampled._rate import SampledRate

_SHARE_OF_DECODES = 0.15  # What the check may add to a run.
_FAILURES, _FEWEST_FAILURES = 40, 8  # Those aimed at show a factor of two; the fewest, one of four.
_FALSE_ALARMS = 0.001  # On each side.


class ShotCheck(NamedTuple):
    """A rate by splitting, and the shots at the same noise."""

    noise: str  # Words for that noise.
    rate: float
    error: float  # Relative.
    shots: int
    failures: int = 0

    @property
    def disagrees(self) -> bool:
        """Whether the failures are implausible, even with the rate two errors nearer to them."""
        from scipy.special import pdtr, pdtrc

        expected, slack = self.rate * self.shots, math.exp(2 * self.error)
        too_many = pdtrc(self.failures - 1, expected * slack) if self.failures else 1.0
        return bool(min(too_many, pdtr(self.failures, expected / slack)) < _FALSE_ALARMS)


def planned_check(estimates: Sequence[PopulationRate]) -> tuple[int, ShotCheck] | None:
    """Return the lowest level that shots can afford, and the check to make there."""
    rates, chains = np.array([x.raised for x in estimates]), [x.chains for x in estimates]
    means = np.average(rates, 0, chains)
    if not (means > 0).any():
        return None
    budget = _SHARE_OF_DECODES * sum(x.decodes for x in estimates)
    # The top level is itself found by shots, so it would show little.
    level = int(max([min(1, len(means) - 1), *np.flatnonzero(means * budget > _FEWEST_FAILURES)]))
    if not (rate := float(means[level])):
        return None
    error = np.sqrt(np.average((rates[:, level] / rate - 1) ** 2, 0, chains) / (len(rates) - 1))
    shots = min(max(budget, _FEWEST_FAILURES / rate), _FAILURES / rate, 5 * budget)
    return level, ShotCheck("a raised noise", rate, float(error), math.ceil(shots))


def checked(rate: SampledRate, checks: Sequence[ShotCheck]) -> SampledRate:
    """Return a rate by splitting, with a note and a wider interval if any check disagrees."""
    for check in (x for x in checks if x.disagrees):
        factor = max(check.failures, 0.5) / check.shots / check.rate
        note = (
            f"splitting and plain shots disagree at {check.noise}: splitting gives "
            f"{check.rate:.2g}, but {check.failures:,} of {check.shots:,} shots fail. The rate may "
            "be off by that factor or more, so the error bar is widened"
        )
        low, high = rate.interval
        return replace(
            rate,
            p_fail_se=math.hypot(rate.p_fail_se, rate.p_fail * (factor - 1)),
            interval=(low * min(factor, 1), min(high * max(factor, 1), 1.0)),
            notes=[note, *rate.notes],
        )
    return rate
