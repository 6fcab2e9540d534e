"""The picture of a device must be legible for codes other than the surface code."""

import itertools

import numpy as np
import pytest
import stim
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxqec as jq

CIRCUITS = {
    "colour": lambda: stim.Circuit.generated(
        "color_code:memory_xyz", distance=3, rounds=3, after_clifford_depolarization=0.002
    ),
    "bicycle": lambda: jq.analysis.memory_circuit(
        jq.Code.parse("bb-72"), (0.004, 0.001, 0.002), readout_error=0.004, rounds=2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CIRCUITS)
def test_neither_checks_nor_labels_hide_each_other(name):
    circuit = CIRCUITS[name]()
    learner = jq.ModelLearner(circuit, window=5000)
    learner.update(circuit.compile_detector_sampler(seed=0).sample(20_000))
    figure = jq.plot.device(learner.fit())
    FigureCanvasAgg(figure).draw()
    checks, *others = figure.axes[:3]
    discs = checks.transData.transform(checks.collections[-1].get_offsets())
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(discs, 2)) > 10
    for ax in others:
        labels = [x.get_window_extent() for x in ax.get_xticklabels(which="both") if x.get_text()]
        assert len(labels) > 1
        assert not any(a.overlaps(b) for a, b in itertools.combinations(labels, 2))
