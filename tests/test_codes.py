import functools
import itertools

import jax
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import jaxqec as jq
from jaxqec.codes._binary import kernel
from jaxqec.codes._distance import _by_meeting_in_the_middle
from jaxqec.codes._lookup import lookup_tables
from jaxqec.engine._qubits import QubitSampler
from jaxqec.geometry._rotations import PAULIS


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("steane-7", "[[7,1,3]]"),
        ("reed-muller-15", "[[15,1,7/3]]"),
        ("golay-23", "[[23,1,7]]"),
        ("bch-31", "[[31,6,7/5]]"),
        ("surface-7x3", "[[21,1,7/3]]"),
        ("Surface-2x5", "[[10,1,2/5]]"),
        ("surface-7x7", "[[49,1,7]]"),
    ],
)
def test_built_in_codes_have_their_parameters(name, parameters):
    code = jq.Code.parse(name)
    dependent = np.vstack([code.hx, code.hx[0] ^ code.hx[1]])
    assert str(code) == str(jq.Code.from_checks(sparse.csr_array(dependent), code.hz)) == parameters
    logical_x, logical_z = code.logicals
    np.testing.assert_array_equal(logical_x @ logical_z.T % 2, np.eye(code.k))
    assert not (logical_x @ code.hz.T % 2).any() and not (logical_z @ code.hx.T % 2).any()


@given(st.integers(0, 10**6))
def test_distances_and_tables_match_a_list_of_every_error(seed):
    rng = np.random.default_rng(seed)
    hz = rng.integers(0, 2, (7, 11))
    hx = rng.integers(0, 2, (2, len(kernel(hz)))) @ kernel(hz) % 2
    errors = np.array(list(itertools.product((0, 1), repeat=11)))
    stabilizers = {tuple(np.array(mix) @ hx % 2) for mix in itertools.product((0, 1), repeat=2)}
    silent = errors[~(errors @ hz.T % 2).any(1)]
    dx = min(error.sum() for error in silent if tuple(error) not in stabilizers)
    code = jq.Code.from_checks(hx, hz)
    assert code.dx == dx
    assert _by_meeting_in_the_middle(code.hz, code.logicals[1], 10**6) == (dx, True)

    table = lookup_tables(code)[0]
    syndromes = np.bitwise_xor.reduce(errors * table.syndromes, axis=1)
    lightest = np.full(len(table.corrections), 99)
    np.minimum.at(lightest, syndromes, errors.sum(1))
    np.testing.assert_array_equal(np.bitwise_count(table.corrections[:, 0]), lightest)


def test_pauli_strings():
    assert str(jq.Code.from_paulis(["+XXXX", "zz__", "IIZZ"])) == "[[4,1,2]]"


BIG = jq.Code.parse("surface-25x25")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Code(15, 1, 15, 3), "Singleton"),
        (lambda: jq.Code(15, 0, 3, 3), "k must be at least 1"),
        (lambda: jq.Code(15.5, 1, 3, 3), "whole number"),
        (lambda: jq.Code.parse("fifteen"), "n,k,dx/dz"),
        (lambda: jq.Code.parse("surface-999x999"), "limited"),
        (lambda: jq.Code.from_checks([[1, 1, 0]], [[0, 1, 1]]), "do not commute"),
        (lambda: jq.Code.from_checks([[1, 1, 0]], [[1, 1]]), "same width"),
        (lambda: jq.Code.from_checks([[1, 1]], [[1, 1]]), "no logical qubit"),
        (lambda: jq.Code.from_checks([[1, 0.5]], [[1, 1]]), "column 2"),
        (lambda: jq.Code.from_paulis(["XZZXI", "IXZZX"]), "not a CSS code"),
        (lambda: jq.Code.from_paulis(["XXXX", "ZZZZ"], distances=(2, 1)), "it is 2"),
        (lambda: jq.Code.from_checks(BIG.hx, BIG.hz), "--distances"),
        (lambda: lookup_tables(jq.Code.parse("surface-7x7")), "limited"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_costly_distances_can_be_given():
    assert str(jq.Code.from_checks(BIG.hx, BIG.hz, distances=(25, 25))) == "[[625,1,25]]"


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
    sampler, shares = QubitSampler(code, "lookup"), jq.pauli_shares(channel.matrix, frame)
    law = sampler.law(np.full(code.n, channel.p))
    words = jax.random.bits(jax.random.key(0), (cycles,))
    draw = jax.jit(jax.vmap(lambda word, key: sampler.draw(law, shares, word, key)))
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
