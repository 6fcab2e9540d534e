"""The general closed loop: one cycle with an error at each step, for any noise and filter."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import as_key, subkey
from jaxqec._support import parts
from jaxqec._xla import apply_if, in_one_kernel, stored
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._costs import SECONDS_PER_ERROR, SECONDS_PER_POINT, errors_per_trial
from jaxqec.engine.loops._interface import Plan, Snapshot, frobenius_error
from jaxqec.engine.loops._params import CycleParams, cycle_params, sampler_for, without_rates
from jaxqec.engine.loops._qubits import QubitSampler
from jaxqec.engine.loops._tally import Outcome, Tally
from jaxqec.engine.loops._weights import WeightSampler, unpack
from jaxqec.filters import AngleGrid, Estimate, Filter, GaussianFilter
from jaxqec.filters.grid import EngineGrid, default_cells
from jaxqec.geometry import pauli_shares
from jaxqec.noise import Noise
from jaxqec.steering import MostProbable, Oracle, Policy, for_code, oracle_frame


class CycleState(NamedTuple):
    tally: Tally
    truth: Any
    belief: Any
    group_key: Array


class Arrival(NamedTuple):
    """The next cycle with an error, before its frame is picked."""

    gap: Array
    word: Array  # It picks the errors.
    truth: Any
    belief: Any
    matrix: Array
    law: Any


def spend_soundly(
    tally: Tally, params: CycleParams, gap: Array, hazard: Array, shares: Array
) -> Tally:
    """Spend a cycle. A frame of NaN or zeros would never fail, so it gets a lifetime of NaN."""
    sound = (jnp.abs(shares[..., 0] + shares[..., 1] + shares[..., 2] - 1) < 0.01).all()
    gap, hazard = jnp.where(sound, gap, jnp.nan), jnp.where(sound, hazard, _tally.CERTAIN)
    return _tally.spend_one(tally, params.timing, gap, hazard)


@dataclass(frozen=True)
class CycleLoop:
    """Noise and frame → errors → observation → belief → next frame.

    Error-free cycles are skipped in one draw. They cannot fail and teach nothing, so drift
    and prediction can cross a whole gap at once, before the frame is picked.
    """

    sampler: WeightSampler | QubitSampler
    noise: Noise
    estimator: Filter | Oracle
    policy: Policy | None
    per_qubit: bool
    shared_grid: bool

    @classmethod
    def plan(cls, problem: Problem, every_error: bool) -> Plan | None:
        estimator, sampler, errors = (
            problem.estimator,
            sampler_for(problem),
            errors_per_trial(problem),
        )
        filters = problem.code.n if problem.per_qubit else 1
        if isinstance(estimator, AngleGrid) and estimator.points is None:
            per_error = problem.assumed_drift / (problem.code.n // filters * problem.qubit_p.mean())
            estimator = dataclasses.replace(estimator, points=default_cells(per_error, errors))
        step = SECONDS_PER_ERROR + getattr(estimator, "points", 0) * SECONDS_PER_POINT
        return Plan(
            cls(
                sampler,
                without_rates(problem.noise),
                estimator,
                problem.policy,
                problem.per_qubit,
                problem.shared_grid,
            ),
            cycle_params(problem, sampler),
            problem.precision == "float64",
            errors * step * filters,
            16 if problem.per_qubit else None,  # The qubits fill the vectors.
        )

    @staticmethod
    def as_one_kernel(problem: Problem, plan: Plan) -> Plan | None:
        """A user's part may hold what one kernel cannot."""
        is_ours = problem.steers_by_built_in_parts and parts.name_of(problem.noise)
        fits = is_ours and getattr(problem.estimator, "_fits_one_kernel", True)
        return plan._replace(compact=plan.loop, fused=True) if fits else None

    @staticmethod
    def across_vectors(problem: Problem, plan: Plan) -> Plan | None:
        """Many trials gain by sharing a step that is small and has no branch."""
        if type(loop := plan.compact) is not CycleLoop:
            return None
        is_light = isinstance(loop.sampler, WeightSampler) and loop.sampler.is_unrolled
        pays = is_light or (loop.policy is not None and problem.is_still)
        is_small = getattr(loop.estimator, "_is_small", False)
        return plan._replace(in_vectors=True) if is_small and pays else None

    def _each_filter(self, function: Callable, key: Array, *arguments: Any) -> Any:
        """Call `function(*arguments, key)` for the one filter, or for that of each qubit."""
        if not self.per_qubit:
            return function(*arguments, key)
        keys = jax.vmap(functools.partial(subkey, key))(jnp.arange(self.sampler.code.n))
        if in_one_kernel() and not isinstance(self.estimator, GaussianFilter | EngineGrid):
            return jax.lax.map(lambda x: function(*x), (*arguments, keys))  # `vmap` could scatter.
        return jax.vmap(function)(*arguments, keys)

    def _each_start(self, function: Callable, group_key: Array) -> Any:
        """Do `_each_filter` with the group's key. On a shared grid every qubit gets that itself."""
        key = as_key(group_key)
        return self._each_filter((lambda _: function(key)) if self.shared_grid else function, key)

    def start(self, params: CycleParams, trial: Trial, previous: Any) -> CycleState:
        estimator, key = self.estimator, trial.group_key
        if isinstance(estimator, Oracle):
            return self._first_state(trial, ())
        if not isinstance(estimator, EngineGrid):
            return self._first_state(trial, self._each_start(estimator.init, key))
        if previous is None:
            return self.start_on(self.draw_points(key), trial)
        is_new = (previous.group_key != key).any()
        points = apply_if(is_new, lambda _, x: self.draw_points(x), previous.belief.points, key)
        return self.start_on(points, trial)

    def draw_points(self, group_key: Array) -> Any:
        """Return a group's grid, or one for each qubit."""
        assert isinstance(self.estimator, EngineGrid)
        return self._each_start(self.estimator.draw, group_key)

    def start_on(self, points: Any, trial: Trial) -> CycleState:
        """Do `start` with the group's grid at hand."""
        assert isinstance(self.estimator, EngineGrid)
        start = self.estimator.start
        return self._first_state(trial, (jax.vmap(start) if self.per_qubit else start)(points))

    def _first_state(self, trial: Trial, belief: Any) -> CycleState:
        tally = Tally.start(trial.key, trial.threshold)
        truth = self.noise.init(tally.subkey(_tally.START), self.sampler.code.n)
        return CycleState(tally, truth, belief, trial.group_key)

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        return self.watched_step(params, state)[0]

    def watched_step(self, params: CycleParams, state: CycleState) -> tuple[CycleState, Snapshot]:
        tally = state.tally
        gap, word, truth, belief, matrix, law = self._wait(params, state)
        if isinstance(self.estimator, Oracle):
            turns = (params.oracle_turn, params.balance, params.swap_above)
            frame = stored(oracle_frame(stored(matrix), *turns))  # Else a quarter slower.
        elif self.policy is None:
            frame = jnp.eye(3)
        else:
            pick, swap_above = functools.partial(self._pick, params), params.swap_above
            key = tally.subkey(_tally.POLICY)
            frame = self._each_filter(
                pick, key, self._own(belief), swap_above if self.per_qubit else None
            )
        shares = pauli_shares(matrix, frame)
        counts, hazard = self._draw(law, tally, shares, word)
        spent = spend_soundly(tally, params, gap, hazard, shares)
        counts = jnp.where(spent.status == _tally.RUNNING, counts, 0)
        snapshot = Snapshot(matrix, self._estimate(belief, matrix), frame, counts)
        belief = self._learn(belief, counts, frame, tally.subkey(_tally.UPDATE))
        return state._replace(tally=spent, truth=truth, belief=belief), snapshot

    def _wait(self, params: CycleParams, state: CycleState) -> Arrival:
        tally, truth, belief, _ = state
        gap_word, error_word = tally.words(_tally.CYCLE)
        gap = _tally.geometric(gap_word, params.timing.log_quiet)
        elapsed = jnp.clip(self._cycles_left(params, tally), 0, gap)
        if params.drift is not None:
            moved = self.noise.advance(truth, elapsed * params.drift, tally.subkey(_tally.TRUTH))
            truth = jax.tree.map(functools.partial(jnp.where, elapsed > 0), moved, truth)
        belief = self._predict(params, tally, belief, elapsed)
        return Arrival(gap, error_word, truth, belief, self.noise.matrix(truth), params.law)

    @staticmethod
    def _cycles_left(params: CycleParams, tally: Tally) -> Array:
        cap = params.timing.max_cycles
        left = jnp.inf if cap is None else cap.minus(tally.cycles)
        return jnp.where(tally.status == _tally.RUNNING, left, 0)

    def _predict(self, params: CycleParams, tally: Tally, belief: Any, elapsed: Array) -> Any:
        if params.assumed_drift is None or not isinstance(estimator := self.estimator, Filter):
            return belief
        variance, key = elapsed * params.assumed_drift, tally.subkey(_tally.PREDICT)
        return self._each_filter(lambda x, key: estimator.predict(x, variance, key), key, belief)

    def _learn(self, belief: Any, counts: Array, frame: Array, key: Array) -> Any:
        if isinstance(self.estimator, Oracle):
            return belief
        return self._each_filter(self.estimator.update, key, belief, counts, frame)

    def _own(self, belief: Any) -> Any:
        """Return what each filter's policy reads."""
        return belief

    def _true_matrix(self, params: CycleParams, state: CycleState) -> Array:
        return self.noise.matrix(state.truth)

    def _pick(
        self, params: CycleParams, belief: Any, swap_above: Array | None, key: Array
    ) -> Array:
        assert self.policy is not None and isinstance(self.estimator, Filter)
        return self.policy(for_code(self.estimator, params.balance, swap_above), belief, key)

    def _draw(self, law: Any, tally: Tally, shares: Array, word: Array) -> tuple[Array, Array]:
        """Return the counts for each filter, and the cycle's hazard."""
        if isinstance(self.sampler, WeightSampler):
            packed, hazard = self.sampler.draw(law, shares, word)
            return unpack(packed), hazard
        seen, failed = self.sampler.draw(law, shares, word, tally.subkey(_tally.QUBITS))
        return seen if self.per_qubit else seen.sum(0), jnp.where(failed, _tally.CERTAIN, 0.0)

    def _estimate(self, belief: Any, matrix: Array) -> Estimate:
        if isinstance(self.estimator, Oracle):
            return Estimate(matrix, matrix, jnp.zeros((*matrix.shape, 3, 3)), jnp.zeros(()))
        estimate = self.estimator.estimate
        return jax.vmap(estimate)(self._own(belief)) if self.per_qubit else estimate(belief)

    def outcome(self, params: CycleParams, state: CycleState) -> Outcome:
        matrix = self._true_matrix(params, state)
        estimate = self._estimate(state.belief, matrix)
        in_force = estimate.mode if isinstance(self.policy, MostProbable) else estimate.mean
        return state.tally.outcome(frobenius_error(in_force, matrix), jnp.sum(estimate.recoveries))
