"""`ParticleFilter` for a CPU core, where most cycles have a single error."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqec.engine.fast._scores import floored_share
from jaxqec.filters import ParticleBelief, ParticleFilter, apply_if, frame_slopes
from jaxqec.geometry import dot

_SURPRISE = 1e-4  # An error this improbable may be one that every particle rules out.


@dataclass(frozen=True)
class LoneErrorFilter(ParticleFilter):
    """Takes in a lone error without logarithms, unless it is a surprise."""

    def _reweigh(
        self, belief: ParticleBelief, counts: Array, frame: Array, key: Array
    ) -> ParticleBelief:
        slope = dot(counts[:, None], frame_slopes(frame))
        weights = belief.weights * floored_share(slope, belief.points)
        mass = weights.sum()
        is_done = (counts.sum() == 1) & (counts.max() == 1) & (mass > _SURPRISE)
        belief = belief._replace(
            weights=jnp.where(is_done, weights * (1 / mass), belief.weights),
            log_evidence=belief.log_evidence + jnp.where(is_done, jnp.log(mass), 0),
        )
        return apply_if(~is_done, super()._reweigh, belief, counts, frame, key)
