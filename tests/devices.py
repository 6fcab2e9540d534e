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


def memory_shots(code, errors, frames, readout_error, rounds, shots, rng):
    """Return a memory experiment's events and observables, round by round, from each qubit's pA."""
    rates = np.einsum("qai,qij,qaj->qa", frames, errors, frames)
    draws = rng.random((shots, rounds, code.n, 1))
    letter = (draws > np.cumsum(rates, 1)).sum(-1)  # X, Y, Z or nothing.
    x, z = (np.cumsum(flips, 1) for flips in (letter < 2, (letter == 1) | (letter == 2)))
    true = np.concatenate([z @ code.hx.T, x @ code.hz.T], -1) % 2 == 1
    read = true ^ (rng.random(true.shape) < readout_error)
    results = np.concatenate([np.zeros_like(true[:, :1]), read, true[:, -1:]], 1)
    logical_x, logical_z = code.logicals
    observables = np.hstack([z[:, -1] @ logical_x.T, x[:, -1] @ logical_z.T]) % 2 == 1
    return (results[:, 1:] ^ results[:, :-1]).reshape(shots, -1), observables
