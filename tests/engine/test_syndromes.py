import functools

import jax
import numpy as np
import plain
import pytest
from scipy import stats

import jaxqec as jq
from jaxqec.decoders import find_decoder
from jaxqec.geometry._rotations import PAULIS
from jaxqec.trial import QubitSampler


def state_vector_syndromes(code, channel, lift):
    """Return each syndrome's probability under the true channel, with rotated stabilizers."""

    def operator(row, pauli):
        return functools.reduce(
            np.kron, [lift @ pauli @ lift.conj().T if x else np.eye(2) for x in row]
        )

    checks = [operator(row, PAULIS[0]) for row in code.hx] + [
        operator(row, PAULIS[2]) for row in code.hz
    ]
    state = np.random.default_rng(0).normal(size=2**code.n) + 0j
    for check in checks:
        state = state + check @ state
    density = np.outer(state, state.conj()) / np.vdot(state, state)
    values, axes = np.linalg.eigh(channel.matrix)
    for qubit in range(code.n):
        flips = [
            np.kron(
                np.kron(np.eye(2**qubit), np.tensordot(axis, PAULIS, 1)),
                np.eye(2 ** (code.n - qubit - 1)),
            )
            for axis in axes.T
        ]
        errors = sum(
            value * flip @ density @ flip for value, flip in zip(values, flips, strict=True)
        )
        density = (1 - channel.p) * density + channel.p * errors
    branches = [density]
    for check in checks:
        branches = [(branch + sign * check @ branch) / 2 for branch in branches for sign in (1, -1)]
    return np.array([np.trace(branch).real for branch in branches])


def engine_syndromes(code, channel, frame, cycles):
    """Return the counts of each syndrome among cycles with an error, from the engine's sampler."""
    decoder, shares = find_decoder("lookup", "trials"), jq.pauli_shares(channel.matrix, frame)
    sampler = QubitSampler(code, decoder, decoder.tables(code), True).at(channel.p)
    words = jax.random.bits(jax.random.key(0), (cycles,))
    draw = jax.jit(jax.vmap(lambda *x: sampler.judge(sampler.flips(*sampler.hits(*x), shares))))
    seen, failed = map(np.asarray, draw(words, jax.random.split(jax.random.key(1), cycles)))
    x, y, z = np.moveaxis(seen.astype(int), -1, 0)
    bits = np.hstack([(z + y) @ code.hx.T, (x + y) @ code.hz.T]) % 2
    return np.bincount(bits @ 2 ** np.arange(bits.shape[1])[::-1]), failed


def test_the_engine_s_syndromes_are_those_of_the_state_vector():
    """This also fixes the sign and the half angle of `unitary`, as the alternatives fail."""
    code, rng = jq.Code.parse("steane-7"), np.random.default_rng(1)
    channel = jq.Channel.from_eccentricities(0.02, (0.85, 0.1, 0.05), rotation=plain.haar(rng))
    frame = plain.haar(rng)
    counts, failed = engine_syndromes(code, channel, frame, 200_000)

    def agreement(lift):
        expected = state_vector_syndromes(code, channel, lift)[1:]
        return stats.chisquare(counts[1:], expected / expected.sum() * counts[1:].sum()).pvalue

    lift = jq.unitary(frame)
    assert agreement(lift) > 1e-3
    assert max(agreement(lift.conj().T), agreement(lift @ lift), agreement(lift.conj())) < 1e-12
    exact = jq.analysis.p_fail(code, channel.rates(frame), decoder="lookup") / (1 - 0.98**7)
    assert failed.mean() == pytest.approx(exact, abs=4 * stats.sem(failed))
