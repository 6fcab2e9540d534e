"""The frames that minimise p_fail, by gradient descent, and their derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._xla import kept_jit
from jaxqec.codes import Code
from jaxqec.decoders import failure
from jaxqec.geometry import (
    lapack_eigenframe,
    quaternion_tensor,
)

_STEPS = 500
_FIRST_STEP, _LAST_STEP = 0.1, 1e-5
_FLAT = 1e-4  # A curvature of log p_fail below which the descent cannot place a frame.
_HESSIAN_ROWS_AT_ONCE = 32


def in_frame(errors: Array, frames: Array) -> Array:
    """Return error matrices p·A as they look in these frames."""
    errors, frames = jnp.broadcast_arrays(errors, frames)
    return jnp.einsum("...ai,...ij,...bj->...ab", frames, errors, frames, precision="highest")


def turned_rates(errors: Array, turn: Array) -> Array:
    """Return the Pauli rates of error matrices p·A, in the frames of quaternions `turn`."""
    frame = rotation_of(turn)
    errors, frame = jnp.broadcast_arrays(errors, frame)
    rates = (frame[..., :, :, None] * errors[..., None, :, :] * frame[..., :, None, :]).sum(
        (-2, -1)
    )
    return jnp.where(rates < 0, 0, rates)


def rotation_of(turn: Array) -> Array:
    """`from_quaternion` as one contraction, whose derivative compiles far faster."""
    pairs = turn[..., :, None] * turn[..., None, :] / (turn * turn).sum(-1)[..., None, None]
    tensor = jnp.asarray(quaternion_tensor(), turn.dtype)
    return jnp.tensordot(pairs, tensor, 2, precision="highest")


def log_risk(code: Code, weights: Array, rates: Array) -> Array:
    """Return the log of the mean p_fail over hypotheses, which lie along the first axis."""
    risk = failure(code, rates, per_qubit=rates.ndim == 3)
    largest = jnp.where(weights * risk.mantissa > 0, risk.log_scale, -jnp.inf).max()
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    sizes = jnp.exp(jnp.minimum(risk.log_scale - largest, 0))
    return jnp.log((weights * risk.mantissa * sizes).sum()) + largest


def _starting_turns(starts: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return quaternions: no turn, X and Z swapped, a small tilt, and then random turns."""
    turns = np.random.default_rng(0).normal(size=(max(starts, 3), *shape, 4))
    turns[0], turns[1] = (1, 0, 0, 0), (1, 0, 1, 0)
    turns[2] = turns[0] + 0.1 * turns[2]
    return (turns / np.linalg.norm(turns, axis=-1, keepdims=True))[:starts]


@kept_jit("code", "shared", "starts")
def _descend(code: Code, errors: Array, weights: Array, shared: bool, starts: int) -> Array:
    """Return the best frames for hypotheses p·A along the first axis."""
    import optax  # Slow to import, and most runs need it once.

    pooled = jnp.tensordot(weights, errors, 1, precision="highest")
    anchor = lapack_eigenframe(pooled.sum(0) if shared and pooled.ndim == 3 else pooled)
    anchored = in_frame(errors, anchor)
    optimiser = optax.adam(
        optax.exponential_decay(_FIRST_STEP, _STEPS, _LAST_STEP / _FIRST_STEP), b1=0.8, b2=0.9
    )

    def loss(turn: Array) -> Array:
        return log_risk(code, weights, turned_rates(anchored, turn))

    def descend(first: Array) -> tuple[Array, Array]:
        """Return the first, the last and the best turn of one descent, and their losses."""

        def step(number: Array, carry: tuple) -> tuple:
            turn, state, kept, losses = carry
            value, gradient = jax.value_and_grad(loss)(turn)
            keeps = jnp.stack([number == 0, jnp.isfinite(value), value < losses[2]])
            kept = jnp.where(keeps.reshape(3, *[1] * turn.ndim), turn[None], kept)
            change, state = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), state)
            losses = jnp.where(keeps & ~jnp.isnan(value), value, losses)
            return turn + change.astype(turn.dtype), state, kept, losses

        unknown = jnp.full(3, jnp.inf, first.dtype)
        start = (first, optimiser.init(first), jnp.stack([first] * 3), unknown)
        return jax.lax.fori_loop(0, _STEPS, step, start)[2:]

    turns = jnp.asarray(_starting_turns(starts, anchor.shape[:-2]), anchor.dtype)
    turns, losses = (x.reshape(-1, *x.shape[2:]) for x in jax.vmap(descend)(turns))
    # Among those that tie to rounding, take the earliest. It is the plainest frame, and a last turn
    # is where the gradient vanishes, while a best one may owe its place to rounding.
    slack = 100 * jnp.finfo(losses.dtype).eps * (1 + jnp.abs(jnp.nan_to_num(losses.min())))
    best = rotation_of(turns[jnp.argmax(losses <= losses.min() + slack)])
    return jnp.matmul(best, anchor, precision="highest")


def _tilted_risk(code: Code, errors: Array, weights: Array, frames: Array, tilt: Array) -> Array:
    """Return `log_risk` after a small turn of each frame."""
    turn = jnp.insert(tilt, 0, 1, axis=-1)
    return log_risk(code, weights, turned_rates(in_frame(errors, frames), turn))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 3, 4))
def best_frames(code: Code, errors: Array, weights: Array, shared: bool, starts: int) -> Array:
    """Return the best frames for hypotheses p·A along the first axis."""
    return _descend(code, errors, weights, shared, starts)


@best_frames.defjvp
def _best_frames_jvp(code: Code, shared: bool, starts: int, primals: Any, tangents: Any) -> tuple:
    """The implicit function theorem: frames move so that the gradient stays zero, where it can."""
    frames = best_frames(code, primals[0], primals[1], shared, starts)
    still = jnp.zeros(frames.shape[:-1], frames.dtype)

    def slope(errors: Array, weights: Array, tilt: Array) -> Array:
        return jax.grad(_tilted_risk, 4)(code, errors, weights, frames, tilt).ravel()

    def hessian_row(row: Array) -> Array:
        return jax.jvp(functools.partial(slope, *primals), (still,), (row.reshape(still.shape),))[1]

    rows = jnp.eye(still.size, dtype=still.dtype)
    values, vectors = jnp.linalg.eigh(
        jax.lax.map(hessian_row, rows, batch_size=_HESSIAN_ROWS_AT_ONCE)
    )
    compliance = jnp.where(values > _FLAT, 1 / jnp.maximum(values, _FLAT), 0)
    _, push = jax.jvp(functools.partial(slope, tilt=still), primals, tangents)
    tilt = -jnp.einsum("ia,a,ja,j->i", vectors, compliance, vectors, push, precision="highest")
    _, turn = jax.jvp(
        lambda tilt: rotation_of(jnp.insert(tilt, 0, 1, axis=-1)),
        (still,),
        (tilt.reshape(still.shape),),
    )
    return frames, jnp.matmul(turn, frames, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def lowest_log_risk(code: Code, errors: Array, weights: Array, frames: Array) -> Array:
    """Return `log_risk` in frames that minimise it."""
    return log_risk_in(code, errors, weights, frames)


@lowest_log_risk.defjvp
def _lowest_log_risk_jvp(code: Code, primals: Any, tangents: Any) -> tuple:
    """At a minimum the frames' own motion changes nothing, until the second derivative."""
    return jax.jvp(lambda *x: log_risk_in(code, x[0], x[1], primals[2]), primals[:2], tangents[:2])


def log_risk_in(code: Code, errors: Array, weights: Array, frames: Array) -> Array:
    """Return `log_risk` for hypotheses p·A in these frames."""
    rates = jnp.diagonal(in_frame(errors, frames), 0, -2, -1)
    return log_risk(code, weights, jnp.where(rates < 0, 0, rates))
