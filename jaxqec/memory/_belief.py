"""Every qubit's channel and every check's readout error, from a memory experiment's events.

A qubit's three rates are linear in its pA, whose six coordinates are p and the five of
`geometry`. Each error's window measures that error's rate, given the belief about the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxqec.geometry import BASIS
from jaxqec.learning.belief import Likelihood, detector_attenuations, pattern_scores
from jaxqec.memory._population import Evidence, Population, absorb_evidence, start_population
from jaxqec.memory._round_windows import RoundWindows

_MATRICES = np.concatenate([np.eye(3)[None] / 3, BASIS])
_FIRST_GUESS = 3e-3
# Of the rate, and of the other coordinates: without a calibration, and with one.
_FIRST_SPREADS = {False: (0.5, 0.35), True: (0.3, 0.1)}
_RATES = (1e-12, 0.45)
_STEADYING_EVENTS = 20.0
_CHECKED_EVENTS = 1000.0  # Of one detector, over which it is compared with the belief.
# The attenuations of X, Y and Z, from those of the flips X + Y, X + Z and Z + Y.
_FLIPS = np.array([[1.0, 1, 0], [1, 0, 1], [0, 1, 1]])
_FROM_FLIPS = np.linalg.inv(_FLIPS)


class MemoryLikelihood(NamedTuple):
    """`RoundWindows` as arrays for JAX."""

    windows: Likelihood
    patterns: Array
    own: Array
    twins: Array
    errors: Array
    present: Array

    @classmethod
    def of(cls, layout: RoundWindows) -> "MemoryLikelihood":
        """Call this with float64 switched on."""
        arrays = jax.device_put([getattr(layout, name) for name in cls._fields[1:]])
        return cls(Likelihood.of(layout.windows, np.empty(0, int)), *arrays)


class MemoryBelief(NamedTuple):
    """The last three have an entry for each kind of round, and each detector in its two layers."""

    qubits: Population
    readouts: Population
    fired: Array  # Lately.
    expected: Array
    rounds: Array


def start_belief(
    layout: RoundWindows, errors: np.ndarray | None, readout_errors: np.ndarray | None
) -> MemoryBelief:
    """Return the prior, from a calibration's pA for each qubit and Q for each check, or none."""
    n, width = len(layout.own), len(layout.patterns) - 3 * len(layout.own)
    qubits = np.tile(np.eye(6)[0] * _FIRST_GUESS, (n, 1))
    if errors is not None:
        qubits = np.c_[np.linalg.trace(errors), np.einsum("qij,kij->qk", errors, BASIS)]
    rate = qubits[:, 0].mean()
    readouts = np.full(width, rate / 2) if readout_errors is None else readout_errors
    # No calibration can vouch that something never fails.
    qubits[:, 0] = np.maximum(qubits[:, 0], rate / 10)
    readouts = np.maximum(readouts, max(readouts.mean(), rate / 100) / 10)
    seen: Any = np.zeros((len(layout.present), 2 * width))
    return MemoryBelief(
        start_population(qubits, np.repeat(_FIRST_SPREADS[errors is not None], (1, 5))),
        start_population(
            readouts[:, None], np.array([_FIRST_SPREADS[readout_errors is not None][0]])
        ),
        *[seen] * 3,
    )


def error_matrices(coordinates: Any) -> np.ndarray:
    """Return pA, shape (..., 3, 3), from coordinates of shape (..., 6)."""
    return np.tensordot(coordinates, _MATRICES, 1)


def _slopes(frames: Array) -> Array:
    """Return each qubit's three rates by its six coordinates."""
    squares = frames[..., None, :, None] * frames[..., None, None, :]
    return jnp.sum(squares * _MATRICES[None, None], (-2, -1))


def _positive(mean: Array, variance: Array) -> Array:
    """Return the mean of a normal distribution's positive part."""
    width = jnp.sqrt(variance)
    z = jnp.maximum(mean / width, -8)
    lift = np.sqrt(2 / np.pi) * jnp.exp(-(z**2) / 2) / erfc(-z / np.sqrt(2))
    return width * (z + lift)


def _moments(belief: MemoryBelief, slopes: Array) -> tuple[Array, Array]:
    """Return the mean and variance of each error's rate."""
    qubits, readouts = belief.qubits, belief.readouts
    mean = jnp.append(jnp.sum(slopes * qubits.mean[:, None], -1), readouts.mean)
    variance = jnp.append(jnp.sum(slopes @ qubits.covariance * slopes, -1), readouts.covariance)
    return _positive(mean, variance), variance


def _bounded(rates: Array, n: int) -> tuple[Array, Array]:
    """Return the qubits' rates and the checks', within what a decoder can take."""
    rates = jnp.clip(rates, *_RATES)
    qubits = rates[: 3 * n].reshape(n, 3)
    return qubits / jnp.maximum(qubits.sum(1, keepdims=True) / _RATES[1], 1), rates[3 * n :]


def expected_rates(belief: MemoryBelief, frames: Array) -> tuple[Array, Array]:
    """Return each qubit's (p_x, p_y, p_z) in its frame, and each check's readout error."""
    return _bounded(_moments(belief, _slopes(frames))[0], len(frames))


def _attenuations(likelihood: MemoryLikelihood, rates: Array, readouts: Array) -> Array:
    """Return those of the mechanisms, for each kind of round. A Pauli channel's are exact."""
    qubits = -jnp.log1p(-2 * rates @ _FLIPS.T) @ _FROM_FLIPS.T
    return (
        likelihood.present * jnp.append(qubits, -jnp.log1p(-2 * readouts))[None, likelihood.errors]
    )


def update_belief(
    likelihood: MemoryLikelihood, belief: MemoryBelief, counts: Array, frames: Array
) -> MemoryBelief:
    """Take in the subset counts, (kinds, subsets), of shots in these frames."""
    with jax.default_matmul_precision("highest"):
        return _update(likelihood, belief, counts, frames)


def _update(
    likelihood: MemoryLikelihood, belief: MemoryBelief, counts: Array, frames: Array
) -> MemoryBelief:
    n, slopes, detectors = len(frames), _slopes(frames), belief.fired.shape[1]
    each_kind, fired = counts[:, :1], counts[:, 2 : 2 + detectors]
    rounds = each_kind.sum()

    def at_detectors(rates: tuple[Array, Array]) -> Array:
        attenuations = _attenuations(likelihood, *rates).T
        return detector_attenuations(likelihood.windows, attenuations, detectors).T

    # The likelihood is expanded about the belief, scaled to the events in case it is far off.
    means, variances = _moments(belief, slopes)
    seen = -rounds * detectors * jnp.log1p(-2 * jnp.minimum(fired.mean(1).sum() / rounds, 0.49))
    foreseen = jnp.sum(each_kind * at_detectors(_bounded(means, n)))
    scale = (seen + 4 * _STEADYING_EVENTS) / (foreseen + 4 * _STEADYING_EVENTS)
    rates, readouts = _bounded(scale * means, n)

    scores, information = pattern_scores(
        likelihood.windows,
        _attenuations(likelihood, rates, readouts).T,
        counts.T,
        likelihood.patterns,
    )
    information = information.sum(1) + 1e-6
    misses = scores.sum(1) / information
    window, twin = likelihood.twins.T
    doubts = jax.ops.segment_sum(scale**2 * variances[twin], window, len(misses))
    of_qubits = _qubit_evidence(
        likelihood.own,
        slopes,
        rates,
        rounds,
        *(x[: 3 * n].reshape(n, 3) for x in (misses, 1 / information, doubts)),
    )
    slope, weight = 1 / (1 - 2 * readouts), 1 / (1 / information + doubts)[3 * n :]
    measured = slope * readouts + misses[3 * n :]
    of_readouts = Evidence((weight * slope**2)[:, None, None], (weight * slope * measured)[:, None])

    p, q = rates.sum(1).mean(), readouts.mean()
    belief = belief._replace(
        qubits=absorb_evidence(belief.qubits, of_qubits, rounds * p, jnp.maximum(p, q / 100)),
        readouts=absorb_evidence(belief.readouts, of_readouts, rounds * q, jnp.maximum(q, p / 10)),
    )
    expected = each_kind * -jnp.expm1(-at_detectors(expected_rates(belief, frames))) / 2
    kept = jnp.exp(-fired.mean(1).sum() / _CHECKED_EVENTS)
    return belief._replace(
        fired=kept * belief.fired + fired,
        expected=kept * belief.expected + expected,
        rounds=kept * belief.rounds + each_kind,
    )


def _qubit_evidence(
    own: Array,
    slopes: Array,
    rates: Array,
    rounds: Array,
    misses: Array,
    noise: Array,
    doubts: Array,
) -> Evidence:
    """Turn each window's miss, its variance and that from its twins into a qubit's evidence."""
    by_rates = own @ (_FROM_FLIPS[None] / (1 - 2 * rates @ _FLIPS.T)[:, None]) @ _FLIPS[None]
    measured = misses + jnp.sum(by_rates * rates[:, None], -1)
    # A Y error may count in all three windows.
    shared = (own * rates[:, None] / rounds) @ own.mT
    counted = jnp.diagonal(shared, 0, 1, 2)
    apart = jnp.maximum(noise - counted, counted / 100) + doubts
    design = by_rates @ slopes
    weighted = jnp.linalg.solve(shared + jnp.eye(3)[None] * apart[:, None], design).mT
    return Evidence(weighted @ design, jnp.sum(weighted * measured[:, None], -1))
