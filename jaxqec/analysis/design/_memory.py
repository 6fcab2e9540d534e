"""A frame for each qubit, fitted to a code, its noise and a real decoder."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqec._support import checks
from jaxqec._support.pool import Pool
from jaxqec._support.progress import activity
from jaxqec._support.unfinished import keeping_result
from jaxqec.analysis.design._judge import Judge, limits_of
from jaxqec.analysis.design._patterns import (
    floored_log_weights,
    pattern_ranks,
    ranked_frames,
    search_patterns,
)
from jaxqec.analysis.exact import log_bounds, waiting_weight
from jaxqec.analysis.sampled import Experiment, SampledRate
from jaxqec.circuits import Memory
from jaxqec.codes import Code, chequerboard
from jaxqec.decoders import find_decoder
from jaxqec.geometry import gate_names, unitary
from jaxqec.noise import Channel, for_each_qubit

if TYPE_CHECKING:
    import stim

_FINALISTS = 4


@dataclass(frozen=True, eq=False)
class MemoryDesign:
    """The frames that `design_memory` found. Each rate is from fresh shots, or None without any.

    Attributes:
        frames: Rotations whose rows are the code's axes, shape (n, 3, 3).
        unitaries: The 2×2 unitary to apply for each frame.
        gates: Stim's name for each of those, if all are Clifford gates; else None.
        rates: Each qubit's (p_x, p_y, p_z) in its frame.
        circuit: The memory experiment with those rates.
        designed: The failure rate in these frames.
        unrotated: That in the identity frame.
        xzzx: That of the better XZZX code, with each qubit's commonest error on X and on Z in a
            chequerboard; None where the checks form no square lattice.
    """

    frames: np.ndarray
    unitaries: np.ndarray
    gates: list[str] | None
    rates: np.ndarray
    circuit: "stim.Circuit" = dataclasses.field(repr=False)
    designed: SampledRate | None
    unrotated: SampledRate | None
    xzzx: SampledRate | None


class _Candidate(NamedTuple):
    frames: np.ndarray
    memory: Memory
    log_bound: float


def _candidates(
    unturned: Memory, channel: Channel, cliffords: bool, seed: int
) -> tuple[_Candidate, list[_Candidate], list[_Candidate]]:
    """Return the unturned code, the XZZX codes, and the designs with the lowest bounds."""
    code, waiting = unturned.code, float(waiting_weight(unturned.readout_error, unturned.rounds))

    def frames_of(swapped: np.ndarray) -> np.ndarray:
        return ranked_frames(channel.matrix, pattern_ranks(swapped), cliffords)

    on_x = channel.rates(frames_of(np.zeros(code.n, bool)))
    patterns, logicals = search_patterns(code, on_x, waiting, seed)
    board = chequerboard(code.hx, code.hz)
    boards = [] if board is None else [board, ~board]
    frames = [np.tile(np.eye(3), (code.n, 1, 1))]
    frames += map(frames_of, [*boards, *patterns])
    rates = np.array([channel.rates(each) for each in frames])
    bounds = log_bounds(logicals, floored_log_weights(rates).swapaxes(1, 2), waiting)
    every = [
        _Candidate(own, dataclasses.replace(unturned, rates=turned), bound)
        for own, turned, bound in zip(frames, rates, bounds.tolist(), strict=True)
    ]
    # Patterns with one bound are nearly always mirror images.
    designs = {round(x.log_bound, 6): x for x in every[: len(boards) : -1]}
    return every[0], every[1 : 1 + len(boards)], [designs[x] for x in sorted(designs)[:_FINALISTS]]


def _fewest_failures(judge: Judge, candidates: list[_Candidate]) -> _Candidate:
    distinct = list({x.memory.rates.tobytes(): x for x in candidates[::-1]}.values())[::-1]
    return distinct[judge.best([[x.memory] for x in distinct], [x.log_bound for x in distinct])]


def design_memory(
    code: Code,
    channel: Channel,
    *,
    decoder: Any = "matching",
    readout_error: float = 0.0,
    rounds: int | None = None,
    cliffords: bool = False,
    method: str = "auto",
    shots: int | None = None,
    target_error: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> MemoryDesign:
    """Return a frame for each qubit that makes a memory experiment fail least.

    Optax descends `log_p_fail_bound` from several starts. Shots then pick among the best results,
    the XZZX codes and the unturned code, and new shots give the reported rates.

    Args:
        code: A CSS code with check matrices.
        channel: One channel, or one for each qubit.
        decoder: `matching`, `pymatching`, `bposd`, or any `sinter.Decoder`.
        readout_error: The probability that a check's result is flipped.
        rounds: The noisy rounds in a shot, as in `sample_p_fail`.
        cliffords: Whether to keep to the six frames that permute the axes.
        method: For the rates: `auto`, `shots` or `splitting`, as in `circuit_p_fail`.
        shots: The most shots for each rate. With 0, the bound alone decides.
        target_error: The relative standard error at which to stop sampling each rate.
        seed: Of the search and of the shots.
        progress: Whether to show progress on standard error.
    """
    chosen = find_decoder(decoder, "shots")
    code = chosen.accept(code, "shots")
    channel = for_each_qubit(channel, code.n)
    memory = Memory.of(code, channel.rates(), readout_error, rounds)
    seed = checks.whole_number("seed", seed, 0, checks.MAX_SEED)
    limits = limits_of(Experiment(memory, chosen), method, shots, target_error)

    with activity("searching", progress):
        unturned, boards, designs = _candidates(memory, channel, bool(cliffords), seed)
    best = min([unturned, *boards, *designs], key=lambda x: round(x.log_bound, 6))
    designed = unrotated = xzzx = None

    def design(_reason: str = "") -> MemoryDesign:
        frames, memory, _ = best
        turns = (frames, unitary(frames), gate_names(frames))
        return MemoryDesign(*turns, memory.rates, memory.circuit(), designed, unrotated, xzzx)

    if limits is not None:
        with keeping_result(design), Pool() as pool:
            judge = Judge(pool, chosen, limits, seed, progress)
            board = _fewest_failures(judge, boards) if boards else None
            best = _fewest_failures(judge, [unturned, *filter(None, [board]), *designs])
            designed = judge.rate([best.memory], "designed")
            unrotated = designed if best is unturned else judge.rate([unturned.memory], "unturned")
            xzzx = board and (designed if best is board else judge.rate([board.memory], "XZZX"))
    return design()
