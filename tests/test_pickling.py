"""Every public result survives the way out of a process pool."""

import pickle
import threading
from contextlib import nullcontext

import numpy as np
import pytest
import sinter
from devices import generated, learned, sample, with_gates

import jaxqec as jq
from jaxqec import analysis
from jaxqec._support.workers import has_workers

CODE, CHANNEL = jq.Code.parse("surface-3x3"), jq.Channel.from_rates((0.002, 0.002, 0.03))
NOISE = jq.OrientedNoise(0.02)


def tracked():
    tracker = jq.Tracker(jq.Code.parse("steane-7"), jq.Static())
    tracker.update(np.random.default_rng(0).random((500, 6)) < 0.02)
    return tracker.fit()


def lifetimes(p=0.02):
    return jq.simulate("15,1,7/3", jq.OrientedNoise(p), jq.Static(), trials=64)


RESULTS = {
    "simulate": lifetimes,
    "compare": lambda: jq.compare(lifetimes(), lifetimes()),
    "fit_exponent": lambda: jq.fit_exponent([lifetimes(x) for x in (0.01, 0.02, 0.03)]),
    "record": lambda: jq.record("15,1,7/3", NOISE, jq.GaussianFilter()),
    "simulate_memory": lambda: jq.simulate_memory(CODE, NOISE, shots=400, trials=2),
    "Tracker.fit": tracked,
    "ModelLearner.fit": lambda: learned(sample(generated(), 2000)[0], generated()).fit(),
    "sample_p_fail": lambda: analysis.sample_p_fail(CODE, (0.01, 0, 0), shots=1000),
    "circuit_p_fail": lambda: analysis.circuit_p_fail(generated(), method="splitting", shots=1000),
    "design_frames": lambda: analysis.design_frames(CODE, CHANNEL),
    "design_memory": lambda: analysis.design_memory(CODE, CHANNEL, shots=1000),
    "design_circuits": lambda: analysis.design_circuits(
        with_gates("z", 3e-3, (1e-3, 1e-4, 5e-3, 1e-3), 3), shots=2000
    ),
    "choose_codes": lambda: analysis.choose_codes(CHANNEL, 0.1, codes=["surface-3x3"]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_result_comes_back_the_same(make):
    result = make()
    again = pickle.loads(pickle.dumps(result))
    assert type(again) is type(result) and str(again) == str(result)


def test_a_rate_comes_back_with_its_budget_whatever_its_decoder():
    class Locked(sinter.Decoder):
        def __init__(self):
            self.lock = threading.Lock()

        def compile_decoder_for_dem(self, *, dem):
            return sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)

    own = analysis.circuit_p_fail(generated(p=0.02), shots=500)
    with pytest.warns(UserWarning, match="one core") if has_workers() else nullcontext():
        users = analysis.circuit_p_fail(generated(p=0.02), decoder=Locked(), shots=500)
    for rate in (own, users):
        again = pickle.loads(pickle.dumps(rate))
        assert again == rate and again.budget and (again.gradient == rate.gradient).all()
    assert jq.plot.budget(pickle.loads(pickle.dumps(own))).axes
    with pytest.raises(ValueError, match="Locked decoder could not be pickled"):
        jq.plot.budget(again)
