import jax
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxqec as jq
from jaxqec import analysis
from jaxqec.geometry._rotations import PAULIS

SMALL, BCH, GOLAY = (jq.Code.parse(x) for x in ("15,1,7/3", "31,6,7/5", "23,1,7"))
PAPER = (0.7, 0.2, 0.1)


def transfer_matrix(kraus):
    basis = np.concatenate([np.eye(2)[None], PAULIS])
    return np.einsum("aij,kjl,blm,kim->ab", basis, kraus, basis, kraus.conj()).real / 2


@given(st.integers(0, 10**6))
def test_every_form_of_a_channel_twirls_alike(seed):
    rng = np.random.default_rng(seed)
    kraus = stats.unitary_group.rvs(6, random_state=rng)[:, :2].reshape(3, 2, 2)
    frame = plain.haar(rng)
    axes = np.tensordot(frame, PAULIS, 1)
    expected = (np.abs(np.einsum("aij,kji->ak", axes, kraus) / 2) ** 2).sum(1)
    for channel in (
        jq.Channel.from_kraus(kraus),
        jq.Channel.from_transfer_matrix(transfer_matrix(kraus)),
    ):
        np.testing.assert_allclose(channel.rates(frame), expected, atol=1e-12)
    oriented = jq.Channel.from_eccentricities(0.1, PAPER, rotation=frame)
    again = jq.Channel.from_bloch(0.8 * np.eye(3) + 0.2 * oriented.matrix)
    np.testing.assert_allclose(again.rates(frame), 0.1 * np.array(PAPER), atol=1e-12)


def test_t1_t2_is_amplitude_damping_at_the_limit():
    decay = 1 - np.exp(-0.1)
    kraus = np.array([[[1, 0], [0, (1 - decay) ** 0.5]], [[0, decay**0.5], [0, 0]]])
    np.testing.assert_allclose(
        jq.Channel.from_t1_t2(10, 20, 1).rates(), jq.Channel.from_kraus(kraus).rates()
    )
    slope = jax.grad(lambda t1: jq.Channel.from_t1_t2(t1, 5.0, 1.0).rates()[0])(10.0)
    assert slope == pytest.approx(-np.exp(-0.1) / 400, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Channel.from_bloch(np.diag([1, 1, -1])), "completely positive"),
        (lambda: jq.Channel.from_bloch(np.diag([1, 1, 1 - 1e-8])), "completely positive"),
        (lambda: jq.Channel.from_transfer_matrix(np.eye(4) * 0.9), "trace"),
        (lambda: jq.Channel.from_kraus([np.eye(2), np.eye(2)]), "trace"),
        (lambda: jq.Channel.from_t1_t2(1, 2.1, 0.1), "2·T1"),
        (lambda: jq.Channel.from_eccentricities(0.1, (0.7, 0.2, 0.2)), "sums to 1.1"),
        (lambda: jq.Channel.from_eccentricities(0.1, PAPER, rotation=-np.eye(3)), "reflection"),
        (
            lambda: analysis.design_frames(SMALL, jq.Channel.from_rates(np.ones((3, 3)) / 9)),
            "15 qubits",
        ),
        (lambda: analysis.static_lifetime(SMALL, 1.5, PAPER), "between 0 and 1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
