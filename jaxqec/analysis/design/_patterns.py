"""On which qubits to put the commonest error on Z, and not on X, for a real decoder.

The bound is linear in each qubit's two weights, and a tilt moves those along a concave curve. So
its minima have no tilts, and a plain descent stops at the nearest of very many. Here the weights
start on a convex curve, with one minimum, which is bent into the concave one as Adam descends.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqec._draws import as_key, seed_words, subkey, uniforms
from jaxqec._support.machine import side_by_side
from jaxqec._support.precision import own_settings
from jaxqec._xla import kept_jit
from jaxqec.analysis.exact import (
    Listed,
    Logicals,
    Walks,
    code_halves,
    log_bound,
    log_bounds,
    log_weights,
    logical_errors,
    most_listed,
    waiting_weight,
)
from jaxqec.circuits import Memory
from jaxqec.codes import Code, distinct_rows, light_logicals
from jaxqec.geometry import lapack_eigenframe, nearest_permutation

STEPS = 200
_LEARNING_RATE = 0.2
# Powers of the mean that mixes a qubit's two choices: below 1 is convex, and 2 a real tilt.
_FIRST_POWERS, _LAST_POWER = (0.2, 0.6, 0.8), 1.3
_MOST_STARTS, _FEWEST_STARTS = 32, 4
_WORK = 2e6  # Terms in one step, over all starts.
_FEWEST_COLUMNS = 4
_FLOOR = 1e-4  # Of a qubit's p. A rate of zero would hide every logical error through it.
_RELISTINGS = 3
_ON_X = np.array([2, 0, 1])


def annealed(loss: Callable[[Array, Array, Array], Array], start: Array, steps: int) -> Array:
    """Descend `loss(logits, power, key)` as the power rises. The last axis is for the starts."""
    import optax  # Slow to import.

    optimiser = optax.adam(_LEARNING_RATE)

    def step(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (logits, state), (index, power) = carry, inputs
        gradient = jax.grad(loss)(logits, power, subkey(as_key(seed_words(0)), index))
        change, state = optimiser.update(gradient, state)
        return (jnp.clip(logits + change, -4, 4), state), None

    # From the convex curve all starts find one pattern, so some begin nearer to the straight one.
    firsts = jnp.asarray(np.resize(_FIRST_POWERS, (1, 1, start.shape[-1])), start.dtype)
    schedule = (
        jnp.arange(steps),
        jnp.linspace(firsts, jnp.full_like(firsts, _LAST_POWER), steps),
    )
    return jax.lax.scan(step, (start, optimiser.init(start)), schedule)[0][0]


def some_columns(each: Walks | Listed, key: Array, sampled: int) -> Walks | Listed:
    """Return a graph with so many of its columns, at random, if it has more."""
    if isinstance(each, Listed) or len(each.columns) <= sampled:
        return each
    chosen = (uniforms(key, (sampled,)) * len(each.columns)).astype(jnp.int32)
    return each._replace(columns=each.columns[chosen])


def effort(logicals: Sequence[Walks | Listed], starts: int = 0) -> tuple[int, int]:
    """Return the starts, if not given, and the columns for a step, that the sums' size allows."""
    work = max(sum(each.work for each in logicals), 1)
    columns = max((len(getattr(each, "columns", [0])) for each in logicals), default=1)
    starts = starts or int(np.clip(_WORK // work // 2 * 2, _FEWEST_STARTS, _MOST_STARTS))
    return starts, max(int(columns * min(_WORK / work / starts, 1)), _FEWEST_COLUMNS)


@kept_jit("sampled")
def _descend(
    logicals: Logicals, choices: Array, waiting: Array, start: Array, sampled: int
) -> Array:
    """Return logits of swapping, shape (n, starts), for log-weights of shape (2, n, starts)."""

    def loss(logits: Array, power: Array, key: Array) -> Array:
        swapped, powers = jax.nn.sigmoid(logits)[None], jnp.exp(power * choices)
        weights = jnp.log((1 - swapped) * powers + swapped * powers[::-1]) / power
        some = tuple(some_columns(x, key, sampled) for x in logicals)
        return log_bound(some, weights, waiting).sum()

    return annealed(loss, start, STEPS)


def ranked_frames(matrices: np.ndarray, ranks: np.ndarray, cliffords: bool) -> np.ndarray:
    """Return frames in which X, Y and Z get the errors of these ranks, where 0 is the rarest."""
    shares = np.diagonal(matrices, 0, -2, -1)
    is_aligned = np.abs(matrices - shares[..., None] * np.eye(3)).max((-2, -1)) < 1e-12
    permuted = nearest_permutation(shares, np.take_along_axis(np.sort(shares), ranks, -1))
    eigen = nearest_permutation(1.0 * _ON_X, ranks) @ lapack_eigenframe(matrices)
    return np.where((cliffords | is_aligned)[..., None, None], permuted, eigen)


def pattern_ranks(swapped: np.ndarray) -> np.ndarray:
    """Return those with the rarest error on Y, and the commonest on X, or on Z where `swapped`."""
    return np.where(swapped[..., None], _ON_X[::-1], _ON_X)


def pattern_weights(choices: np.ndarray, swapped: np.ndarray) -> np.ndarray:
    """Return log-weights, shape (2, n, patterns), for patterns of shape (patterns, n)."""
    return np.where(swapped.T, choices[::-1, :, None], choices[:, :, None])


def floored_log_weights(rates: np.ndarray) -> np.ndarray:
    """Return the log-weights that the search uses, for rates of shape (..., n, 3)."""
    return log_weights(
        rates + _FLOOR * np.maximum(rates.sum(-1, keepdims=True), 1e-3 * rates.max())
    )


def search_patterns(
    code: Code, rates: np.ndarray, waiting: float, seed: int | Sequence[int], starts: int = 0
) -> tuple[np.ndarray, Logicals]:
    """Return distinct patterns, a row each, and the logical errors that they were fitted to.

    `rates` have each qubit's commonest error on X and its rarest on Y. A given number of `starts`
    runs on one core; by default all the cores share as many as the code's size allows.
    """
    logicals, choices = logical_errors(code), floored_log_weights(rates)
    parts, rng = 1 if starts else 2, np.random.default_rng(seed)
    starts, sampled = effort(logicals, starts)
    # Near threshold the sum is ruled by long walks that overlap. Some starts discount those.
    discounted = choices[..., None] - np.linspace(0, 1, starts)[None, None]

    def descend(part: int, logits: np.ndarray) -> np.ndarray:
        with own_settings(double=True):
            own = np.s_[..., part::parts]
            return np.asarray(_descend(logicals, discounted[own], waiting, logits[own], sampled))

    found = []
    for _ in range(_RELISTINGS if any(isinstance(each, Listed) for each in logicals) else 1):
        logits = rng.normal(size=(code.n, starts))
        ends = side_by_side([functools.partial(descend, x, logits) for x in range(parts)])
        found.append(np.hstack(ends).T > 0)
        weights = pattern_weights(choices, found[-1])
        logicals = tuple(
            relisted(each, half, part, rng)
            for each, half, part in zip(logicals, code_halves(code), weights, strict=True)
        )
    return distinct_rows(np.concatenate(found)), logicals


def best_pattern(on_x: Memory, seed: Sequence[int], rival: np.ndarray) -> np.ndarray:
    """Return the pattern with the lowest bound, of a short search's and the `rival`."""
    # Rounded, so that the last bits of a belief cannot decide between mirror images.
    rates = on_x.rates.astype(np.float32).astype(np.float64)
    waiting = float(waiting_weight(float(np.float32(on_x.readout_error)), on_x.rounds))
    found, logicals = search_patterns(on_x.code, rates, waiting, seed, len(_FIRST_POWERS))
    patterns = np.vstack([rival, found])
    weights = pattern_weights(floored_log_weights(rates), patterns)
    return patterns[np.argmin(log_bounds(logicals, weights, waiting).round(6))]


def relisted(
    listed: Walks | Listed, half: tuple, weights: np.ndarray, rng: np.random.Generator
) -> Walks | Listed:
    """A pattern can exploit the gaps in a list, so add the errors that are likely under it."""
    if isinstance(listed, Walks):
        return listed
    costs = 0.05 - weights.T[:: max(weights.shape[1] // 8, 1)]
    likely = light_logicals(
        half[0], half[1], costs, most_listed(len(weights)) // 32, int(rng.integers(2**32))
    )
    errors = distinct_rows(np.concatenate([listed.errors, likely]))
    # Keep the list's length, so that the descent is compiled once. An error stays if it is likely
    # under one of these patterns, or light enough to be so under others.
    importance = np.minimum((errors @ costs.T).min(1), errors.sum(1) * costs.mean() / 1.5)
    return Listed(errors[np.argsort(importance, kind="stable")[: len(listed.errors)]])
