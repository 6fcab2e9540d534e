"""Policies: how a belief picks the next frame."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

from jax import Array

from jaxqec._support import checks
from jaxqec._support.pytrees import pytree, unless_traced
from jaxqec.filters import Filter


class Policy(Protocol):
    """A pure function from a belief to the next frame: a callable dataclass, pytree or function."""

    def __call__(self, estimator: Filter, belief: Any, key: Array) -> Array:
        """Return a rotation whose rows are the code's X, Y and Z axes."""


@pytree
@dataclass(frozen=True)
class MostProbable:
    """The paper's policy: steer by the most probable hypothesis."""

    def __call__(self, estimator: Filter, belief: Any, key: Array) -> Array:
        return estimator.frame(estimator.estimate(belief).mode)


@pytree
@dataclass(frozen=True)
class PosteriorMean:
    """Steer by the posterior mean."""

    def __call__(self, estimator: Filter, belief: Any, key: Array) -> Array:
        return estimator.frame(estimator.estimate(belief).mean)


@pytree
@dataclass(frozen=True)
class Thompson:
    """Steer by a fresh posterior draw, scaled about the mean by `temperature`.

    Errors seen in one frame say nothing of A's off-diagonal terms there, so a filter that
    never leaves its own eigenframe stops learning. 0 is `PosteriorMean`; 1 is a full draw.

    Attributes:
        temperature: The scale that the draws rise to.
        warm_up: The evidence, in nats (about one an error), at which they reach half of it.
            Exploring early does not pay, as a short trial ends before it can gain.
    """

    temperature: float = 0.6
    _: KW_ONLY
    warm_up: float = 50.0

    def __post_init__(self) -> None:
        for name in ("temperature", "warm_up"):
            checks.assign(
                self, **{name: unless_traced(checks.non_negative, name, getattr(self, name))}
            )

    def __call__(self, estimator: Filter, belief: Any, key: Array) -> Array:
        return estimator.frame(estimator.sample(belief, key, self._scale(estimator, belief)))

    def _scale(self, estimator: Filter, belief: Any) -> Array:
        seen = 1 + estimator._experience(belief)
        return self.temperature * seen / (seen + self.warm_up)


def resolve_policy(estimator: Filter, policy: Policy | None) -> Policy:
    """Return `policy`, or else the filter's own."""
    if policy is not None and (not callable(policy) or isinstance(policy, type)):
        raise ValueError(f"policy must be a policy such as Thompson(), but is {policy!r}")
    return next(x for x in (policy, estimator.default_policy, PosteriorMean()) if x is not None)
