"""Simulated devices for the learner, and their true mechanisms by Stim's own account."""

import numpy as np
import stim


def generated(name="surface_code:rotated_memory_z", distance=3, rounds=4, p=0.004):
    return stim.Circuit.generated(
        name,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p,
    )


def scaled(circuit, factors):
    """Multiply each qubit's noise by its factor; a pair takes the mean of its two."""
    result = stim.Circuit()
    for step in circuit.flattened():
        if step.name not in ("DEPOLARIZE1", "DEPOLARIZE2", "X_ERROR", "Z_ERROR"):
            result.append(step)
            continue
        for group in step.target_groups():
            factor = np.mean([factors[target.value] for target in group])
            result.append(step.name, group, step.gate_args_copy()[0] * factor)
    return result


def uneven(circuit, seed):
    return scaled(circuit, np.random.default_rng(seed).lognormal(0, 0.5, circuit.num_qubits))


def mechanisms(model):
    """Return the probability of each set of detectors."""
    found = {}
    for error in model.flattened():
        if error.type == "error":
            fired = set()
            for target in error.targets_copy():
                fired ^= {target.val} if target.is_relative_detector_id() else set()
            p, other = error.args_copy()[0], found.get(key := tuple(sorted(fired)), 0)
            found[key] = p + other - 2 * p * other
    found.pop((), None)
    return found


def sample(model, shots, seed=0):
    """Return detection events and observables. Unlike Stim's, they are the same on any machine."""
    model = model.detector_error_model() if isinstance(model, stim.Circuit) else model
    rng, width = np.random.default_rng(seed), model.num_detectors
    bits = np.zeros((width + model.num_observables, shots), bool)
    for error in model.flattened():
        if error.type == "error":
            hit = rng.choice(shots, rng.binomial(shots, error.args_copy()[0]), replace=False)
            for target in error.targets_copy():
                if not target.is_separator():
                    bits[target.val + width * target.is_logical_observable_id(), hit] ^= True
    return np.ascontiguousarray(bits[:width].T), np.ascontiguousarray(bits[width:].T)
