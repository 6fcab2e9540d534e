"""Picks the fastest loop that is exact for a problem, and works out its numbers."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqec._support.draws import as_key
from jaxqec._support.precision import own_settings
from jaxqec.engine._baselines import oracle_p_fail, oracle_turn, typical_channel
from jaxqec.engine._cycle_loop import CycleLoop, CycleParams
from jaxqec.engine._held_loop import HeldLoop, HeldParams
from jaxqec.engine._jump_loop import JumpLoop
from jaxqec.engine._loop import Loop
from jaxqec.engine._problem import Oracle, Problem
from jaxqec.engine._qubits import QubitSampler
from jaxqec.engine._sprint_loop import ERRORS_PER_STEP, SprintLoop
from jaxqec.engine._tally import Timing, Wide
from jaxqec.engine._tilted_loop import BLOCKS_PER_E_FOLD, DEFAULT_CELLS, TiltedLoop
from jaxqec.engine._weights import WeightSampler
from jaxqec.filters._angle_grid import AngleGrid, default_cells
from jaxqec.filters._angle_jumps import EqualCells, RefiningCells
from jaxqec.filters._bloch_grid import BlochGrid
from jaxqec.filters._policies import MostProbable
from jaxqec.filters._static import never_turns
from jaxqec.noise._dephasing import DephasingNoise
from jaxqec.noise._interface import Noise
from jaxqec.noise._oriented import OrientedNoise
from jaxqec.steering._balance import favours
from jaxqec.steering._tilt import swap_thresholds

# Orders of magnitude on one CPU core. They size batches and warn of long runs, nothing more.
_SECONDS_PER_ERROR = 5e-7
_SECONDS_PER_POINT = 4e-9
_SECONDS_PER_JUMP = 2e-5


class Plan(NamedTuple):
    loop: Loop
    params: Any
    double: bool
    seconds_per_trial: float  # A rough guess.


def plan(problem: Problem, *, every_error: bool = False) -> Plan:
    """Return how to run `problem`. With `every_error`, no step covers a run of errors."""
    code, estimator = problem.code, problem.estimator
    noise = _without_rates(problem.noise)
    cap = None if problem.max_cycles is None else Wide.of(problem.max_cycles)
    timing = Timing(np.float64(problem.log_quiet), cap)  # type: ignore[arg-type]
    counting = problem.decoder == "counting"
    still = not problem.noise.drift and not problem.assumed_drift
    if never_turns(estimator) and counting and still and not every_error:
        held = HeldParams(timing, np.asarray(problem.noise.p, np.float64), None)
        return Plan(HeldLoop(code, noise), held, True, _SECONDS_PER_JUMP)
    if isinstance(estimator, Oracle) and problem.has_exact_oracle and not every_error:
        held = HeldParams(timing, None, oracle_p_fail(problem))
        return Plan(HeldLoop(code, noise), held, True, _SECONDS_PER_JUMP)

    sampler: WeightSampler | QubitSampler
    if counting and not problem.per_qubit and _qubits_are_alike(problem):
        sampler = WeightSampler(code)
        law: Any = sampler.law(float(problem.qubit_p[0]))
    else:
        sampler = QubitSampler(code, problem.decoder)
        law = sampler.law(problem.qubit_p)
    balance = None if never_turns(estimator) else problem.balance
    designed = isinstance(estimator, Oracle) and (balance is None or problem.has_exact_oracle)
    params = CycleParams(
        timing,
        law,
        problem.noise.drift or None,
        problem.assumed_drift or None,
        balance,
        None if balance is None else swap_thresholds(problem.qubit_p),
        oracle_turn(problem) if designed else None,
    )
    errors, double = _errors_per_trial(problem), problem.precision == "float64"

    if isinstance(sampler, WeightSampler) and still and type(problem.policy) is MostProbable:
        if type(estimator) is AngleGrid and type(noise) is DephasingNoise:
            if favours(balance) is None:
                tilted = TiltedLoop(sampler, estimator.points or DEFAULT_CELLS)
                steps = BLOCKS_PER_E_FOLD * math.log(errors + 2)
                seconds = steps * (_SECONDS_PER_JUMP + 10 * tilted.cells * _SECONDS_PER_POINT)
                return Plan(tilted, params, True, seconds)
            cells = RefiningCells() if estimator.points is None else EqualCells(estimator.points)
            if mirrored := favours(balance) == "Z":
                sampler = WeightSampler(dataclasses.replace(code, dx=code.dz, dz=code.dx))
                params = params._replace(law=sampler.law(float(problem.qubit_p[0])))
            jumps = JumpLoop(sampler, cells, mirrored)
            return Plan(jumps, params, True, _jump_seconds(problem, errors))
        fits = sampler.most_at_once() >= ERRORS_PER_STEP
        if type(estimator) is BlochGrid and estimator.prior is None and fits and not every_error:
            seconds = errors * _SECONDS_PER_ERROR + 30 * estimator.points * _SECONDS_PER_POINT
            return Plan(SprintLoop(sampler, noise, estimator.points), params, double, seconds)

    if isinstance(estimator, AngleGrid) and estimator.points is None:
        sharing = 1 if problem.per_qubit else code.n
        per_error = problem.assumed_drift / (sharing * problem.qubit_p.mean())
        estimator = dataclasses.replace(estimator, points=default_cells(per_error, errors))
    step = _SECONDS_PER_ERROR + getattr(estimator, "points", 0) * _SECONDS_PER_POINT
    seconds = errors * step * (code.n if problem.per_qubit else 1)
    loop = CycleLoop(sampler, noise, estimator, problem.policy, problem.per_qubit)
    return Plan(loop, params, double, seconds)


def _without_rates(noise: Noise) -> Noise:
    """These models' methods read neither p nor drift, so a sweep can share one program."""
    if type(noise) is OrientedNoise or type(noise) is DephasingNoise:
        return dataclasses.replace(noise, p=0.5, drift=0.0)
    return noise


def _qubits_are_alike(problem: Problem) -> bool:
    noise, n = problem.noise, problem.code.n
    key = np.zeros(2, np.uint32)
    with own_settings(double=False):
        shape = jax.eval_shape(lambda key: noise.matrix(noise.init(as_key(key), n)), key).shape
    if shape not in ((3, 3), (n, 3, 3)):
        raise ValueError(f"the noise's matrix must have shape (3, 3) or ({n}, 3, 3), not {shape}")
    return shape == (3, 3) and np.ndim(noise.p) == 0


def _errors_per_trial(problem: Problem, leak: float | None = None) -> float:
    """Guess at leading order, for a share `leak` of errors on the code's weaker side."""
    code, p = problem.code, float(problem.qubit_p.mean())
    if leak is None:
        channel = typical_channel(code, problem.noise)
        learns = channel is not None and not never_turns(problem.estimator)
        leak = 1 - np.linalg.eigvalsh(channel.matrix)[..., -1].mean() if channel and learns else 0.5
        if not isinstance(problem.estimator, Oracle):
            leak = min(leak + math.sqrt(problem.noise.drift / (code.n * p)), 2 / 3)
    weak, strong = sorted((code.tx, code.tz))
    if weak == strong:
        leak = max(leak, 0.5)
    log_rates = [
        math.log(math.comb(code.n, t + 1)) + (t + 1) * math.log(max(p * share, 1e-300))
        for t, share in ((strong, 1 - leak / 2), (weak, leak))
    ]
    cycles = min(
        math.exp(min(max(-np.logaddexp.reduce(log_rates), 0), 660)), problem.max_cycles or 1e300
    )
    return 1 - cycles * math.expm1(problem.log_quiet)


def _jump_seconds(problem: Problem, errors: float) -> float:
    cells = getattr(problem.estimator, "points", None)
    if cells is None:
        return 2 * math.log(errors + 2) * _SECONDS_PER_JUMP
    leak = (math.pi / cells) ** 2 / 12
    jumps = leak * _errors_per_trial(problem, min(leak, 0.5)) + math.log(errors + 2)
    return jumps * (_SECONDS_PER_JUMP + 10 * cells * _SECONDS_PER_POINT)
