"""The commands that run no trials: `pfail`, `design`, `code` and `track`."""

import math
import warnings
from argparse import Namespace

import numpy as np

from jaxqec._support import checks
from jaxqec.analysis import design_frames
from jaxqec.analysis._failure import p_fail_and_gradient
from jaxqec.cli._shared import code_from, matrix_text, print_json, print_table
from jaxqec.engine._result import with_error
from jaxqec.filters._static import Static
from jaxqec.io._calibration import idle_channel
from jaxqec.io._chip_files import read_chip
from jaxqec.io._frames import with_frames
from jaxqec.io._records import read_syndromes
from jaxqec.noise._channel import Channel
from jaxqec.noise._oriented import OrientedNoise
from jaxqec.tracking._fit import MisfitWarning
from jaxqec.tracking._tracker import Tracker


def pfail(arguments: Namespace) -> None:
    chosen, rates = code_from(arguments), arguments.rates
    value, gradient, log = p_fail_and_gradient(chosen, rates, arguments.decoder)
    underflows = value < 1e-300 and math.isfinite(log)
    notes = [f"p_fail is too small for a float; it is 10^{log / math.log(10):.6f}"] * bool(
        underflows
    )
    if arguments.json:
        about = {"code": str(chosen), "decoder": arguments.decoder, "rates": rates}
        print_json(
            about | {"p_fail": value, "log_p_fail": log, "gradient": gradient, "notes": notes}
        )
        return
    print_table(
        f"{chosen}, {arguments.decoder} decoder, rates {' '.join(f'{x:g}' for x in rates)}",
        {"p_fail": f"{value:.12e}", "gradient": "  ".join(f"{x:.9e}" for x in gradient)},
        notes,
    )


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


def code(arguments: Namespace) -> None:
    chosen = code_from(arguments)
    row: dict = {name: getattr(chosen, name) for name in ("n", "k", "dx", "dz")}
    row["distances"] = "exact" if chosen._distances_known else "given"
    operators = {}
    if chosen._checks is not None:
        row |= {"x_checks": len(chosen.hx), "z_checks": len(chosen.hz)}
        for letter, logicals in zip("XZ", chosen.logicals, strict=True):
            strings = ["".join(np.where(logical, letter, "I")) for logical in logicals]
            operators[f"logical_{letter.lower()}"] = strings
    if arguments.json:
        print_json({"code": str(chosen)} | row | operators)
        return
    rows = row | {name: "\n".join(strings) for name, strings in operators.items()}
    print_table(str(chosen), {name.replace("_", " "): value for name, value in rows.items()})


def track(arguments: Namespace) -> None:
    chosen = code_from(arguments)
    tracker = Tracker(chosen, Static())
    blocks = read_syndromes(
        arguments.record, chosen, format=arguments.format, appended=arguments.appended
    )
    for syndromes, frames in with_frames(blocks, arguments.frames):
        tracker.update(syndromes, frames=frames)
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # It is a note here.
        fit = tracker.fit()
    if arguments.json:
        print_json(
            {"code": str(chosen), "cycles": tracker.cycles, "fits": fit.fits} | fit._asdict()
        )
        return
    rows = {"p": with_error(fit.p, fit.p_se)}
    rows |= {f"p_{a}": with_error(*x) for a, *x in zip("xyz", fit.rates, fit.rates_se, strict=True)}
    if not np.array_equal(fit.rates_frame, np.eye(3)):
        rows["in the frame"] = matrix_text(fit.rates_frame)
    if np.isfinite(fit.matrix_se).all():
        rows |= {"A": matrix_text(fit.matrix), "its errors": matrix_text(fit.matrix_se)}
    rows["suggested frame"] = matrix_text(fit.frame)
    rows["fits"] = "yes" if fit.fits else "NO"
    print_table(f"{chosen}, {tracker.cycles:,} cycles", rows, fit.notes)
