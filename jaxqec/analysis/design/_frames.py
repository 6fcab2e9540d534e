"""The frames that minimise p_fail, by gradient descent from several starts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._support import checks
from jaxqec._support.precision import ArrayLike, as_floats, follows_inputs, is_traced
from jaxqec._xla import kept_jit
from jaxqec.codes import Code
from jaxqec.decoders import failure
from jaxqec.geometry import (
    PERMUTATIONS,
    lapack_eigenframe,
    nearest_permutation,
    quaternion_tensor,
    unitary,
)
from jaxqec.noise import Channel, checked

_STEPS = 500
_FIRST_STEP, _LAST_STEP = 0.1, 1e-5


class Design(NamedTuple):
    """The best frames for a code and its noise.

    Attributes:
        frames: Rotations whose rows are the code's axes, shape (3, 3) or (n, 3, 3).
        unitaries: The 2×2 unitary to apply for each frame.
        p_fail: The failure probability in those frames, by the counting rule.
        p_fail_unrotated: The same in the identity frame.
    """

    frames: Array
    unitaries: Array
    p_fail: Array
    p_fail_unrotated: Array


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


def _log_risk(code: Code, weights: Array, rates: Array) -> Array:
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
def best_frames(
    code: Code, errors: Array, weights: Array, shared: bool = False, starts: int = 8
) -> Array:
    """Return the best frames for hypotheses p·A along the first axis, without a gradient."""
    import optax  # Slow to import, and most runs need it once.

    errors, weights = jax.lax.stop_gradient((errors, weights))
    pooled = jnp.tensordot(weights, errors, 1, precision="highest")
    anchor = lapack_eigenframe(pooled.sum(0) if shared and pooled.ndim == 3 else pooled)
    anchored = in_frame(errors, anchor)
    optimiser = optax.adam(
        optax.exponential_decay(_FIRST_STEP, _STEPS, _LAST_STEP / _FIRST_STEP), b1=0.8, b2=0.9
    )

    def loss(turn: Array) -> Array:
        return _log_risk(code, weights, turned_rates(anchored, turn))

    def descend(turn: Array) -> tuple[Array, Array]:
        def step(_: int, carry: tuple) -> tuple:
            turn, state, best, lowest = carry
            value, gradient = jax.value_and_grad(loss)(turn)
            best, lowest = jnp.where(value < lowest, turn, best), jnp.fmin(value, lowest)
            change, state = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), state)
            return turn + change.astype(turn.dtype), state, best, lowest

        start = (turn, optimiser.init(turn), turn, jnp.array(jnp.inf, turn.dtype))
        return jax.lax.fori_loop(0, _STEPS, step, start)[2:]

    turns = jnp.asarray(_starting_turns(starts, anchor.shape[:-2]), anchor.dtype)
    turns, losses = jax.vmap(descend)(turns)
    # Among starts that tie to rounding, take the earliest: it is the plainest frame.
    slack = 100 * jnp.finfo(losses.dtype).eps * (1 + jnp.abs(jnp.nan_to_num(losses.min())))
    best = rotation_of(turns[jnp.argmax(losses <= losses.min() + slack)])
    return jnp.matmul(best, anchor, precision="highest")


@kept_jit("code", "shared", "starts")
def _best_permutations(
    code: Code, errors: Array, weights: Array, shared: bool, starts: int
) -> Array:
    """Try each permutation on all qubits; and for unlike ones, round their best frames too."""
    rates = jax.lax.stop_gradient(jnp.diagonal(errors, 0, -2, -1))
    options = jnp.asarray(PERMUTATIONS, rates.dtype)
    if rates.ndim == 3 and not shared:
        diagonal = rates[..., None] * jnp.eye(3, dtype=rates.dtype)[None, None]
        turned = in_frame(diagonal, best_frames(code, diagonal, weights, shared, starts))
        means = (
            jnp.tensordot(weights, x, 1, precision="highest")
            for x in (rates, jnp.diagonal(turned, 0, -2, -1))
        )
        options = jnp.broadcast_to(options[:, None], (6, code.n, 3, 3))
        options = jnp.concatenate([options, nearest_permutation(*means)[None]])

    def risk(frames: Array) -> Array:
        return _log_risk(code, weights, jnp.diagonal(in_frame(errors, frames), 0, -2, -1))

    return options[jnp.argmin(jax.vmap(risk)(options))]


def in_frame(errors: Array, frames: Array) -> Array:
    errors, frames = jnp.broadcast_arrays(errors, frames)
    return jnp.einsum("...ai,...ij,...bj->...ab", frames, errors, frames, precision="highest")


@kept_jit("code")
def _assess(code: Code, errors: Array, weights: Array, frames: Array) -> Design:
    rates = jnp.diagonal(jnp.stack([in_frame(errors, frames), errors]), 0, -2, -1)
    risk = jax.vmap(functools.partial(_log_risk, code, weights))
    return Design(frames, unitary(frames), *jnp.exp(risk(jnp.where(rates < 0, 0, rates))))


@follows_inputs
def design_frames(
    code: Code,
    channel: Channel,
    *,
    weights: ArrayLike | None = None,
    shared: bool = False,
    starts: int = 8,
    cliffords: bool = False,
) -> Design:
    """Return the frames that minimise `p_fail` by the counting rule, found with Optax.

    The gradient of the result's `p_fail` holds the frames fixed, which at a minimum is exact.

    Args:
        code: The code.
        channel: One channel, or one per qubit. With `weights`, a further first axis runs
            over hypotheses.
        weights: The hypotheses' weights. The weighted mean of `p_fail` is minimised.
        shared: Whether unlike qubits must all use one frame.
        starts: The number of starting frames. The first is the eigenframe.
        cliffords: Whether to keep to the six frames that permute the axes.
    """
    starts = checks.whole_number("starts", starts, 1, 1024)
    p, matrix = map(as_floats, checked(channel))
    p, matrix = (part.astype(jnp.result_type(p, matrix)) for part in (p, matrix))
    if weights is None:
        p, matrix, weights = p[None], matrix[None], jnp.ones(1, p.dtype)
    masses = as_floats(weights).astype(p.dtype)
    if masses.ndim != 1 or p.shape not in (masses.shape, (*masses.shape, code.n)):
        raise ValueError(
            f"expected one channel, or one for each of the {code.n} qubits of {code}, for each "
            f"of {masses.size} hypotheses; but the channels have shape {p.shape}"
        )
    if not is_traced(masses) and not ((masses >= 0).all() and 0 < masses.sum() < np.inf):
        raise ValueError("weights must be finite and not negative, and some must be positive")
    errors, masses = p[..., None, None] * matrix, masses / masses.sum()
    search = _best_permutations if cliffords else best_frames
    return _assess(code, errors, masses, search(code, errors, masses, shared, starts))
