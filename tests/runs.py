"""A small problem, for tests that disturb a run."""

import sys
import time

import numpy as np

import jaxqec as jq

PROBLEM = (jq.Code(15, 1, 7, 3), jq.OrientedNoise(1e-2), jq.BlochGrid(10))
COMMAND = [sys.executable, "-m", "jaxqec", "run", "--points", "10", "--json"]
MEMORY = {
    "code": "surface-3x3",
    "noise": jq.OrientedNoise(0.03, (0.98, 0.01, 0.01), per_qubit=True),
    "readout_error": 0.01,
    "shots": 1600,
}
MEMORY_COMMAND = [*COMMAND[:3], "memory", "--code", "surface-3x3", "--p", "0.03", "--per-qubit"]
MEMORY_COMMAND += [
    "--eccentricities",
    "0.98",
    "0.01",
    "0.01",
    "--readout-error",
    "0.01",
    "--shots",
    "1600",
    "--json",
]


def assert_same_trials(result, undisturbed):
    for name in ("lifetimes", "error_cycles", "frobenius_errors"):
        np.testing.assert_array_equal(
            getattr(result, name), getattr(undisturbed, name)[: result.trials]
        )


def assert_same_devices(result, undisturbed):
    assert (result.trials, result.curve) == (undisturbed.trials, undisturbed.curve)


def shards(directory):
    return sorted(directory.glob("*/*.npz"))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
