"""A filter for each qubit, at the cost of one: a cycle visits only the qubits that it touches.

It makes the decisions of `CycleLoop`, from the same random draws. A frame matters only on a qubit
with an error or a correction, so no other is picked.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import subkey
from jaxqec._xla import Rows, for_each, materialise, row_of, with_row
from jaxqec.engine._problem import Problem
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._cycle import CycleLoop, CycleState, spend_soundly
from jaxqec.engine.loops._interface import Plan
from jaxqec.engine.loops._params import CycleParams
from jaxqec.engine.loops._qubits import QubitSampler
from jaxqec.filters import Filter
from jaxqec.filters.grid import EngineGrid, LazyBlochGrid
from jaxqec.geometry import pauli_shares


@dataclass(frozen=True)
class TouchedLoop(CycleLoop):
    """`CycleLoop` for one lane with `per_qubit`."""

    sampler: QubitSampler
    estimator: Filter

    @classmethod
    def speed_up(cls, problem: Problem, plan: Plan) -> Plan | None:
        if type(loop := plan.compact) is not CycleLoop or not loop.per_qubit:
            return None
        # Under drift every filter moves at every step. A grid has counted its own passes.
        spares = problem.is_still and not isinstance(loop.estimator, EngineGrid)
        seconds = plan.seconds_per_trial / (problem.code.n if spares else 1)
        return plan._replace(compact=cls(**vars(loop)), seconds_per_trial=seconds)

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        tally, n = state.tally, self.sampler.code.n
        gap, word, truth, beliefs, matrix, _ = self._wait(params, state)
        matrices = jnp.broadcast_to(matrix, (n, 3, 3))
        hit, kinds = materialise(self.sampler.hits(params.law, word, tally.subkey(_tally.QUBITS)))
        policy_key, update_key = tally.subkey(_tally.POLICY), tally.subkey(_tally.UPDATE)

        def steer(qubit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            belief = self._of_qubit(beliefs, qubit)
            swap_above, matrix = row_of((params.swap_above, matrices), qubit)
            frame = self._pick(params, belief, swap_above, subkey(policy_key, qubit))
            shares = pauli_shares(materialise(matrix), frame)
            return with_row(carry[0], frame, qubit), with_row(carry[1], shares, qubit)

        frames, shares = for_each(hit, steer, (jnp.zeros((n, 3, 3)), jnp.full((n, 3), 1 / 3)))
        seen, failed = materialise(self.sampler.judge(params.law, hit, kinds, shares))
        spent = spend_soundly(tally, params, gap, jnp.where(failed, _tally.CERTAIN, 0.0), shares)
        touched = materialise((seen.sum(1) > 0) & (spent.status == _tally.RUNNING))
        if not self.sampler.decoder.counts_only:
            frames, _ = for_each(touched & ~hit, steer, (frames, shares))

        def learn(qubit: Array, beliefs: Any) -> Any:
            counts, frame = materialise(row_of((seen, frames), qubit))
            return self._learn_at(beliefs, qubit, counts, frame, subkey(update_key, qubit))

        return state._replace(tally=spent, truth=truth, belief=for_each(touched, learn, beliefs))

    def _of_qubit(self, beliefs: Any, qubit: Array) -> Any:
        belief = row_of(beliefs, qubit)
        is_lazy = isinstance(self.estimator, LazyBlochGrid)
        return belief._replace(points=Rows(beliefs.points, qubit)) if is_lazy else belief

    def _learn_at(self, beliefs: Any, qubit: Array, counts: Array, frame: Array, key: Array) -> Any:
        belief = self._of_qubit(beliefs, qubit)
        learned = self.estimator.update(belief, counts, frame, key)
        if not isinstance(self.estimator, EngineGrid):
            return jax.tree.map(
                lambda rows, old, new: rows if new is old else with_row(rows, new, qubit),
                beliefs,
                belief,
                learned,
            )
        rest = with_row(beliefs._replace(points=()), learned._replace(points=()), qubit)
        return rest._replace(points=beliefs.points)
