"""The general closed loop: one cycle with an error at each step, for any noise and filter."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._support.draws import as_key, subkey
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._costs import SECONDS_PER_ERROR, SECONDS_PER_POINT, errors_per_trial
from jaxqec.engine.loops._interface import Plan, Snapshot, frobenius_error
from jaxqec.engine.loops._params import CycleParams, cycle_params, sampler_for, without_rates
from jaxqec.engine.loops._qubits import QubitSampler
from jaxqec.engine.loops._tally import Outcome, Tally
from jaxqec.engine.loops._weights import WeightSampler, unpack
from jaxqec.filters import AngleGrid, Estimate, Filter, default_cells
from jaxqec.geometry import pauli_shares
from jaxqec.noise import Noise
from jaxqec.steering import MostProbable, Oracle, Policy, for_code, oracle_frame


class CycleState(NamedTuple):
    tally: Tally
    truth: Any
    belief: Any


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
                sampler, without_rates(problem.noise), estimator, problem.policy, problem.per_qubit
            ),
            cycle_params(problem, sampler),
            problem.precision == "float64",
            errors * step * filters,
            16 if problem.per_qubit else None,  # The qubits fill the vectors.
        )

    def _each_filter(self, function: Callable, key: Array, *arguments: Any) -> Any:
        """Call `function(*arguments, key)` for the one filter, or for that of each qubit."""
        if not self.per_qubit:
            return function(*arguments, key)
        keys = jax.vmap(functools.partial(subkey, key))(jnp.arange(self.sampler.code.n))
        return jax.vmap(function)(*arguments, keys)

    def start(self, params: CycleParams, trial: Trial, previous: Any) -> CycleState:
        tally = Tally.start(trial.key, trial.threshold)
        truth = self.noise.init(tally.subkey(_tally.START), self.sampler.code.n)
        if isinstance(self.estimator, Oracle):
            return CycleState(tally, truth, ())
        belief = self._each_filter(self.estimator.init, as_key(trial.group_key))
        return CycleState(tally, truth, belief)

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        return self.watched_step(params, state)[0]

    def watched_step(self, params: CycleParams, state: CycleState) -> tuple[CycleState, Snapshot]:
        tally, truth, belief = state
        gap_word, error_word = tally.words(_tally.CYCLE)
        gap = _tally.geometric(gap_word, params.timing.log_quiet)
        elapsed = jnp.where(tally.status == _tally.RUNNING, gap, 0)
        if params.timing.max_cycles is not None:
            elapsed = jnp.clip(params.timing.max_cycles.minus(tally.cycles), 0, elapsed)
        if params.drift is not None:
            moved = self.noise.advance(truth, elapsed * params.drift, tally.subkey(_tally.TRUTH))
            truth = jax.tree.map(functools.partial(jnp.where, elapsed > 0), moved, truth)
        matrix = self.noise.matrix(truth)

        if isinstance(self.estimator, Oracle):
            frame = oracle_frame(matrix, params.oracle_turn, params.balance, params.swap_above)
        else:
            belief, frame = self._steer(self.estimator, params, tally, belief, elapsed)
        shares = pauli_shares(matrix, frame)
        counts, hazard = self._draw(params, tally, shares, error_word)
        # A frame of NaN or zeros would never fail. Give it a lifetime that the runner refuses.
        sound = (jnp.abs(shares[..., 0] + shares[..., 1] + shares[..., 2] - 1) < 0.01).all()
        gap, hazard = jnp.where(sound, gap, jnp.nan), jnp.where(sound, hazard, _tally.CERTAIN)
        spent = _tally.spend_one(tally, params.timing, gap, hazard)
        counts = jnp.where(spent.status == _tally.RUNNING, counts, 0)
        snapshot = Snapshot(matrix, self._estimate(belief, matrix), frame, counts)
        if isinstance(self.estimator, Filter):
            key = tally.subkey(_tally.UPDATE)
            belief = self._each_filter(self.estimator.update, key, belief, counts, frame)
        return CycleState(spent, truth, belief), snapshot

    def _steer(
        self, estimator: Filter, params: CycleParams, tally: Tally, belief: Any, elapsed: Array
    ) -> tuple[Any, Array]:
        if params.assumed_drift is not None:
            variance = elapsed * params.assumed_drift
            belief = self._each_filter(
                lambda belief, key: estimator.predict(belief, variance, key),
                tally.subkey(_tally.PREDICT),
                belief,
            )
        if self.policy is None:
            return belief, jnp.eye(3)
        policy = self.policy

        def pick(belief: Any, swap_above: Array | None, key: Array) -> Array:
            return policy(for_code(estimator, params.balance, swap_above), belief, key)

        swap_above = params.swap_above if self.per_qubit else None
        return belief, self._each_filter(pick, tally.subkey(_tally.POLICY), belief, swap_above)

    def _draw(
        self, params: CycleParams, tally: Tally, shares: Array, word: Array
    ) -> tuple[Array, Array]:
        """Return the counts for each filter, and the cycle's hazard."""
        if isinstance(self.sampler, WeightSampler):
            packed, hazard = self.sampler.draw(params.law, shares, word)
            return unpack(packed), hazard
        seen, failed = self.sampler.draw(params.law, shares, word, tally.subkey(_tally.QUBITS))
        return seen if self.per_qubit else seen.sum(0), jnp.where(failed, _tally.CERTAIN, 0.0)

    def _estimate(self, belief: Any, matrix: Array) -> Estimate:
        if isinstance(self.estimator, Oracle):
            return Estimate(matrix, matrix, jnp.zeros((*matrix.shape, 3, 3)), jnp.zeros(()))
        estimate = self.estimator.estimate
        return jax.vmap(estimate)(belief) if self.per_qubit else estimate(belief)

    def outcome(self, params: CycleParams, state: CycleState) -> Outcome:
        matrix = self.noise.matrix(state.truth)
        estimate = self._estimate(state.belief, matrix)
        in_force = estimate.mode if isinstance(self.policy, MostProbable) else estimate.mean
        return state.tally.outcome(frobenius_error(in_force, matrix), jnp.sum(estimate.recoveries))
