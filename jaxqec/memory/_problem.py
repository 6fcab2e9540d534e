"""Everything that decides a simulated device's record, apart from its seed and index."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqec._support import checks
from jaxqec.circuits import checked_rounds
from jaxqec.codes import Code, as_code
from jaxqec.decoders import Decoder, find_decoder
from jaxqec.engine import check_noise, describe_code, describe_part
from jaxqec.memory._round_windows import check_tracked_size
from jaxqec.noise import Noise, rotation_angle
from jaxqec.results import MEMORY

MAX_SHOTS = 10**9
MAX_DETECTORS_IN_A_BLOCK = 2**28
_BLOCK_SHOTS, _BLOCK_ROUNDS = 200, 1000  # A block has at least these, by default.
_BLOCKS, _FEWEST_BLOCKS = 64, 8


@dataclass(frozen=True)
class MemoryProblem:
    """Checked arguments, with every default filled in."""

    code: Code
    noise: Noise
    decoder: Decoder
    readout_error: float
    rounds: int
    shots: int
    block: int
    cliffords: bool

    @property
    def detectors(self) -> int:
        """The number of detectors in a shot."""
        return (self.rounds + 1) * (len(self.code.hx) + len(self.code.hz))

    def describe(self) -> dict[str, Any]:
        """Return the whole problem as JSON values, by which stored runs are found."""
        options = ("readout_error", "rounds", "shots", "block", "cliffords")
        own = getattr(self.decoder, "inner", None)
        return {
            "experiment": MEMORY,
            "code": describe_code(self.code, with_checks=True),
            "p": float(np.mean(self.noise.p)),
            "drift": float(self.noise.drift),
            "noise": describe_part(self.noise),
            "decoder": self.decoder.name,
            **({} if own is None else {"own_decoder": describe_part(own)}),
            **{name: getattr(self, name) for name in options},
        }


def make_memory_problem(
    code: Code | str,
    noise: Noise,
    decoder: Any,
    readout_error: float = 0.0,
    rounds: int | None = None,
    shots: int | None = None,
    block: int | None = None,
    cliffords: bool = False,
) -> MemoryProblem:
    """Check the arguments of `simulate_memory`, without compiling anything."""
    chosen = find_decoder(decoder, "shots")
    code = chosen.accept(as_code(code), "shots")
    check_noise(noise, code)
    if rotation_angle(noise):
        raise ValueError("a memory experiment has no counter-rotation, so it takes no rotation")
    if np.max(noise.p) > 0.5:
        raise ValueError(f"p must be at most 0.5 for a decoder, but is {np.max(noise.p):g}")
    flip, rounds = checked_rounds(code, readout_error, rounds)
    check_tracked_size(code)
    if shots is not None:
        shots = checks.whole_number("shots", shots, 4, MAX_SHOTS)
    most = MAX_DETECTORS_IN_A_BLOCK // ((rounds + 1) * (len(code.hx) + len(code.hz)))
    if block is None:
        usual = min(max(_BLOCK_SHOTS, _BLOCK_ROUNDS // rounds), most)
        block = max(min(usual, (shots or MAX_SHOTS) // _FEWEST_BLOCKS), 1)
    block = checks.whole_number("block", block, 1, most)
    shots = shots or min(_BLOCKS * block, MAX_SHOTS)
    if block >= shots:
        raise ValueError(
            f"the tracker learns between blocks, so block ({block:,}) must be less than shots "
            f"({shots:,})"
        )
    return MemoryProblem(code, noise, chosen, flip, rounds, shots, block, bool(cliffords))
