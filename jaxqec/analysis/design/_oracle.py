"""The lifetime in the best frame, with its derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxqec._support.precision import ArrayLike, follows_inputs
from jaxqec.analysis.design._frames import best_frames, in_frame, rotation_of, turned_rates
from jaxqec.analysis.exact import checked_noise, static_lifetime
from jaxqec.codes import Code
from jaxqec.decoders import failure


def _loss(code: Code, errors: Array, frame: Array, tilt: Array) -> Array:
    """Return log p_fail for the error matrix p·A, in a small tilt of `frame`."""
    return failure(code, turned_rates(in_frame(errors, frame), jnp.insert(tilt, 0, 1))).log()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _best_frame(code: Code, errors: Array) -> Array:
    return best_frames(code, errors[None], jnp.ones(1, errors.dtype))


@_best_frame.defjvp
def _best_frame_jvp(code: Code, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The best frame moves so that the gradient stays zero; flat directions stay put."""
    frame, still = _best_frame(code, *primals), jnp.zeros(3, primals[0].dtype)
    slope = jax.grad(functools.partial(_loss, code), argnums=2)
    _, push = jax.jvp(lambda errors: slope(errors, frame, still), primals, tangents)
    values, vectors = jnp.linalg.eigh(jax.jacfwd(slope, argnums=2)(*primals, frame, still))
    compliance = jnp.where(values > 1e-4, 1 / jnp.maximum(values, 1e-4), 0)
    tilt = -jnp.einsum("ia,a,ja,j", vectors, compliance, vectors, push, precision="highest")
    _, turn = jax.jvp(lambda tilt: rotation_of(jnp.insert(tilt, 0, 1)), (still,), (tilt,))
    return frame, jnp.matmul(turn, frame, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lowest_loss(code: Code, errors: Array) -> Array:
    return _loss(code, errors, _best_frame(code, errors), jnp.zeros(3, errors.dtype))


@_lowest_loss.defjvp
def _lowest_loss_jvp(code: Code, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """At a minimum the frame's own motion changes nothing, until the second derivative."""
    frame, still = _best_frame(code, *primals), jnp.zeros(3, primals[0].dtype)
    return jax.jvp(lambda errors: _loss(code, errors, frame, still), primals, tangents)


@functools.partial(jax.jit, static_argnames="code")
def _best_lifetime(code: Code, p: Array, eccentricities: Array) -> Array:
    return jnp.exp(-_lowest_loss(code, p * jnp.diag(eccentricities)))


@follows_inputs
def oracle_lifetime(code: Code, p: ArrayLike, eccentricities: ArrayLike) -> Array:
    """Return the lifetime in the frame that minimises `p_fail`."""
    return _best_lifetime(code, *checked_noise(p, eccentricities))


@follows_inputs
def optimal_gain(code: Code, p: ArrayLike, eccentricities: ArrayLike) -> Array:
    """Return C_opt, the oracle's lifetime over the static one: the most that adapting gains."""
    return oracle_lifetime(code, p, eccentricities) / static_lifetime(code, p, eccentricities)
