"""The forms of `CycleLoop` that suit a CPU core and an accelerator. All make its decisions."""

import dataclasses

from jaxqec._support import parts
from jaxqec.engine._problem import Problem
from jaxqec.engine.loops._costs import SECONDS_PER_ERROR, SECONDS_PER_SCORE, errors_per_trial
from jaxqec.engine.loops._cycle import CycleLoop
from jaxqec.engine.loops._interface import Plan
from jaxqec.engine.loops._lazy_grid import ERRORS_PER_STEP, LazyGridLoop
from jaxqec.engine.loops._touched import TouchedLoop
from jaxqec.engine.loops._weights import WeightSampler
from jaxqec.filters import (
    AngleGrid,
    BlochGrid,
    EagerBlochGrid,
    FixedShapeGrid,
    GaussianFilter,
    LazyBlochGrid,
    Static,
)
from jaxqec.steering import MostProbable

_CATCH_UPS = 20  # Of a lazy grid in a trial, roughly.


def with_variants(problem: Problem, plan: Plan) -> Plan:
    """Return `CycleLoop`'s plan, with faster loops where its parts allow them.

    A user's policy may read the belief, and any user's part may hold what one kernel cannot.
    """
    loop, estimator = plan.loop, problem.estimator
    assert isinstance(loop, CycleLoop)
    steering_is_ours = all(x is None or parts.name_of(x) for x in (estimator, loop.policy))
    fused = steering_is_ours and parts.name_of(loop.noise) is not None
    # Under a rotation every qubit's filter is stepped at once, which a compact grid cannot be.
    suits = steering_is_ours and (type(loop) is CycleLoop or not loop.per_qubit)
    if suits and isinstance(estimator, BlochGrid) and estimator.prior is None:
        return _with_grids(problem, plan._replace(fused=fused), loop, estimator.points)
    if type(loop) is not CycleLoop:
        return (
            plan._replace(compact=loop, fused=True)
            if fused and not isinstance(estimator, AngleGrid)
            else plan
        )
    if not fused or isinstance(estimator, AngleGrid):  # That one needs an FFT.
        return plan
    if _fills_vectors(problem, loop):
        return plan._replace(in_vectors=True)
    if not loop.per_qubit:
        return plan._replace(compact=loop, fused=True)
    # Under drift every filter moves at every step.
    seconds = plan.seconds_per_trial / (problem.code.n if problem.is_still else 1)
    return plan._replace(compact=TouchedLoop(**vars(loop)), fused=True, seconds_per_trial=seconds)


def _fills_vectors(problem: Problem, loop: CycleLoop) -> bool:
    """Tell whether a step is small and has no branch, so that many trials gain by sharing it."""
    is_light = isinstance(loop.sampler, WeightSampler) and loop.sampler.is_unrolled
    if isinstance(loop.estimator, GaussianFilter):
        return not loop.per_qubit and (is_light or problem.is_still)
    return isinstance(loop.estimator, Static) and is_light


def _with_grids(problem: Problem, plan: Plan, loop: CycleLoop, points: int) -> Plan:
    leads, errors = isinstance(loop.policy, MostProbable), errors_per_trial(problem)
    kind: type[CycleLoop] = TouchedLoop if loop.per_qubit else CycleLoop
    if type(loop) is not CycleLoop:
        kind = type(loop)
    elif leads and _can_draw_ahead(problem, loop):
        kind = LazyGridLoop
    grid = LazyBlochGrid(points) if leads else EagerBlochGrid(points)
    passes = (
        min(errors, _CATCH_UPS * (problem.code.n if loop.per_qubit else 1)) if leads else errors
    )
    return plan._replace(
        loop=dataclasses.replace(loop, estimator=FixedShapeGrid(points)),
        compact=kind(**vars(dataclasses.replace(loop, estimator=grid))),
        lockstep=problem.shared_grid,
        seconds_per_trial=errors * SECONDS_PER_ERROR + passes * points * SECONDS_PER_SCORE,
    )


def _can_draw_ahead(problem: Problem, loop: CycleLoop) -> bool:
    sampler = loop.sampler
    fits = isinstance(sampler, WeightSampler) and sampler.most_at_once() >= ERRORS_PER_STEP
    return fits and problem.is_still
