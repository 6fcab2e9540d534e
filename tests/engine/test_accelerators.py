"""Each engine program lowers for a GPU and a TPU, with nothing that would hurt there."""

import re

import jax
import pytest
from accelerators import MEMORY, PROGRAMS, SMALL

from jaxqec.engine._plan import plan
from jaxqec.engine._problem import make_problem
from jaxqec.engine.devices._program import argument_shapes, as_device_types, fit_lanes


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_cleanly(name):
    noise, estimator, options = PROGRAMS[name]
    chosen = plan(make_problem(SMALL, noise, estimator, **options))
    lanes = fit_lanes(chosen, "gpu", MEMORY["cuda"])
    with jax.enable_x64(chosen.double):
        shapes = argument_shapes(lanes, as_device_types(chosen.params))
        text = jax.export.export(jax.jit(lanes.advance), platforms=("cuda", "tpu"))(
            *shapes
        ).mlir_module()
    assert lanes.count >= 1024
    if "grid" in name:
        assert text.count("stablehlo.while") == 1
    assert not re.search("callback|lapack|cusolver|xla_cpu|bf16", re.sub(r"loc\(.*", "", text))
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert bool(re.search(r"[<x]f64>", text)) == (name in ("fixed angle", "static"))


def test_the_default_holds_each_grid_once_in_lanes_that_follow_the_memory():
    chosen = plan(make_problem(SMALL, PROGRAMS["grid"][0]))
    sizes = {}
    for memory in (2**27, 2**30, MEMORY["cuda"]):
        lanes = fit_lanes(chosen, "gpu", memory)
        shapes = jax.tree.leaves(lanes.state_shapes(as_device_types(chosen.params)))
        sizes[lanes.count] = sum(x.size * x.dtype.itemsize for x in shapes)
        assert sizes[lanes.count] < memory / 4
    assert len(sizes) == 3 and sizes[4096] < 660e6
