"""A baseline whose failure rate never changes: the whole trial in one step, in float64."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec.codes import Code
from jaxqec.decoders import failure
from jaxqec.engine._problem import Problem
from jaxqec.engine._trials import Trial
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._costs import SECONDS_PER_JUMP
from jaxqec.engine.loops._counts import binomial
from jaxqec.engine.loops._interface import Plan, frobenius_error
from jaxqec.engine.loops._params import timing_of, without_rates
from jaxqec.engine.loops._tally import Outcome, Tally, Timing, Wide
from jaxqec.filters import never_turns
from jaxqec.noise import Noise, OrientedNoise, net_errors, rotation_angle, split_errors
from jaxqec.steering import Oracle, oracle_p_fail


class BaselineParams(NamedTuple):
    timing: Timing
    p: Any
    p_fail: Any  # The oracle's; None for the identity frame.


class BaselineState(NamedTuple):
    tally: Tally
    error_cycles: Array
    frobenius_error: Array


@dataclass(frozen=True)
class BaselineLoop:
    """The lifetime is geometric, and the number of cycles with an error binomial."""

    code: Code
    noise: Noise

    @classmethod
    def plan(cls, problem: Problem, every_error: bool) -> Plan | None:
        code, noise = problem.code, problem.noise
        if every_error:
            return None
        if never_turns(problem.estimator) and problem.decoder.counts_only and problem.is_still:
            params = BaselineParams(timing_of(problem), np.asarray(noise.p, np.float64), None)
        elif isinstance(problem.estimator, Oracle) and problem.has_exact_oracle:
            params = BaselineParams(timing_of(problem), None, oracle_p_fail(code, noise))
        else:
            return None
        plan = Plan(cls(code, without_rates(noise)), params, True, SECONDS_PER_JUMP)
        # Following unlike qubits one by one takes many small steps, which suit one kernel.
        is_stepwise = type(noise) is OrientedNoise and noise.per_qubit and params.p_fail is None
        return plan._replace(compact=plan.loop, fused=True) if is_stepwise else plan

    def start(self, params: BaselineParams, trial: Trial, previous: Any) -> BaselineState:
        return BaselineState(Tally.start(trial.key, trial.threshold), jnp.zeros(()), jnp.zeros(()))

    def step(self, params: BaselineParams, state: BaselineState) -> BaselineState:
        tally, timing = state.tally, params.timing
        p_fail, miss = params.p_fail, jnp.zeros(())
        if p_fail is None:
            drawn = self.noise.init(tally.subkey(_tally.START), self.code.n)
            truth = self.noise.matrix(drawn)
            if rotation_angle(self.noise):
                p, truth = split_errors(net_errors(self.noise, drawn, params.p, jnp.zeros(3)))
                params = params._replace(p=p)
                timing = timing._replace(
                    log_quiet=jnp.broadcast_to(jnp.log1p(-p), self.code.n).sum()
                )
            p, shares = jnp.broadcast_arrays(params.p[..., None], jnp.diagonal(truth, 0, -2, -1))
            p_fail = failure(self.code, p * shares, per_qubit=p.ndim == 2).value()
            miss = frobenius_error(jnp.eye(3) / 3, truth)
        p_fail = jnp.minimum(p_fail, 1 - 1e-16)
        cycles = jnp.maximum(jnp.ceil(tally.threshold.high / -jnp.log1p(-p_fail)), 1)
        cap = jnp.inf if timing.max_cycles is None else sum(timing.max_cycles)
        late = cycles > cap
        survivable = (-jnp.expm1(timing.log_quiet) - p_fail) / (1 - p_fail)
        errors = binomial(tally.subkey(_tally.CYCLE), jnp.minimum(cycles - 1, cap), survivable)
        status = jnp.where(late, _tally.CENSORED, _tally.FAILED).astype(jnp.int32)
        status = jnp.where(tally.status == _tally.RUNNING, status, tally.status)
        tally = tally._replace(status=status, cycles=Wide(cycles, jnp.zeros(())))
        return BaselineState(tally, errors + jnp.where(late, 0, 1), miss)

    def outcome(self, params: BaselineParams, state: BaselineState) -> Outcome:
        outcome = state.tally.outcome(state.frobenius_error)
        return outcome._replace(error_cycles=Wide(state.error_cycles, jnp.zeros(())))
