"""The literal design, against which jaxqec's speed is measured.

`vmap` over a `while_loop`: every cycle with an error updates the log-likelihood of the
whole grid and takes `jnp.argmax`. It shares no code with the package.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import binom

QUBITS, T_X, T_Z = 15, 3, 1
ECCENTRICITIES = (0.7, 0.2, 0.1)
ROW, COLUMN = np.triu_indices(3)


def paper_grid(points, rng):
    """Return the six entries of each grid point, and the frame that it would pick."""
    first = rng.uniform(size=points)
    second = rng.uniform(size=points) * (1 - first)
    spectrum = -np.sort(-np.stack([first, second, 1 - first - second], axis=1))[:, [0, 2, 1]]
    frames = Rotation.random(points, rng).as_matrix()
    matrices = np.einsum("nai,na,naj->ijn", frames, spectrum, frames)
    return matrices[ROW, COLUMN], frames


def one_trial(grid, frames, weight_law, any_error, key, truth):
    def cycle_with_an_error(state):
        key, log_weights, frame, cycles, errors, _ = state
        key, gap_key, weight_key, kind_key = jax.random.split(key, 4)
        weight = 1 + jax.random.categorical(weight_key, weight_law)
        shares = jnp.einsum("ai,ij,aj->a", frame, truth, frame)
        kinds = jax.random.categorical(kind_key, jnp.log(shares), shape=(QUBITS,))
        counts = (jax.nn.one_hot(kinds, 3) * (jnp.arange(QUBITS) < weight)[:, None]).sum(0)
        failed = (counts[0] + counts[1] > T_X) | (counts[2] + counts[1] > T_Z)
        # One product with a (6, points) grid: the fastest literal form that we found.
        factors = frame[:, ROW] * frame[:, COLUMN] * np.where(ROW == COLUMN, 1, 2)
        logs = jnp.log(jnp.maximum(factors @ grid, 1e-30))
        log_weights += counts[0] * logs[0] + counts[1] * logs[1] + counts[2] * logs[2]
        cycles += jax.random.geometric(gap_key, any_error)
        return key, log_weights, frames[jnp.argmax(log_weights)], cycles, errors + 1, failed

    start = (key, jnp.zeros(len(frames)), jnp.eye(3), 0, 0, False)
    end = jax.lax.while_loop(lambda state: ~state[-1], cycle_with_an_error, start)
    return end[3], end[4]


def measure(trials=256, points=30_000, p=1e-2, seed=0):
    """Return error cycles a second, without compiling, and the mean lifetime."""
    rng = np.random.default_rng(seed)
    grid, frames = map(jnp.asarray, paper_grid(points, rng))
    turns = Rotation.random(trials, rng).as_matrix()
    truths = jnp.asarray(np.einsum("nai,a,naj->nij", turns, ECCENTRICITIES, turns))
    weight_law = jnp.asarray(binom.logpmf(np.arange(1, QUBITS + 1), QUBITS, p))
    keys = jax.random.split(jax.random.key(seed), trials)

    def all_trials(grid, frames, keys, truths):
        trial = partial(one_trial, grid, frames, weight_law, 1 - (1 - p) ** QUBITS)
        return jax.vmap(trial)(keys, truths)

    compiled = jax.jit(all_trials).lower(grid, frames, keys, truths).compile()
    began = time.perf_counter()
    lifetimes, errors = jax.block_until_ready(compiled(grid, frames, keys, truths))
    return int(errors.sum()) / (time.perf_counter() - began), float(lifetimes.mean())


if __name__ == "__main__":
    print("{:,.0f} error cycles a second; mean lifetime {:.0f}".format(*measure()))
