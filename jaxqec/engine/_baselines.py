"""The static and oracle lifetimes, where they have an exact value."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxqec._support.precision import own_settings
from jaxqec.analysis import design_frames, p_fail, static_dephasing_lifetime, static_lifetime
from jaxqec.analysis._design import eigenframe_is_best
from jaxqec.analysis._failure import host_p_fail
from jaxqec.codes._code import Code
from jaxqec.engine._problem import Problem
from jaxqec.geometry._frames import eigenframe
from jaxqec.noise._channel import Channel
from jaxqec.noise._dephasing import DephasingNoise
from jaxqec.noise._given import GivenNoise
from jaxqec.noise._interface import Noise
from jaxqec.noise._oriented import OrientedNoise


class Baselines(NamedTuple):
    """Exact lifetimes. One that is None is simulated, on the same trials as the estimator."""

    static: float | None
    oracle: float | None


def typical_channel(code: Code, noise: Noise) -> Channel | None:
    """Return a built-in model's channel or channels, up to their orientation."""
    if type(noise) is GivenNoise:
        return noise.channel
    if type(noise) is OrientedNoise or type(noise) is DephasingNoise:
        p = np.full(code.n, noise.p) if noise.per_qubit else noise.p
        return Channel.from_eccentricities(p, getattr(noise, "eccentricities", (1, 0, 0)))
    return None


@functools.lru_cache(maxsize=256)
def _best(code: Code, noise: Noise) -> tuple[float, np.ndarray] | None:
    channel = typical_channel(code, noise)
    if channel is None:
        return None
    if type(noise) is OrientedNoise and eigenframe_is_best(code, noise.p, noise.eccentricities):
        smallest, middle, largest = noise.p * np.sort(noise.eccentricities)
        return float(host_p_fail(code, np.array([largest, smallest, middle]))), np.eye(3)
    design = design_frames(code, channel)
    with own_settings(double=True):
        turn = np.asarray(design.frames) @ np.asarray(jax.jit(eigenframe)(channel.matrix)).mT
    return float(design.p_fail), turn


def oracle_p_fail(problem: Problem) -> float | None:
    """Return the oracle's failure rate by the counting rule, for a built-in noise model."""
    best = _best(problem.code, problem.noise)
    return None if best is None else best[0]


def oracle_turn(problem: Problem) -> np.ndarray:
    """Return the turn from the eigenframe to the best frame; none for a user's noise model."""
    best = _best(problem.code, problem.noise)
    return np.eye(3) if best is None else best[1]


@functools.lru_cache(maxsize=256)
def _static(code: Code, noise: Noise) -> jax.Array:
    if isinstance(noise, OrientedNoise):
        return static_lifetime(code, noise.p, noise.eccentricities)
    if isinstance(noise, GivenNoise):
        return 1 / p_fail(code, noise.channel.rates(), per_qubit=np.ndim(noise.p) == 1)
    return static_dephasing_lifetime(code, noise.p)


def exact_baselines(problem: Problem) -> Baselines:
    """Return what need not be simulated."""
    static = oracle = None
    with np.errstate(divide="ignore", over="ignore"):
        if problem.has_exact_oracle:
            oracle = float(1 / np.float64(oracle_p_fail(problem)))
        if problem.has_exact_static:
            static = float(_static(problem.code, problem.noise))
    if not all(value is None or value < 1e290 for value in (static, oracle)):
        raise ValueError(
            f"the lifetime of {problem.code} at this p is past 1e290 cycles, the limit"
        )
    return Baselines(static, oracle)
