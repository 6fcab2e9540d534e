"""Where a circuit's qubits wait, and which of their noise is idle."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._blocks import aligned, measures
from jaxqec.circuits._first_reading import is_first_reading
from jaxqec.circuits._layers import TURN, is_check, layers_of, owned_noise, takes_time
from jaxqec.circuits._steps import Place, Step, Steps, each_step, unrolled, with_inserted

_SHARES = {
    "DEPOLARIZE1": (1 / 3, 1 / 3, 1 / 3),
    "X_ERROR": (1, 0, 0),
    "Y_ERROR": (0, 1, 0),
    "Z_ERROR": (0, 0, 1),
}
_NOT_IDLE = ("one-qubit", "two-qubit", "readout", "reset", TURN, "other")  # As tags.
_SAME_IN_ANY_FRAME = ("DEPOLARIZE1", "DEPOLARIZE2", "HERALDED_ERASE")


class Wait(NamedTuple):
    """Waits of one qubit that turn together, since REPEAT blocks make them share their text."""

    qubit: int
    starts: frozenset[Place]
    ends: frozenset[Place]
    noise: frozenset[Step]
    is_long: bool


class _Run(NamedTuple):
    """The steps from one end of a pass through a block to the next."""

    number: int
    start: Place
    end: Place


class _Stretch(NamedTuple):
    """What lies between two steps that must find a qubit unturned."""

    before: Step | None
    noise: tuple[Step, ...]
    after: Step | None
    runs: tuple[_Run, ...]  # Of all those steps.


class _Gap(NamedTuple):
    """From one gate, reset or measurement of a qubit to its next."""

    qubit: int
    stretches: list[_Stretch]
    readouts: list[Step]  # The last of each layer in which others are measured.
    ends_in_check: bool

    @property
    def noise(self) -> list[Step]:
        return [x for stretch in self.stretches for x in stretch.noise]


def pauli_rates(step: Step) -> Any:
    """Return a one-qubit channel's (p_x, p_y, p_z); None for any other step.

    If one Pauli is likelier than a half, it is a known flip, and these are the errors beside it.
    """
    name = f"{step.targets[0]}_ERROR" if step.name == "E" and len(step.qubits) == 1 else step.name
    if name != "PAULI_CHANNEL_1" and name not in _SHARES:
        return None
    rates = np.multiply(_SHARES.get(name, 1), step.arguments)
    if rates.max() <= 0.5 or is_first_reading():
        return rates
    # In the order I, X, Y, Z, two Paulis multiply as their numbers do under exclusive or.
    return np.r_[max(1 - rates.sum(), 0), rates][np.arange(1, 4) ^ (rates.argmax() + 1)]


def unturnable_noise(steps: Steps, waits: list[Wait]) -> list[str]:
    """Return the names of the channels in waits that may be biased, but that no turn holds."""
    held = {x for wait in waits for x in wait.noise}
    free = (x for x, owner, _ in owned_noise(layers_of(steps)) if owner is None and x not in held)
    suspects = (x for x in free if len(x.qubits) == 1 and x.tag not in _NOT_IDLE)
    return sorted({x.name for x in suspects if x.name.startswith(("HERALDED_P", "ELSE_"))})


def _gaps(steps: Steps) -> Iterator[_Gap]:
    """Yield each one, also before a qubit's first step and after its last."""
    layers = layers_of(steps)
    chained = {x for x, after in pairwise(each_step(steps)) if after.name.startswith("ELSE_")}
    if chained and is_first_reading():
        chained = {x for x in each_step(steps) if x.name == "E"}
    unowned = {step for step, owner, _ in owned_noise(layers) if owner is None}
    times, lines = defaultdict(list), defaultdict(list)
    for time, layer in enumerate(layers):
        for qubit in (x for step in layer if takes_time(step) for x in step.qubits):
            times[qubit].append(time)
    readouts = [[x for x in layer if measures(x)][-1:] for layer in layers]
    for number, (_, alike) in enumerate(groupby(unrolled(steps, 2), bool)):
        if own := [x for x in alike if x]:
            run = _Run(number, Place(own[0], False), Place(own[-1], True))
            for qubit, each in ((q, x) for x in own if x.acts or x.is_noisy for q in x.qubits):
                lines[qubit].append((each, run))

    def is_idle(step: Step) -> bool:
        is_free = step.tag == "idle" or (step in unowned and step.tag not in _NOT_IDLE)
        return is_free and pauli_rates(step) is not None and step not in chained

    for qubit, line in lines.items():
        spans = pairwise([len(layers), *times[qubit], 0])
        noise: list[Step] = []
        stretches, runs, before = [], [line[0][1]], None
        for step, run in [*line, (None, line[-1][1])]:
            if step and is_idle(step):
                noise, runs = [*noise, step], [*runs, run]
            elif not (step in unowned and step.name in _SAME_IN_ANY_FRAME and noise):
                stretches.append(_Stretch(before, tuple(noise), step, (*runs, run)))
                noise, runs, before = [], [run], step
                if step is None or takes_time(step):
                    start, end = next(spans)
                    own = [x for layer in readouts[start + 1 : end] for x in layer]
                    yield _Gap(qubit, stretches, own, step is not None and is_check(step))
                    stretches = []


def _long(gaps: list[_Gap]) -> list[_Gap]:
    """Where products are measured directly, the noisy waits before them stand in."""
    long = [x for x in gaps if x.readouts]
    stand_ins = [x for x in gaps if x.ends_in_check and x.noise]
    return long if any(x.noise for x in long) or not stand_ins else stand_ins


def waits_of(steps: Steps) -> tuple[list[Wait], list[int]]:
    """Return the waits that hold idle noise, and the qubits that have long waits."""
    from scipy import sparse

    gaps = list(_gaps(steps))
    long = _long(gaps)
    long_noise = {x for gap in long for x in gap.noise}
    every = [(gap.qubit, x) for gap in gaps for x in gap.stretches]
    places: dict[tuple, int] = {}
    firsts, lasts = (
        [places.setdefault((qubit, side, x[side]), len(places)) for qubit, x in every]
        for side in (0, 2)
    )
    links = sparse.coo_array((np.ones(len(every)), (firsts, lasts)), (len(places),) * 2)
    linked = defaultdict(list)
    for start, each in zip(
        sparse.csgraph.connected_components(links)[1][firsts], every, strict=True
    ):
        linked[start].append(each)
    waits = [
        Wait(group[0][0], starts, ends, noise, not long_noise.isdisjoint(noise))
        for group in linked.values()
        for starts, ends, noise in _enclosed([x for _, x in group])
    ]
    return waits, sorted({x.qubit for x in long})


def _enclosed(linked: list[_Stretch]) -> Iterator[tuple[frozenset, frozenset, frozenset]]:
    """Yield the starts, the ends and the noise of each set of stretches that can turn alone."""
    noisy = {x.noise: x for x in linked if x.noise}
    every = [x for noise in noisy for x in noise]
    is_apart = all(x.runs[1] == x.runs[-2] for x in linked if x.noise)
    is_apart = is_apart and len(every) == len(set(every))
    if every and all(x.before and x.after and (x.noise or not is_apart) for x in linked):
        starts = frozenset(Place(x.before, True) for x in linked if x.before)
        yield starts, frozenset(Place(x.after, False) for x in linked if x.after), frozenset(every)
    elif is_apart:  # A turn then stops at a block's end, so that a noiseless wait pays no gates.
        for before, noise, after, runs in noisy.values():
            start = Place(before, True) if before and runs[0] == runs[1] else runs[1].start
            end = Place(after, False) if after and runs[-2] == runs[-1] else runs[-2].end
            yield frozenset([start]), frozenset([end]), frozenset(noise)


def with_long_waits_apart(steps: Steps) -> Steps:
    """Return the steps, with passes written out if a long and a short wait share some noise."""
    gaps = list(_gaps(steps))
    long = {id(x) for x in _long(gaps)}
    of_long, of_short = ({x for y in gaps if (id(y) in long) == z for x in y.noise} for z in (1, 0))
    return steps if of_long.isdisjoint(of_short) else aligned(steps, both_ends=True)


def with_idle_noise(steps: Steps, rates: Mapping[int, np.ndarray]) -> Steps:
    """Return the steps with one channel of these rates in each long wait, and no other."""
    steps = with_long_waits_apart(steps)
    with contextlib.suppress(ValueError):
        return _with_a_channel_in_each(steps, rates)
    return _with_a_channel_in_each(aligned(steps, both_ends=True), rates)


def _with_a_channel_in_each(steps: Steps, rates: Mapping[int, np.ndarray]) -> Steps:
    by_qubit = defaultdict(list)
    for gap in _long(list(_gaps(steps))):
        if gap.qubit in rates:
            by_qubit[gap.qubit].append(gap)
    new: dict[Place, list[list[Step]]] = defaultdict(lambda: [[]])
    for qubit, gaps in by_qubit.items():
        channel = Step("PAULI_CHANNEL_1", str(qubit), tuple(rates[qubit].tolist()))
        choices = [x.readouts or x.noise for x in gaps]
        if is_first_reading():  # It counted all the passes through a block as one.
            choices = [list(dict.fromkeys(x)) for x in choices]
        for anchors in ({x[end] for x in choices} for end in (0, -1)):
            if all(sum(x in anchors for x in own) == 1 for own in choices):
                break
        else:
            raise ValueError(
                f"the long waits of qubit {qubit} overlap in a REPEAT block, so they cannot each "
                "get one channel; give the circuit its own idle noise, or flatten it"
            )
        for anchor in anchors:
            new[Place(anchor, True)][0].append(dataclasses.replace(channel))
    dropped = {x for gaps in by_qubit.values() for gap in gaps for x in gap.noise}
    return with_inserted(steps, new, dropped)
