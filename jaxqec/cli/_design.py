"""`jaxqec design`."""

from argparse import Namespace

import numpy as np

from jaxqec._support import checks
from jaxqec.analysis import design_frames
from jaxqec.cli._shared import code_from, matrix_text, print_json, print_table
from jaxqec.io import idle_channel, read_chip
from jaxqec.noise import Channel, OrientedNoise


def _channel(arguments: Namespace, n: int) -> tuple[Channel, list[str]]:
    if arguments.calibration is None:
        if arguments.p is None or arguments.cycle_time is not None or arguments.qubits is not None:
            raise ValueError(
                "give --p with --eccentricities, or --calibration with --cycle-time and --qubits"
            )
        shares = checks.eccentricities(arguments.eccentricities or OrientedNoise.eccentricities)
        return Channel.from_eccentricities(checks.probability("p", arguments.p), shares), []
    if arguments.cycle_time is None or arguments.p is not None or arguments.eccentricities:
        raise ValueError("--calibration needs --cycle-time, and takes no --p or --eccentricities")
    chip, qubits = read_chip(arguments.calibration), arguments.qubits
    if qubits is None and len(chip) != n:
        raise ValueError(
            f"{arguments.calibration} has {len(chip)} rows, but the code has {n} qubits"
            + f"; choose them with --qubits, such as --qubits 0-{n - 1}" * (len(chip) > n)
        )
    channel, notes = idle_channel(
        chip, arguments.cycle_time, sorted(chip) if qubits is None else qubits
    )
    if len(channel.p) != n:
        raise ValueError(f"--qubits names {len(channel.p)} qubits, but the code has {n}")
    return channel, notes


def design(arguments: Namespace) -> None:
    chosen = code_from(arguments)
    channel, notes = _channel(arguments, chosen.n)
    best = design_frames(chosen, channel)
    if best.p_fail < 1e-300:
        raise ValueError("the best p_fail is below 1e-300, the limit; use a larger p")
    frames, unitaries = np.reshape(best.frames, (-1, 3, 3)), np.reshape(best.unitaries, (-1, 2, 2))
    gain = best.p_fail_unrotated / best.p_fail
    if arguments.json:
        rates = {"p_fail": best.p_fail, "p_fail_unrotated": best.p_fail_unrotated, "gain": gain}
        parts = np.stack([unitaries.real, unitaries.imag], axis=-1)
        print_json(
            {"code": str(chosen), **rates, "frames": frames, "unitaries": parts, "notes": notes}
        )
        return
    rows = {
        "p_fail": f"{best.p_fail:.6e}",
        "unrotated": f"{best.p_fail_unrotated:.6e}",
        "gain": f"{gain:.4g}",
    }
    for qubit, (frame, unitary) in enumerate(zip(frames, unitaries, strict=True)):
        which = f" {qubit}" if len(frames) > 1 else ""
        rows |= {f"frame{which}": matrix_text(frame), f"unitary{which}": matrix_text(unitary)}
    print_table(
        f"{chosen}, by the counting rule; a frame's rows are the code's X, Y and Z", rows, notes
    )
