"""The loop under a steady rotation, where the counter-rotation changes the rate of errors."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._draws import random_words, subkey
from jaxqec._xla import stored
from jaxqec.engine._problem import Problem
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._cycle import Arrival, CycleLoop, CycleState
from jaxqec.engine.loops._interface import Plan
from jaxqec.engine.loops._params import CycleParams
from jaxqec.engine.loops._weights import WeightSampler
from jaxqec.filters import GaussianFilter, RotationFilter
from jaxqec.noise import net_errors, rotation_angle, split_errors

_RATE_TOLERANCE = 0.01  # The noise stands still while drift changes the rate by less than this.


class _Waiting(NamedTuple):
    is_quiet: Array
    stretches: Array
    cycles: Array
    truth: Any


@dataclass(frozen=True)
class RotationLoop(CycleLoop):
    """A counter-rotation is picked after a cycle with an error, and holds until the next."""

    @classmethod
    def plan(cls, problem: Problem, every_error: bool) -> Plan | None:
        if not (rotation_angle(problem.noise) or problem.assumed_rotation):
            return None
        plan = super().plan(problem, every_error)
        assert plan is not None and isinstance(plan.loop, cls)
        if problem.assumed_rotation and isinstance(plain := problem.estimator, GaussianFilter):
            estimator = RotationFilter(problem.code, problem.assumed_rotation, plain.prior)
            plan = plan._replace(loop=dataclasses.replace(plan.loop, estimator=estimator))
        return plan._replace(params=plan.params._replace(p=problem.qubit_p))

    def _errors(self, params: CycleParams, truth: Any, belief: Any) -> Array:
        """Return p·A of the twirled channel: one, or one for each qubit."""
        learns = isinstance(self.estimator, RotationFilter)
        p = params.p[0] if isinstance(self.sampler, WeightSampler) else params.p
        undone = stored(belief.counter_rotation) if learns else jnp.zeros(3)  # Read many times.
        return stored(net_errors(self.noise, truth, p, undone))

    def _true_matrix(self, params: CycleParams, state: CycleState) -> Array:
        return split_errors(self._errors(params, state.truth, state.belief))[1]

    def _wait(self, params: CycleParams, state: CycleState) -> Arrival:
        tally, n = state.tally, self.sampler.code.n
        key, limit = tally.subkey(_tally.TRUTH), self._cycles_left(params, tally)

        def stretch(now: _Waiting) -> _Waiting:
            p = jnp.broadcast_to(split_errors(self._errors(params, now.truth, state.belief))[0], n)
            gap = _tally.geometric(random_words(key, now.stretches, 1)[0], jnp.log1p(-p).sum())
            if params.drift is None:
                return now._replace(cycles=gap)
            growth = params.drift * rotation_angle(self.noise) ** 2 / 2
            passed = jnp.minimum(gap, jnp.ceil(_RATE_TOLERANCE * p.min() / growth))
            truth = self.noise.advance(now.truth, passed * params.drift, subkey(key, now.stretches))
            is_quiet = (gap > passed) & (now.cycles + passed <= limit)
            return _Waiting(is_quiet, now.stretches + 1, now.cycles + passed, truth)

        now = _Waiting(tally.status == _tally.RUNNING, jnp.uint32(0), jnp.zeros(()), state.truth)
        end = (
            stretch(now)
            if params.drift is None
            else jax.lax.while_loop(lambda x: x.is_quiet, stretch, now)
        )
        p, matrix = stored(split_errors(self._errors(params, end.truth, state.belief)))
        elapsed = jnp.clip(limit, 0, end.cycles)
        belief = self._predict(params, tally, state.belief, elapsed)
        if isinstance(estimator := self.estimator, RotationFilter):
            belief = estimator.expose(belief, elapsed * (1 if self.per_qubit else n))
        law = stored(self.sampler.traced_law(params.law, p))
        return Arrival(end.cycles, tally.words(_tally.CYCLE)[1], end.truth, belief, matrix, law)

    def _learn(self, belief: Any, counts: Array, frame: Array, key: Array) -> Any:
        belief = super()._learn(belief, counts, frame, key)
        if not isinstance(estimator := self.estimator, RotationFilter):
            return belief
        return self._each_filter(estimator.explore, subkey(key, 0, 1), belief)
