"""The density matrix of `experiments/twirl.py`, against sums over error patterns."""

import itertools

import numpy as np
import pytest
from density_matrix import HAMMING, cycle, damping, infidelity, rotation, twirled

import jaxqec as jq


def test_pauli_noise_fails_as_the_lookup_decoder_says():
    kraus = damping(0.1, (1, 2, 3))
    rates = jq.Channel.from_kraus(kraus).rates()
    expected = jq.analysis.p_fail(jq.Code.parse("steane-7"), rates, decoder="lookup")
    assert infidelity(cycle(twirled(kraus)).sum(0)) == pytest.approx(expected, rel=1e-9)


def test_a_rotation_about_z_adds_amplitudes():
    angle, amplitudes = 0.4, np.zeros((8, 2), complex)
    for error in itertools.product((0, 1), repeat=7):
        syndrome, weight = (HAMMING @ error % 2) @ (1, 2, 4), sum(error)
        term = np.cos(angle / 2) ** (7 - weight) * (-1j * np.sin(angle / 2)) ** weight
        amplitudes[syndrome, (weight + (syndrome > 0)) % 2] += term
    chances, parts = np.abs(amplitudes) ** 2, cycle(rotation(angle, (0, 0, 1)))
    np.testing.assert_allclose(parts[:8, 0, 0], chances.sum(1), atol=1e-12)
    assert infidelity(parts.sum(0)) == pytest.approx(chances[:, 1].sum())


def test_the_displacement_shows_at_fourth_order():
    """A Z check's mean is (1 − γ)⁴ + (share · γ)⁴, as no part of it is a stabilizer."""
    decay = 0.2
    for share in (0, 0.5, 1):
        chances = cycle(damping(decay, share=share))[:, 0, 0].reshape(8, 8).sum(1)
        mean = chances @ (1 - 2 * (np.arange(8) & 1))
        assert mean == pytest.approx((1 - decay) ** 4 + (share * decay) ** 4, abs=1e-12)
