"""Fits beside erasures and chains, and with errors likelier than a half."""

import numpy as np
import pytest
import stim
from devices import bits_in_a_line, generated, learned, mechanisms, scores, with_erasures

from jaxqec.circuits import describe_device
from jaxqec.learning import _fitter
from jaxqec.learning.belief import Exclusions


def model_of(circuit):
    return circuit.detector_error_model(approximate_disjoint_errors=True)


def erased(erasure, pauli):
    noise = "".join(f"HERALDED_ERASE({erasure}) {x}\n" for x in range(5))
    return bits_in_a_line(f"{noise}X_ERROR({pauli}) 0 1 2 3 4", 5)


def chained(link, pauli):
    links = "".join(f"ELSE_CORRELATED_ERROR({link}) X{x}\n" for x in range(4))
    return bits_in_a_line(f"{links.removeprefix('ELSE_')}E({pauli}) X0 X1\nX_ERROR(0.01) 4", 5)


@pytest.mark.parametrize(("build", "is_dense"), [(erased, False), (chained, False), (erased, True)])
def test_rates_beside_exclusive_outcomes(build, is_dense, monkeypatch):
    """Taken as independent, those outcomes would explain away half of the Pauli errors."""
    monkeypatch.setattr(_fitter, "_is_dense", lambda _: is_dense)
    device = build(0.1, 0.005 if build is erased else 0.02)
    events = device.compile_detector_sampler(seed=0).sample(400_000)
    learner = learned(events, build(0.03, 0.01))
    fit, truth = learner.fit(), mechanisms(model_of(device))
    assert fit.fits and not fit.notes and (fit.p_se < 0.05 * fit.p).all()
    assert abs(scores(fit, model_of(device))).max() < 4.5
    assert mechanisms(model_of(learner.circuit())) == pytest.approx(truth, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [(0.002, 0.02), (0, 0)], ids=["calibrated", "noiseless"])
def test_errors_cover_on_a_surface_code_with_erasures(prior):
    def build(pauli, erasure):
        return with_erasures(generated(rounds=2, p=pauli), erasure)

    device, covered, ratios = build(0.003, 0.04), [], []
    truth, paulis = (mechanisms(model_of(x)) for x in (device, build(0.003, 0)))
    for seed in range(4):
        events = device.compile_detector_sampler(seed=seed).sample(200_000)
        fit = learned(events, build(*prior)).fit()
        is_pauli = np.array([x in paulis for x in fit.mechanisms])
        ratios.append(
            fit.p[is_pauli].sum()
            / np.array([truth.get(x, 0) for x in fit.mechanisms])[is_pauli].sum()
        )
        covered.append(np.mean(abs(scores(fit, model_of(device))) < 1.96))
        assert fit.fits
    assert np.mean(covered) > 0.85 and np.mean(ratios) == pytest.approx(1, abs=0.02)


def test_the_jacobian_of_the_effective_attenuations():
    device, rng = describe_device(with_erasures(generated(rounds=2), 0.1)), np.random.default_rng(0)
    exclusions, start = Exclusions(device), device.model.attenuations
    found, forward, backward = exclusions.linearised(start)
    step, pull = start * rng.normal(size=len(start)), rng.normal(size=(len(found), 1))
    less, more = (exclusions.effective(start + x * step) for x in (-1e-5, 1e-5))
    np.testing.assert_allclose(forward(step[:, None])[:, 0], (more - less) / 2e-5, atol=1e-8)
    assert np.vdot(pull, forward(step[:, None])) == pytest.approx(np.vdot(backward(pull), step))


def test_a_chain_too_long_to_allow_for_gets_a_note():
    links = "".join(f"ELSE_CORRELATED_ERROR(0.001) X{x}\n" for x in range(12))
    device = bits_in_a_line(links.removeprefix("ELSE_"), 12)
    fit = learned(device.compile_detector_sampler(seed=0).sample(2000), device).fit()
    assert "exclude each other" in " ".join(fit.notes)


def test_a_known_flip_is_kept_and_its_rarer_error_is_learned():
    def build(p):
        return bits_in_a_line(f"X_ERROR({1 - p}) 0\nX_ERROR(1) 2\nX_ERROR({p}) 1 3 4", 5)

    learner = learned(build(0.05).compile_detector_sampler(seed=0).sample(50_000), build(0.02))
    fit, truth = learner.fit(), mechanisms(model_of(build(0.05)))
    assert fit.fits and abs(scores(fit, model_of(build(0.05)))).max() < 4
    for model in (learner.model(), model_of(learner.circuit())):
        assert mechanisms(model) == pytest.approx(truth, abs=0.004)


def test_a_learned_model_keeps_the_circuit_s_tags():
    prior = stim.Circuit(str(generated()).replace("DEPOLARIZE2", "DEPOLARIZE2[cz]"))
    model = learned(prior.compile_detector_sampler(seed=0).sample(2000), prior).model()
    assert {x.tag for x in model if x.type == "error"} == {"", "cz"}
