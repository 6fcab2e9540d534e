"""The static and oracle lifetimes, where they have an exact value."""

import functools
from typing import NamedTuple

import numpy as np

from jaxqec.analysis import design_frames, p_fail, static_dephasing_lifetime, static_lifetime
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
def _design(code: Code, noise: Noise) -> tuple[float, np.ndarray] | None:
    channel = typical_channel(code, noise)
    if channel is None:
        return None
    design = design_frames(code, channel)
    return float(design.p_fail), np.asarray(design.frames)


def oracle_p_fail(problem: Problem) -> float | None:
    """Return the oracle's failure rate by the counting rule, for a built-in noise model."""
    design = _design(problem.code, problem.noise)
    return None if design is None else design[0]


def oracle_turn(problem: Problem) -> np.ndarray:
    """Return the turn from the eigenframe to the best frame; none for a user's noise model."""
    design, channel = (find(problem.code, problem.noise) for find in (_design, typical_channel))
    if design is None or channel is None:
        return np.eye(3)
    return design[1] @ np.asarray(eigenframe(channel.matrix)).mT


def has_exact_static(problem: Problem) -> bool:
    noise = problem.noise
    shared = type(noise) in (OrientedNoise, DephasingNoise) and not getattr(noise, "per_qubit")  # noqa: B009
    return problem.decoder == "counting" and not noise.drift and (shared or type(noise) is GivenNoise)


def has_exact_oracle(problem: Problem) -> bool:
    built_in = type(problem.noise) in (OrientedNoise, DephasingNoise, GivenNoise)
    return problem.decoder == "counting" and built_in


def exact_baselines(problem: Problem) -> Baselines:
    """Return what need not be simulated."""
    code, noise = problem.code, problem.noise
    static = oracle = None
    with np.errstate(divide="ignore", over="ignore"):
        if has_exact_oracle(problem):
            oracle = float(1 / np.float64(oracle_p_fail(problem)))
        if not has_exact_static(problem):
            pass
        elif isinstance(noise, OrientedNoise):
            static = float(static_lifetime(code, noise.p, noise.eccentricities))
        elif isinstance(noise, GivenNoise):
            static = float(1 / p_fail(code, noise.channel.rates(), per_qubit=np.ndim(noise.p) == 1))
        else:
            static = float(static_dephasing_lifetime(code, np.float64(noise.p)))
    if not all(value is None or value < 1e290 for value in (static, oracle)):
        raise ValueError(f"the lifetime of {code} at this p is past 1e290 cycles, the limit")
    return Baselines(static, oracle)
