"""Failure rates from shots."""

from jaxqec.analysis.sampled._sampling import (
    Budget,
    SampledRate,
    memory_circuit,
    sample,
    sample_p_fail,
)
from jaxqec.analysis.sampled._shots import ShotPool
