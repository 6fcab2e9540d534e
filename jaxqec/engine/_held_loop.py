"""A baseline whose failure rate never changes: the whole trial in one step, in float64."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqec.analysis._failure import failure
from jaxqec.codes._code import Code
from jaxqec.engine import _tally
from jaxqec.engine._counts import binomial
from jaxqec.engine._loop import frobenius_error
from jaxqec.engine._tally import Outcome, Tally, Timing, Wide
from jaxqec.engine._trials import Trial
from jaxqec.noise._interface import Noise


class HeldParams(NamedTuple):
    timing: Timing
    p: Any
    p_fail: Any  # The oracle's; None for the identity frame.


class HeldState(NamedTuple):
    tally: Tally
    error_cycles: Array
    frobenius_error: Array


@dataclass(frozen=True)
class HeldLoop:
    """The lifetime is geometric, and the number of cycles with an error binomial."""

    code: Code
    noise: Noise

    def start(self, params: HeldParams, trial: Trial, previous: Any) -> HeldState:
        return HeldState(Tally.start(trial.key, trial.threshold), jnp.zeros(()), jnp.zeros(()))

    def step(self, params: HeldParams, state: HeldState) -> HeldState:
        tally, timing = state.tally, params.timing
        p_fail, miss = params.p_fail, jnp.zeros(())
        if p_fail is None:
            truth = self.noise.matrix(self.noise.init(tally.subkey(_tally.START), self.code.n))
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
        return HeldState(tally, errors + jnp.where(late, 0, 1), miss)

    def outcome(self, params: HeldParams, state: HeldState) -> Outcome:
        outcome = state.tally.outcome(state.frobenius_error)
        return outcome._replace(error_cycles=Wide(state.error_cycles, jnp.zeros(())))
