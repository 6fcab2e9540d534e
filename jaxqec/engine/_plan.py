"""Picks the fastest loop that can run a problem."""

import dataclasses

from jaxqec.engine._problem import Problem
from jaxqec.engine.loops import (
    BaselineLoop,
    CycleLoop,
    JumpLoop,
    LazyGridLoop,
    Loop,
    Plan,
    PooledLoop,
    RotationLoop,
    TiltedLoop,
    TouchedLoop,
    with_fast_grids,
)
from jaxqec.filters import Static
from jaxqec.noise import OrientedNoise, rotation_angle
from jaxqec.steering import Oracle

LOOPS: tuple[type[Loop], ...] = (
    BaselineLoop,
    JumpLoop,
    TiltedLoop,
    RotationLoop,
    PooledLoop,
    CycleLoop,
)
# Each returns a faster plan for `CycleLoop` and its kin, with the same decisions, if it has one.
FAST_FORMS = (
    CycleLoop.as_one_kernel,
    with_fast_grids,
    LazyGridLoop.speed_up,
    TouchedLoop.speed_up,
    CycleLoop.across_vectors,
)


def plan(problem: Problem, *, every_error: bool = False) -> Plan:
    """Return how to run `problem`. With `every_error`, each change of frame can be watched."""
    if isinstance(problem.estimator, Oracle) and rotation_angle(noise := problem.noise):
        assert isinstance(noise, OrientedNoise)  # The oracle cancels its rotation exactly.
        problem = dataclasses.replace(problem, noise=dataclasses.replace(noise, rotation=0))
    chosen = next(filter(None, (loop.plan(problem, every_error) for loop in LOOPS)))
    if isinstance(chosen.loop, CycleLoop) and not every_error:
        for speed_up in FAST_FORMS:
            chosen = speed_up(problem, chosen) or chosen
    return chosen


def plans_for(problem: Problem) -> dict[str, Plan]:
    """Return a plan for each column of lifetimes: the estimator's, and inexact baselines'."""
    plans = {"lifetimes": plan(problem)}
    if not problem.has_exact_static:
        plans["static_lifetimes"] = plan(problem.baseline(Static()))
    if not problem.has_exact_oracle:
        plans["oracle_lifetimes"] = plan(problem.baseline(Oracle()))
    return plans
