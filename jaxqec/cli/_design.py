"""`jaxqec design`."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from typing import Any, NamedTuple

import jaxqec as jq
from jaxqec import analysis
from jaxqec._support.files import atomic_write
from jaxqec._support.progress import activity
from jaxqec.cli._arguments import add_code, add_known_noise
from jaxqec.cli._noise import channel_from
from jaxqec.cli._shared import (
    FIGURE_FORMATS,
    MEMORY_FLAGS,
    SAMPLING_FLAGS,
    check_output,
    code_from,
    given,
    is_sampled,
    matrix_text,
    print_json,
    print_table,
    rate_keys,
    save_figure,
)

EXAMPLE = "--code surface-5x5 --decoder matching --calibration chip.csv --cycle-time 2e-6"


class _Report(NamedTuple):
    frames: Any
    title: str
    row: dict[str, Any]  # For JSON.
    lines: dict[str, Any]
    notes: list[str]


def add_flags(add: Any) -> None:
    add_code(add)
    add_known_noise(add)
    add("--cliffords", "only permute the axes, and name each qubit's gate", action="store_true")
    add("--circuit FILE", "write the memory experiment as a Stim circuit")
    add("--plot FILE", "draw the qubits, coloured by their frames")


def design(arguments: Namespace) -> None:
    import numpy as np

    from jaxqec.circuits import Memory
    from jaxqec.geometry import gate_names

    sampled = is_sampled(arguments, *MEMORY_FLAGS * bool(arguments.circuit))
    if not sampled and arguments.decoder != "counting":
        raise ValueError(f"design works for counting, matching and bposd, not {arguments.decoder}")
    check_output(arguments.circuit)
    check_output(arguments.plot, FIGURE_FORMATS)
    code = code_from(arguments, needs_distances=not sampled)
    channel, notes = channel_from(arguments, code.n)
    memory_options = given(arguments, *MEMORY_FLAGS)
    if arguments.circuit:
        Memory.of(code, channel.rates(), **memory_options)  # Refuses it before the work.
    report = (_for_memory if sampled else _for_counting)(arguments, code, channel)
    frames, notes = report.frames, notes + report.notes
    gates, unitaries = gate_names(frames), jq.unitary(frames)

    if arguments.json:
        parts = np.stack([unitaries.real, unitaries.imag], axis=-1)
        about = {"code": str(code), "decoder": arguments.decoder}
        turns = {"frames": frames, "unitaries": parts, "gates": gates, "notes": notes}
        print_json(about | report.row | turns)
    elif gates and (sampled or arguments.cliffords):
        print_table(report.title, report.lines | _gate_lines(gates), notes)
    else:
        lines = dict(report.lines)
        for qubit, (frame, lift) in enumerate(zip(frames, unitaries, strict=True)):
            which = f" {qubit}" if len(frames) > 1 else ""
            lines |= {f"frame{which}": matrix_text(frame), f"unitary{which}": matrix_text(lift)}
        print_table(f"{report.title}; a frame's rows are the code's X, Y and Z", lines, notes)

    each = np.broadcast_to(frames, (code.n, 3, 3))
    if arguments.circuit:
        memory = Memory.of(code, channel.rates(each), **memory_options)
        _write_circuit(arguments.circuit, memory, gate_names(each))
    if arguments.plot:
        from jaxqec import plot

        save_figure(plot.frames(code, channel, each), arguments.plot)


def _for_counting(arguments: Namespace, code: jq.Code, channel: jq.Channel) -> _Report:
    import numpy as np

    if arguments.cliffords:  # Like qubits may be best served by unlike gates.
        channel = jq.Channel(np.broadcast_to(channel.p, code.n), channel.matrix)
    with activity("searching"):
        best = analysis.design_frames(code, channel, cliffords=arguments.cliffords)
    if best.p_fail < 1e-300:
        raise ValueError("the best p_fail is below 1e-300, the limit; use a larger p")
    gain, unrotated = best.p_fail_unrotated / best.p_fail, best.p_fail_unrotated
    row: dict[str, Any] = {"p_fail": best.p_fail, "p_fail_unrotated": unrotated, "gain": gain}
    row |= {"p_fail_se": 0.0, "p_fail_unrotated_se": 0.0}
    lines = {"p_fail": f"{best.p_fail:.6e}", "unrotated": f"{unrotated:.6e}", "gain": f"{gain:.4g}"}
    frames = np.reshape(best.frames, (-1, 3, 3))
    return _Report(frames, f"{code}, by the counting rule", row, lines, [])


def _for_memory(arguments: Namespace, code: jq.Code, channel: jq.Channel) -> _Report:
    from jaxqec.circuits import checked_rounds

    options = given(arguments, *MEMORY_FLAGS, *SAMPLING_FLAGS, "decoder", "cliffords")
    best = analysis.design_memory(code, channel, progress=True, **options)
    flip, rounds = checked_rounds(code, arguments.readout_error or 0, arguments.rounds)
    rates = {"p_fail": best.designed, "unrotated": best.unrotated, "XZZX": best.xzzx}
    row: dict[str, Any] = {"readout_error": flip, "rounds": rounds, "gain": None}
    for name, rate in zip(
        ("p_fail", "p_fail_unrotated", "p_fail_xzzx"), rates.values(), strict=True
    ):
        row |= rate_keys(name, rate)
    lines: dict[str, Any] = {name: rate for name, rate in rates.items() if rate}
    notes = [f"{name}: {note}" for name, rate in lines.items() for note in rate.notes]
    row["shots"] = best.designed.shots if best.designed else 0
    if not (best.designed and best.unrotated):
        notes.append("no shots were taken, so the bound alone chose these frames")
    elif best.designed.interval[0] and best.unrotated.interval[0]:
        row["gain"] = best.unrotated.p_fail / best.designed.p_fail
        lines["gain"] = f"{row['gain']:.3g}"
    title = f"{code}, {arguments.decoder} decoder, rounds {rounds}, readout error {flip:g}"
    return _Report(best.frames, title, row, lines, notes)


def _gate_lines(gates: list[str]) -> dict[str, str]:
    """Return the qubits of each gate, by their places in the code."""
    qubits = {
        name: [str(q) for q, gate in enumerate(gates) if gate == name]
        for name in sorted(set(gates))
    }
    return {f"gate {name}": textwrap.fill(" ".join(x), 78) for name, x in qubits.items()}


def _write_circuit(path: str, memory: Any, gates: list[str] | None) -> None:
    remarks = [f"A memory experiment on {memory.code}. Each qubit's rates are those in its frame."]
    remarks += [f"{name}: qubits {x}" for name, x in _gate_lines(gates or []).items()]
    with atomic_write(path, "w") as file:
        file.write(textwrap.indent("\n".join(remarks), "# ") + "\n" + memory.text)
