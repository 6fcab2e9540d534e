import numpy as np
import plain
import pytest

import jaxqec as jq
from jaxqec.circuits import Memory, halves

SURFACE = jq.Code.parse("surface-3x2")
WITH_AN_EMPTY_CHECK = jq.Code.from_checks(np.vstack([SURFACE.hx, 0 * SURFACE.hx[:1]]), SURFACE.hz)


@pytest.mark.core
@pytest.mark.parametrize("code", [WITH_AN_EMPTY_CHECK, jq.Code.parse("toric-2")], ids=str)
def test_stim_s_shots_have_the_correlations_of_a_plain_simulation(code):
    rng, shots = np.random.default_rng(0), 60_000
    rates = rng.uniform(0, 0.06, (code.n, 3))
    sampler = Memory.of(code, rates, 0.04, 2).circuit().compile_detector_sampler(seed=0)
    ours = 1 - 2.0 * sampler.sample(shots, append_observables=True)
    theirs = 1 - 2.0 * np.hstack(plain.memory_shots(code, rates, 0.04, 2, shots, rng))
    for moment in (lambda x: x.mean(0), lambda x: x.T @ x / shots):
        np.testing.assert_allclose(moment(ours), moment(theirs), atol=5 * (2 / shots) ** 0.5)


def test_the_halves_are_stim_s_model_of_each_type_of_flip():
    code, rng = jq.Code.parse("steane-7"), np.random.default_rng(0)
    rates = rng.uniform(0, 0.02, (7, 3)) * [1, 0, 1]
    memory, listed = Memory.of(code, rates, 0.01, 3), {}
    for index, half in enumerate(halves(memory)):
        for flips, effects, p in zip(
            half.flips.T.toarray(), half.effects.T.toarray(), half.probabilities, strict=True
        ):
            targets = [f"D{x}" for x in half.detectors[flips == 1]] + [f"L{index}"] * effects[0]
            listed[" ".join(targets)] = p
    model = memory.circuit().detector_error_model(approximate_disjoint_errors=True).flattened()
    expected = {
        " ".join(map(str, x.targets_copy())): x.args_copy()[0] for x in model if x.type == "error"
    }
    assert listed == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1, 0.1],), "shape"),
        (([0.1, np.nan, 0],), "finite"),
        (([0.1, -0.1, 0],), "negative"),
        (([0.4, 0.2, 0],), "at most 0.5"),
        (([0.1, 0, 0], 0.5), "below 0.5"),
        (([0.1, 0, 0], 0.1, 0), "rounds must be at least 1"),
        (([0.1, 0, 0], 0.1, 10**9), "limited"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        Memory.of(SURFACE, *arguments)
