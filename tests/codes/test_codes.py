import itertools

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxqec as jq
from jaxqec.codes import chequerboard, layout, light_logicals, with_searched_distances
from jaxqec.codes._binary import kernel
from jaxqec.codes._distance import _by_meeting_in_the_middle, lightest_logical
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
        ("toric-4", "[[32,2,4]]"),
        ("bb-72", "[[72,12,6]]"),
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


BIG = jq.Code.parse("bb-144")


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
    assert str(jq.Code.from_checks(BIG.hx, BIG.hz, distances=(12, 12))) == "[[144,12,12]]"


@pytest.mark.slow
def test_a_search_finds_the_bicycle_codes_lightest_logicals():
    assert str(with_searched_distances(BIG.hx, BIG.hz)) == "[[144,12,12]]"
    code = jq.Code.parse("[[72,12,6]]")
    found = light_logicals(code.hz, code.logicals[1], count=200)
    assert not (found @ code.hz.T % 2).any() and (found @ code.logicals[1].T % 2).any(1).all()
    # The torus's 36 shifts carry a lightest logical to others, so a full list is closed under them.
    lightest = {tuple(row) for row in found[found.sum(1) == 6]}
    assert lightest == {
        tuple(np.roll(np.reshape(x, (2, 6, 6)), (1, 2), (1, 2)).ravel()) for x in lightest
    }


@pytest.mark.parametrize("name", ["surface-25x19", "toric-21"])
def test_a_graph_s_distances_are_exact_at_any_size(name):
    code = jq.Code.parse(name)
    assert str(plain.shuffled(code, np.random.default_rng(0))[0]) == str(code)


@given(st.integers(0, 10**6))
def test_a_random_graph_s_distance_matches_the_general_search(seed):
    rng = np.random.default_rng(seed)
    checks = np.zeros((13, 16), np.uint8)
    for qubit in range(16):
        checks[rng.choice(13, 2, replace=False), qubit] = 1
    checks = checks[: rng.integers(11, 14)]
    logicals = np.vstack([rng.integers(0, 2, (2, 16)), np.eye(16)[kernel(checks)[0].argmax()]])
    expected, _ = _by_meeting_in_the_middle(checks, logicals, 10**6)
    assert lightest_logical(checks, logicals) == (expected, True)


def test_the_xzzx_pattern_and_the_layout_come_from_the_checks_alone():
    code, order = plain.shuffled(jq.Code.parse("surface-5x3"), np.random.default_rng(0))
    colours, places = chequerboard(code.hx, code.hz), layout(code)
    assert len(set(colours ^ (order % 2 == 0))) == 1
    expected = np.column_stack(np.divmod(order, 3))
    np.testing.assert_allclose(
        *(np.linalg.norm(x - x[:, None], axis=-1) for x in (places, expected))
    )
    toric = jq.Code.parse("toric-4")
    assert chequerboard(toric.hx, toric.hz).tolist() == [False] * 16 + [True] * 16
    assert chequerboard(BIG.hx, BIG.hz) is None and layout(jq.Code.parse("golay-23")) is None
