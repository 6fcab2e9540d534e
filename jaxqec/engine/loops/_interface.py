"""What the lanes ask of a way to run one trial."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqec.engine._trials import TrialSeeds
from jaxqec.engine.loops._tally import Outcome
from jaxqec.filters import Estimate


class Loop(Hashable, Protocol):
    """A hashable recipe for one trial. Numbers that a sweep varies come in `params`.

    A state is a named tuple with a `tally`. Once that has stopped running, `step` must leave
    the outcome as it is.

    Its class has a method `plan(problem, every_error)`, which returns None if it cannot run that
    problem. With `every_error` the loop must have a `watched_step`, which misses no turn.
    """

    def start(self, params: Any, trial: TrialSeeds, previous: Any) -> Any:
        """Return a trial's first state. `previous`, the lane's last, may hold a grid to reuse."""

    def step(self, params: Any, state: Any) -> Any:
        """Advance the trial."""

    def outcome(self, params: Any, state: Any) -> Outcome:
        """Summarise a trial that has stopped."""


class Snapshot(NamedTuple):
    """What was in force in a cycle with an error, and what the filter then saw."""

    truth: Array
    estimate: Estimate
    frame: Array
    errors: Array


def frobenius_error(estimate: Array, truth: Array) -> Array:
    """Return ‖estimate − truth‖, averaged over the qubits where they differ."""
    estimate, truth = jnp.broadcast_arrays(estimate, truth)
    return jnp.sqrt(((estimate - truth) ** 2).sum((-2, -1))).mean()
