"""The paper's filter and policy at speed: a whole run of errors in one frame at each step.

It makes the decisions of `CycleLoop` with `BlochGrid`, from the same random draws.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqec._support.compiling import materialise, one_kernel
from jaxqec._support.kernels import running_sum
from jaxqec.engine.loops import _tally
from jaxqec.engine.loops._cycle import CycleLoop, CycleState
from jaxqec.engine.loops._params import CycleParams
from jaxqec.engine.loops._weights import WeightSampler, unpack
from jaxqec.filters import LazyBlochGrid, absorb, frame_slopes, look_ahead
from jaxqec.geometry import pauli_shares

ERRORS_PER_STEP = 32


@dataclass(frozen=True)
class LazyGridLoop(CycleLoop):
    """Draws errors as if the frame were to stay, and keeps those up to where it changes."""

    sampler: WeightSampler
    estimator: LazyBlochGrid

    def _draw_ahead(self, params: CycleParams, state: CycleState) -> tuple[Array, ...]:
        frame = self._pick(params, state.belief, None, state.tally.subkey(_tally.POLICY))
        ahead = jnp.arange(ERRORS_PER_STEP, dtype=jnp.uint32)
        gap_words, error_words = state.tally.words(_tally.CYCLE, ahead)
        shares = pauli_shares(materialise(self.noise.matrix(state.truth)), frame)
        packed, hazard = self.sampler.draw(params.law, shares, error_words)
        gaps = _tally.geometric(gap_words, params.timing.log_quiet)
        return materialise((frame_slopes(frame), unpack(running_sum(packed)), gaps, hazard))

    def step(self, params: CycleParams, state: CycleState) -> CycleState:
        slopes, seen, gaps, hazard = self._draw_ahead(params, state)
        outlook = look_ahead(state.belief, slopes, seen)
        tally = one_kernel(_tally.spend_many)(
            state.tally, params.timing, gaps, hazard, outlook.steady
        )
        alive = tally.status == _tally.RUNNING
        grid = absorb(state.belief, self.estimator.points, slopes, seen, outlook, alive)
        return state._replace(tally=tally, belief=grid)
