"""The numbers and samplers that the loops share, worked out on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqec._draws import as_key
from jaxqec._support.precision import own_settings
from jaxqec._xla import kept_shapes
from jaxqec.engine._problem import Problem
from jaxqec.engine.loops._qubits import QubitSampler
from jaxqec.engine.loops._tally import Timing, Wide
from jaxqec.engine.loops._weights import WeightSampler
from jaxqec.filters import AngleGrid, never_turns
from jaxqec.noise import DephasingNoise, Noise, OrientedNoise
from jaxqec.steering import MostProbable, Oracle, oracle_turn, swap_thresholds


class CycleParams(NamedTuple):
    timing: Timing
    law: Any
    drift: Any  # None where there is none, as is `assumed_drift`.
    assumed_drift: Any
    balance: Any  # None where the eigenframe serves.
    swap_above: Any  # For each qubit, where each has its own frame.
    oracle_turn: Any  # From the truth's eigenframe to the best frame, where there is no balance.
    p: Any = None  # Each qubit's, where the loop works out the law for itself.


def timing_of(problem: Problem) -> Timing:
    """Return the rate of errors and the limit on cycles."""
    cap = None if problem.max_cycles is None else Wide.of(problem.max_cycles)
    return Timing(np.float64(problem.log_quiet), cap)  # type: ignore[arg-type]


def sampler_for(problem: Problem) -> WeightSampler | QubitSampler:
    """Return a sampler of weights where they are all that matters, and else of qubits."""
    if problem.decoder.counts_only and not problem.per_qubit and _qubits_are_alike(problem):
        return WeightSampler(problem.code)
    return QubitSampler(problem.code, problem.decoder)


def paper_sampler(problem: Problem) -> WeightSampler | None:
    """Return the sampler if this is the paper's `AngleGrid`, on like qubits and without drift."""
    is_grid = type(problem.estimator) is AngleGrid and type(problem.policy) is MostProbable
    sampler = sampler_for(problem) if is_grid and problem.is_still else None
    return sampler if isinstance(sampler, WeightSampler) else None


def cycle_params(problem: Problem, sampler: WeightSampler | QubitSampler) -> CycleParams:
    """Return all that a sweep over p or the drift changes."""
    p, estimator = problem.qubit_p, problem.estimator
    balance = None if never_turns(estimator) else problem.balance
    designed = isinstance(estimator, Oracle) and (balance is None or problem.has_exact_oracle)
    return CycleParams(
        timing_of(problem),
        sampler.law(float(p[0])) if isinstance(sampler, WeightSampler) else sampler.law(p),
        problem.noise.drift or None,
        problem.assumed_drift or None,
        balance,
        None if balance is None else swap_thresholds(p),
        oracle_turn(problem.code, problem.noise) if designed else None,
    )


def without_rates(noise: Noise) -> Noise:
    """These models' methods read neither p nor drift, so a sweep can share one program."""
    if type(noise) is OrientedNoise or type(noise) is DephasingNoise:
        return dataclasses.replace(noise, p=0.5, drift=0.0)
    return noise


def _matrix_shape(noise: Noise, n: int) -> Any:
    key = np.zeros(2, np.uint32)
    return jax.eval_shape(lambda key: noise.matrix(noise.init(as_key(key), n)), key)


def _qubits_are_alike(problem: Problem) -> bool:
    noise, n = problem.noise, problem.code.n
    with own_settings(double=False):
        shape = kept_shapes(_matrix_shape, without_rates(noise), n).shape
    if shape not in ((3, 3), (n, 3, 3)):
        raise ValueError(f"the noise's matrix must have shape (3, 3) or ({n}, 3, 3), not {shape}")
    return shape == (3, 3) and np.ndim(noise.p) == 0
