import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxqec as jq
from jaxqec.codes._binary import kernel
from jaxqec.codes._distance import _by_meeting_in_the_middle
from jaxqec.decoders._tables import lookup_tables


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
