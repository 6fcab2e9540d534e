"""The loop for qubits that have frames of their own, but learn from each other."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops._cycle import CycleState
from jaxqec.engine.loops._interface import Plan
from jaxqec.engine.loops._params import CycleParams
from jaxqec.engine.loops._tally import Tally
from jaxqec.engine.loops._touched import TouchedLoop
from jaxqec.filters import predict_pool, qubit_belief, start_pool, update_pool


@dataclass(frozen=True)
class PooledLoop(TouchedLoop):
    """One belief holds all the qubits. Policies see each qubit's part as a `GaussianFilter`'s."""

    @classmethod
    def plan(cls, problem: Problem, every_error: bool) -> Plan | None:
        return super().plan(problem, every_error) if problem.pools else None

    def start(self, params: CycleParams, trial: Trial, previous: Any) -> CycleState:
        state = super().start(params, trial, previous)
        single = jax.tree.map(lambda x: x[0], state.belief)
        return state._replace(belief=start_pool(single, self.sampler.code.n))

    def _predict(self, params: CycleParams, tally: Tally, belief: Any, elapsed: Array) -> Any:
        drift = params.assumed_drift
        return belief if drift is None else predict_pool(belief, elapsed * drift)

    def _of_qubit(self, beliefs: Any, qubit: Array) -> Any:
        return qubit_belief(beliefs, qubit)

    def _learn_at(self, beliefs: Any, qubit: Array, counts: Array, frame: Array, key: Array) -> Any:
        return update_pool(beliefs, qubit, counts, frame)

    def _own(self, belief: Any) -> Any:
        return jax.lax.map(
            lambda qubit: qubit_belief(belief, qubit), jnp.arange(self.sampler.code.n)
        )

    def _learn(self, belief: Any, counts: Array, frame: Array, key: Array) -> Any:
        def learn(qubit: Array, belief: Any) -> Any:
            return update_pool(belief, qubit, counts[qubit], frame[qubit])

        return jax.lax.fori_loop(0, self.sampler.code.n, learn, belief)
