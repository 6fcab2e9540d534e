"""Cycle-by-cycle NumPy simulations that draw every qubit. They share no code with jaxqec."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation


def assert_same_mean(value, se, sample):
    """Compare an estimate with the mean of independent samples, to four standard errors."""
    tolerance = 4 * np.hypot(se, np.std(sample) / np.sqrt(len(sample)))
    assert tolerance < 0.12 * np.mean(sample), "too few trials to tell"
    assert abs(value - np.mean(sample)) < tolerance


def haar(rng, *shape):
    return Rotation.random(int(np.prod(shape)), rng).as_matrix().reshape(*shape, 3, 3)


def channels(rotations, eccentricities):
    return np.einsum("...ai,...a,...aj->...ij", rotations, eccentricities, rotations)


def paper_prior(rng, *shape):
    """Return random channels, and the frame that the paper's policy gives each."""
    first = rng.uniform(size=shape)
    second = rng.uniform(size=shape) * (1 - first)
    spectrum = -np.sort(-np.stack([first, second, 1 - first - second], -1))[..., [0, 2, 1]]
    frames = haar(rng, *shape)
    return channels(frames, spectrum), frames


def shares(matrices, frames):
    return np.einsum("...ai,...ij,...aj->...a", frames, matrices, frames)


def draw_qubits(rng, rates, n):
    """Return whether each qubit has an X, a Y or a Z error, shape (trials, n, 3)."""
    edges = np.cumsum(rates, axis=-1).reshape(len(rates), -1, 3)
    kind = (rng.uniform(size=(len(rates), n, 1)) >= edges).sum(-1)
    return kind[..., None] == np.arange(3)


def syndromes(code, rates, rng):
    x, y, z = np.moveaxis(draw_qubits(rng, rates, code.n).astype(np.uint8), -1, 0)
    return np.hstack([(z + y) @ code.hx.T, (x + y) @ code.hz.T]) % 2


def shuffled(code, rng):
    """Return the code with its qubits and checks in a random order, and the qubits' old places."""
    order = rng.permutation(code.n)
    return code.from_checks(*(rng.permutation(h)[:, order] for h in (code.hx, code.hz))), order


def memory_shots(code, rates, readout_error, rounds, shots, rng):
    """Return a memory experiment's detectors and logical flips."""
    x = z = np.zeros((shots, code.n), np.uint8)
    results = [np.zeros((shots, len(code.hx) + len(code.hz)), np.uint8)]
    for noisy in [True] * rounds + [False]:
        errors = draw_qubits(rng, noisy * np.tile(rates, (shots, 1, 1)), code.n)
        x, z = x ^ errors[..., :2].any(-1), z ^ errors[..., 1:].any(-1)
        flips = rng.uniform(size=results[0].shape) < noisy * readout_error
        results.append(np.hstack([z @ code.hx.T, x @ code.hz.T]) % 2 ^ flips)
    detectors = np.hstack([a ^ b for a, b in itertools.pairwise(results)])
    return detectors, np.hstack([z @ code.logicals[0].T, x @ code.logicals[1].T]) % 2


def counting_fails(code, weights):
    x, y, z = weights.T
    return (x + y > (code.dx - 1) // 2) | (z + y > (code.dz - 1) // 2)


def _lifetimes(trials, cycle):
    lifetimes, alive = np.zeros(trials), np.arange(trials)
    while len(alive):
        lifetimes[alive] += 1
        alive = alive[~cycle(alive)]
    return lifetimes


def oriented(code, p, eccentricities, points, trials, rng, drift=0.0):
    """Return lifetimes, error cycles and Frobenius errors; with no points, of a static code."""
    truth = channels(haar(rng, trials), np.array(eccentricities))
    grid, grid_frames = paper_prior(rng, trials, max(points, 1))
    log_weights, error_cycles = np.zeros(grid.shape[:2]), np.zeros(trials)
    frames = np.tile(np.eye(3), (trials, 1, 1))
    estimates = frames / 3

    def cycle(alive):
        if drift:
            turns = Rotation.from_rotvec(rng.normal(0, drift**0.5, (len(alive), 3))).as_matrix()
            truth[alive] = turns @ truth[alive] @ turns.mT
        weights = draw_qubits(rng, p * shares(truth[alive], frames[alive]), code.n).sum(1)
        failed = counting_fails(code, weights)
        error_cycles[alive] += weights.any(1)
        if points:
            learning = weights.any(1) & ~failed
            which = alive[learning]
            predicted = shares(grid[which], frames[which, None])
            log_weights[which] += (weights[learning, None] * np.log(predicted)).sum(-1)
            best = log_weights[which].argmax(1)
            frames[which], estimates[which] = grid_frames[which, best], grid[which, best]
        return failed

    lifetimes = _lifetimes(trials, cycle)
    return lifetimes, error_cycles, np.linalg.norm(estimates - truth, axis=(1, 2))


def dephasing(code, p, cells, trials, rng, drift=0.0, tilt=0.0):
    """Return lifetimes and error cycles. The drift's standard deviation must span a cell."""
    truth, estimate = rng.uniform(0, np.pi, trials), np.zeros(trials, int)
    belief, error_cycles = np.ones((trials, cells)), np.zeros(trials)
    centres = np.arange(cells) * np.pi / cells
    within = centres[:, None] + (np.arange(16) - 7.5) / 16 * np.pi / cells - tilt
    x, z = np.mgrid[: code.dx, : code.dz][..., None, None]
    likelihoods = (np.cos(within) ** (2 * x) * np.sin(within) ** (2 * z)).mean(-1)
    apart = centres[:, None, None] - centres[:, None] + np.pi * np.arange(-3, 4)
    kernel = np.exp(-(apart**2) / (2 * drift)).sum(-1) if drift else None

    def cycle(alive):
        if drift:
            truth[alive] += rng.normal(0, drift**0.5, len(alive))
            belief[alive] = belief[alive] @ kernel
        estimate[alive] = belief[alive].argmax(1)
        leak = np.sin(truth[alive] - centres[estimate[alive]] - tilt) ** 2
        weights = draw_qubits(rng, p * np.stack([1 - leak, 0 * leak, leak], 1), code.n).sum(1)
        failed = counting_fails(code, weights)
        error_cycles[alive] += weights.any(1)
        which, (x, _, z) = alive[~failed], weights[~failed].T
        offsets = (np.arange(cells) - estimate[which, None]) % cells
        belief[which] *= likelihoods[x[:, None], z[:, None], offsets]
        belief[which] /= belief[which].sum(1, keepdims=True)
        return failed

    return _lifetimes(trials, cycle), error_cycles
