"""Failure rates from shots and from splitting, and error budgets."""

from jaxqec.analysis.sampled._budget import (
    CircuitRate,
    Share,
    circuit_p_fail,
    notes_on_default,
    rates_by_scale,
    with_budget,
)
from jaxqec.analysis.sampled._estimation import Estimation, Limits
from jaxqec.analysis.sampled._experiment import Experiment
from jaxqec.analysis.sampled._rate import SampledRate, summed, unfinished
from jaxqec.analysis.sampled._sampling import estimate, memory_circuit, sample_p_fail
