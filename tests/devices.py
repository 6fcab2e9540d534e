"""Simulated devices for the learner, and their true mechanisms by Stim's own account."""

import numpy as np
import stim
from gate_level import generated, with_gates  # noqa: F401
from scipy.stats import binom

import jaxqec as jq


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


def off_by_error(model, width, seed):
    """Multiply each error's probability by a log-normal factor of its own."""
    rng, result = np.random.default_rng(seed), stim.DetectorErrorModel()
    for error in model.flattened():
        if error.type == "error":
            p = error.args_copy()[0] * rng.lognormal(0, width)
            result.append("error", p, error.targets_copy())
    return result


def learned(events, prior, **options):
    learner = jq.ModelLearner(prior, **options)
    learner.update(events)
    return learner


def scores(fit, model):
    truth = mechanisms(model)
    return (fit.p - [truth.get(x, 0) for x in fit.mechanisms]) / fit.p_se


def failures(model, events, flips):
    from pymatching import Matching

    matching = Matching.from_detector_error_model(model, enable_correlations=True)
    return (matching.decode_batch(events, enable_correlations=True) != flips).sum()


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


def never_reset(distance, rounds, p):
    """Return a repetition code whose check qubits, the odd ones, are never reset."""
    n, checks = 2 * distance - 1, distance - 1
    data, odd = range(0, n, 2), range(1, n, 2)
    circuit = stim.Circuit()
    circuit.append("R", range(n))
    for turn in range(rounds):
        circuit.append("X_ERROR", data, p)
        for side in (-1, 1):
            pairs = [x for q in odd for x in (q + side, q)]
            circuit.append("CX", pairs)
            circuit.append("DEPOLARIZE2", pairs, p)
        circuit.append("M", odd, p)
        for back in range(-checks, 0):
            times = (back, back - 2 * checks)[: 1 + (turn > 1)]
            circuit.append("DETECTOR", map(stim.target_rec, times))
    circuit.append("M", data, p)
    for x in range(checks):
        backs = (x - distance, x + 1 - distance, x - distance - checks, x - distance - 2 * checks)
        circuit.append("DETECTOR", map(stim.target_rec, backs))
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    return circuit


def leaky_shots(circuit, distance, shots, leak, seed=0):
    """Sample `never_reset`, in which a leaked qubit scrambles its neighbours for some rounds."""
    rng, checks = np.random.default_rng(seed), distance - 1

    def chance(p, width):
        return rng.random((shots, width)) < p

    leaked, data, held = chance(0, distance + checks), chance(0, distance), chance(0, checks)
    results = []
    for _ in range((circuit.num_measurements - distance) // checks):
        leaked = np.where(leaked, chance(0.85, distance + checks), chance(leak, distance + checks))
        of_data, of_checks = np.hsplit(leaked, [distance])
        data ^= of_data & chance(0.5, distance)
        held ^= data[:, 1:] ^ data[:, :-1]
        held ^= (of_data[:, 1:] | of_data[:, :-1]) & chance(0.5, checks)
        results.append(held ^ (of_checks & chance(0.5, checks)))
    extra = circuit.compile_m2d_converter().convert(
        measurements=np.hstack([*results, data]), separate_observables=True
    )
    return [x ^ y for x, y in zip(sample(circuit, shots, seed), extra, strict=True)]


def repetition(rates):
    """Return the model of bits in a line, and the exact rate at which the best guess fails."""
    p, last = np.array(rates), len(rates) - 1
    sides = ("L0", *(f"D{x}" for x in range(last)), "")
    text = "\n".join(f"error({x}) {sides[i]} {sides[i + 1]}" for i, x in enumerate(p))
    chances = np.prod(
        np.where(np.arange(2 ** len(p))[:, None] >> np.indices(p.shape) & 1, p, 1 - p), 1
    )
    return stim.DetectorErrorModel(text), np.minimum(chances, chances[::-1]).sum() / 2


def mixture(*modes):
    """Return repetition codes, each of (distance, p), that flip one observable; and their rate."""
    lines, first = [], 0
    for distance, p in modes:
        sides = ["L0", *(f"D{first + x}" for x in range(distance - 1)), ""]
        lines += [f"error({p}) {sides[x]} {sides[x + 1]}" for x in range(distance)]
        first += distance - 1
    return stim.DetectorErrorModel("\n".join(lines)), sum(binom.sf(d // 2, d, p) for d, p in modes)


def with_erasures(circuit, p, after="CX"):
    """Return the circuit with an erasure, and a detector on its herald, after each such gate."""
    result, places = stim.Circuit(), []
    for step in circuit.flattened():
        done = result.num_measurements
        if step.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            targets = [stim.target_rec(places[x.value] - done) for x in step.targets_copy()]
            result.append(step.name, targets, step.gate_args_copy())
            continue
        result.append(step)
        places += range(done, done + step.num_measurements)
        for target in step.targets_copy() if step.name == after else ():
            result.append("HERALDED_ERASE", [target], p)
            result.append("DETECTOR", [stim.target_rec(-1)])
    return result


def bits_in_a_line(noise, count):
    """Return a repetition code that suffers this text once. Each herald gets a detector."""
    qubits, heralds = " ".join(map(str, range(count))), stim.Circuit(noise).num_measurements
    lines = [f"R {qubits}", "TICK", noise, *(f"DETECTOR rec[-{x + 1}]" for x in range(heralds))]
    lines += [
        "TICK",
        f"M {qubits}",
        *(f"DETECTOR rec[-{x}] rec[-{x + 1}]" for x in range(1, count)),
    ]
    return stim.Circuit("\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"]))


def mid_out(basis, size=4, rounds=4, idle=(1e-3, 1e-3, 5e-3)):
    """Return a toric code whose checks contract onto its own qubits, half of them in each round."""

    def at(x, y):
        return x % size * size + y % size

    def square(x, y):
        return [at(x + i, y + j) for i in (0, 1) for j in (0, 1)]

    def product(letter, qubits):
        return "*".join(f"{letter}{x}" for x in qubits)

    lines, latest, done = [], {}, 0
    checks = {(x, y): "XZ"[(x + y) % 2] for x in range(size) for y in range(size)}
    logical = product(basis, [at(0, y) if basis == "X" else at(y, 0) for y in range(size)])

    def measure(name, instruction):
        nonlocal done
        lines.append(instruction)
        done += 1
        if name in latest:
            head = "OBSERVABLE_INCLUDE(0)" if name == "logical" else "DETECTOR"
            lines.append(f"{head} rec[-1] rec[{latest[name] - done - 1}]")
        latest[name] = done

    def measure_perfectly():
        measure("logical", f"MPP {logical}")
        for corner, letter in checks.items():
            measure(corner, f"MPP {product(letter, square(*corner))}")
        lines.append("TICK")

    measure_perfectly()
    for turn in range(rounds):
        own = {(x, y): letter for (x, y), letter in checks.items() if x % 2 == turn % 2}
        # The first layer folds X checks to the left and Z checks to the right.
        first = "CX " + " ".join(f"{at(x, y)} {at(x + 1, y)}" for x, y in own)
        pairs = [(at(x + (b == "Z"), y), at(x + (b == "Z"), y + 1)) for (x, y), b in own.items()]
        second = "CX " + " ".join(f"{a} {b}" for a, b in pairs)
        lines += [first, "TICK", second, "TICK"]
        roots = [pair[letter == "Z"] for pair, letter in zip(pairs, own.values(), strict=True)]
        for (corner, letter), root in zip(own.items(), roots, strict=True):
            measure(corner, f"M{letter}(0.001) {root}")
        waiting = " ".join(str(x) for x in range(size**2) if x not in roots)
        lines += [f"PAULI_CHANNEL_1{idle} {waiting}", "TICK", second, "TICK", first, "TICK"]
    measure_perfectly()
    return stim.Circuit("\n".join(lines))
