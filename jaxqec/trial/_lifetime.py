"""A lifetime whose mean is the mean lifetime, and whose gradient's mean is that mean's gradient.

No trial dies. With S_k the chance of being alive at step k, and q that of a cycle with an error,
the lifetime is Σ S_k / q. The draws depend on the parameters too, so the gradient needs the
score-function (likelihood-ratio) estimator: each draw adds (G − b) ∇log(its chance), where G is
what the trial goes on to live, and the baseline b is a guess at G from before the draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec.decoders import failure
from jaxqec.trial._derivatives import for_gradients, log_chance_of_frames, why_frames_jump
from jaxqec.trial._model import Model
from jaxqec.trial._qubits import CYCLES_PER_ESTIMATE, SurvivorSampler
from jaxqec.trial._setup import Setup
from jaxqec.trial._step import State, start, step
from jaxqec.trial._streams import POLICY, Streams

# The mean p_fail so far weighs step k by about k to this power, less one. That forgets the early
# steps, in which the filter knew little, and still averages over a policy's exploring.
_FORGETTING = 3


class _Steps(NamedTuple):
    """What the estimator needs of each step."""

    log_survival: Array  # After the step.
    p_fail: Array
    any_error: Array  # The chance of a cycle with an error.
    log_chance_before: Array  # Of the draws that p_fail depends on: the gap and the frames.
    log_chance_after: Array  # Of the errors.


def lifetime_and_tail(setup: Setup, model: Model, key: Array, steps: int) -> tuple[Array, Array]:
    """Return one trial's lifetime, and the part of it that stands for all after the last step."""
    model = for_gradients(setup, model)

    def one_step(state: State, _: None) -> tuple[State, _Steps]:
        after, cycle, details = step(model, state, key)
        streams = Streams(jax.random.key_data(key), state.steps)
        log_chance = log_chance_of_frames(model.controller, details.belief, streams.key(POLICY))
        any_error = -jnp.expm1(details.log_quiet)
        if not setup.is_still or setup.rotates:  # Otherwise nothing depends on the gaps.
            log_chance += (cycle.gap - 1) * details.log_quiet + jnp.log(any_error)
        return after, _Steps(
            after.log_survival, cycle.p_fail, any_error, log_chance, details.log_chance
        )

    # Recomputing a step spares the memory of its filter's derivatives, if it has any.
    body = (
        one_step
        if why_frames_jump(model.controller)
        else jax.checkpoint(one_step, prevent_cse=False)
    )
    each = jax.lax.scan(body, start(model, key), length=steps)[1]

    after = jnp.exp(each.log_survival)
    before, any_error = jnp.append(1, after[:-1]), each.any_error
    remaining = 1 / (any_error * _mean_so_far(model, each.p_fail))  # For a trial that is alive.
    lived, tail = before / any_error, after[-1] * remaining[-1]

    first_guess = 1 / failure(setup.code, jnp.full(3, setup.p.mean() / 3)).value()
    guess = jnp.nan_to_num(jnp.append(first_guess, remaining[:-1]), posinf=0)
    later = jax.lax.cumsum(jnp.append(lived[1:], tail), reverse=True)
    scores = _score(later - before * guess, each.log_chance_before)
    scores += _score(later - after * guess, each.log_chance_after)
    return lived.sum() + tail + scores, tail


def _mean_so_far(model: Model, p_fail: Array) -> Array:
    """Return, after each step, a mean of p_fail that favours the latest steps."""
    count = jnp.arange(1.0, len(p_fail) + 1)
    weights = (count / len(p_fail)) ** (_FORGETTING - 1)
    mean = jnp.cumsum(weights * p_fail) / jnp.cumsum(weights)
    if isinstance(model.sampler, SurvivorSampler) and not model.sampler.is_exact:
        # Until an estimate has seen a failure, it is taken to be about to.
        return jnp.maximum(mean, 1 / (CYCLES_PER_ESTIMATE * count + 1))
    return mean


@jax.custom_jvp
def _score(advantage: Array, log_chance: Array) -> Array:
    """Return 0, with the gradient Σ advantage · ∇log_chance."""
    return jnp.zeros((), advantage.dtype)


_score.defjvps(None, lambda change, _, advantage, __: (advantage * change).sum())
