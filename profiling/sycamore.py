"""Learn from the even shots of Google's Sycamore runs, and count failures on the odd ones.

Give it run folders from Zenodo record 6804040. With `pip install correlation-analysis` it also
tries that package's correlation formulas, on the same mechanisms and decomposition.
"""

import argparse
import importlib.util
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pymatching
import stim

import jaxqec as jq
from jaxqec.circuits import attenuation, describe_device

LEAST_P = 1e-5  # In place of a formula's negative probabilities.


def by_jaxqec(circuit, events, as_circuit=False):
    learner = jq.ModelLearner(circuit)
    learner.update(events)
    with warnings.catch_warnings(action="ignore"):  # Every run shows leakage.
        if as_circuit:
            return learner.circuit().detector_error_model(decompose_errors=True)
        return learner.model()


def by_correlations(circuit, events):
    import correlation

    model = describe_device(circuit).model
    sets = [frozenset(x) for x in model.mechanisms]
    result = correlation.cal_high_order_correlations(events, sets)
    p = np.array([result.get(x) for x in sets])
    print(f"  {np.mean(p <= 0):.0%} of the formulas' probabilities are not positive")
    return model.with_attenuations(attenuation(np.clip(p, LEAST_P, 0.49)))


def models(folder, circuit, even):
    """Yield each model's name, and a function that makes it."""
    noisy = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    yield "uniform", jq.ModelLearner(circuit).model
    yield "calibrated circuit", lambda: noisy.detector_error_model(decompose_errors=True)
    published = folder / "pij_from_even_for_odd.dem"
    yield "published pij", lambda: stim.DetectorErrorModel.from_file(published)
    yield "jaxqec's fitted circuit", lambda: by_jaxqec(circuit, even, as_circuit=True)
    for shots in (1000, len(even)):
        yield f"jaxqec, {shots:,} shots", lambda n=shots: by_jaxqec(circuit, even[:n])
        if importlib.util.find_spec("correlation"):
            yield (
                f"correlation-analysis, {shots:,}",
                lambda n=shots: by_correlations(circuit, even[:n]),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    totals = defaultdict(int)
    for folder in parser.parse_args().folders:
        print(folder.name)
        circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
        events, flips = (
            stim.read_shot_data_file(path=folder / name, format=name[-2:], num_detectors=width)
            for name, width in (
                ("detection_events.b8", circuit.num_detectors),
                ("obs_flips_actual.01", circuit.num_observables),
            )
        )
        for name, make in models(folder, circuit, events[::2]):
            began = time.perf_counter()
            model, seconds = make(), time.perf_counter() - began
            matching = pymatching.Matching.from_detector_error_model(
                model, enable_correlations=True
            )
            predicted = matching.decode_batch(events[1::2], enable_correlations=True)
            totals[name] += (failures := int((predicted != flips[1::2]).any(1).sum()))
            print(f"  {name:<32} {failures:>7,} failures  {seconds:6.1f} s", flush=True)
    print("All runs", *(f"  {name:<32} {total:>7,}" for name, total in totals.items()), sep="\n")


if __name__ == "__main__":
    main()
