"""The commands and their flags. Nothing here may import JAX."""

import argparse
from typing import Any

from jaxqec._support import parts
from jaxqec._support.version import __version__
from jaxqec.cli._parsing import Parser, count, qubit_list

_EXAMPLES = {
    "run": "--code 15,1,7/3 --p 0.01 0.003 --estimator grid gaussian --out runs",
    "report": "runs --plot lifetimes.png",
    "pfail": "--code surface-5x5 --decoder matching --rates 0.001 0.001 0.02",
    "design": "--code surface-5x5 --decoder matching --calibration chip.csv --cycle-time 2e-6",
    "choose": "--target 1e-6 --p 0.001 --eccentricities 0.98 0.01 0.01",
    "code": "--code surface-7x3",
    "track": "syndromes.b8 --code steane-7",
    "learn": "events.b8 --circuit circuit.stim --out learned.dem",
    "memory": "--code surface-5x5 --per-qubit --eccentricities 0.98 0.01 0.01 --plot curves.png",
}


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    top = Parser(
        "jaxqec run --p 0.01 --trials 1000",
        prog="jaxqec",
        description="Learn a quantum code's noise from its syndromes, and turn the code to suit.",
        epilog="Compiled programs are kept in your cache directory. Set JAXQEC_CACHE to another "
        "directory, or to off.",
    )
    top.add_argument("--version", action="version", version=f"jaxqec {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, code: str | None = "15,1,7/3") -> Any:
        sub = commands.add_parser(
            name,
            example=f"jaxqec {name} {_EXAMPLES[name]}",
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object a line")
        if code:
            _add_code(sub.add_argument_group("the code").add_argument, code)
        return sub.add_argument

    _add_run(command("run", "run trials; with no flags, the paper's main experiment"))

    add = command("report", "summarise and merge stored runs", code=None)
    add("directories", nargs="+", metavar="DIR", help="written by run or memory with --out")
    add("--csv", metavar="FILE", help="write a row for each trial")
    add("--sinter", metavar="FILE", help="write sinter's statistics")
    add("--plot", metavar="FILE", help="plot lifetimes and survival, or learning curves")

    add = command("pfail", "give the failure rate: exact for a cycle, or sampled for a memory")
    add(
        "--rates",
        type=float,
        nargs=3,
        required=True,
        metavar=("PX", "PY", "PZ"),
        help="of a qubit in a cycle",
    )
    _add_memory(add)

    add = command("design", "find the frames that minimise the failure rate")
    add("--p", type=float, help="the error probability of a qubit in a cycle")
    _add_eccentricities(add)
    _add_chip(add)
    _add_memory(add)
    add(
        "--cliffords", action="store_true", help="only permute the axes, and name each qubit's gate"
    )
    add("--circuit", metavar="FILE", help="write the memory experiment as a Stim circuit")
    add("--plot", metavar="FILE", help="draw the qubits, coloured by their frames")

    add = command("choose", "list the codes that meet a target failure rate", code=None)
    add("--target", type=float, required=True, metavar="P_FAIL", help="the highest that will do")
    add("--codes", nargs="+", metavar="CODE", help="default: the built-in and surface codes")
    add("--p", type=float, help="the error probability of a qubit in a cycle")
    _add_eccentricities(add)
    _add_chip(add)
    _add_memory(add)

    command("code", "describe a code")

    add = command("track", "estimate the channel from a record of syndromes")
    add("record", metavar="FILE", help="a syndrome for each cycle: X-type checks, then Z-type")
    _add_record(add)
    add("--frames", metavar="FILE", help="each cycle's frame, as .npy or CSV (default: identity)")

    _add_learn(command("learn", "learn a device's error model from detection events", None))
    purpose = "learn, turn and decode in a closed loop, on simulated devices with noisy checks"
    _add_closed_loop(command("memory", purpose, "surface-5x5"))
    return top


def _add_record(add: Any) -> None:
    formats = parts.names("record format")
    add("--format", choices=formats, help="of the record (default: its suffix, before any .gz)")
    add(
        "--bit-order",
        choices=("little", "big"),
        default="little",
        help="big reverses the bits of each packed byte, or else of each row (default: little)",
    )
    add("--appended", type=int, default=0, metavar="N", help="observables that end each row")


def _add_learn(add: Any) -> None:
    add("events", nargs="+", metavar="EVENTS", help="files with each shot's detection events, or -")
    _add_record(add)
    add("--circuit", metavar="FILE", help="the Stim circuit that ran; its noise is the prior")
    add("--dem", metavar="FILE", help="a detector error model as the prior, in place of --circuit")
    add("--measurements", action="store_true", help="EVENTS holds raw measurements")
    add(
        "--sweep",
        action="append",
        metavar="FILE",
        help="the sweep bits that go with the measurements",
    )
    add(
        "--observables",
        action="append",
        metavar="FILE",
        help="count failures on the odd shots, with a fit to the even ones; FILE may be EVENTS",
    )
    add("--window", type=count, metavar="SHOTS", help="look for drift between windows this long")
    add("--out", metavar="FILE.dem", help="write the learned model")
    add("--csv", metavar="FILE", help="write a row for each mechanism, and for each window")
    add("--plot", metavar="FILE", help="draw the device with its error rates")


def _add_code(add: Any, default: str) -> None:
    add(
        "--code",
        help="n,k,dx/dz or [[n,k,d]]; or reed-muller-15, bch-31, golay-23, steane-7, "
        "bb-72, bb-144, surface-DXxDZ, toric-D; or a file of JSON or Pauli strings "
        f"(default: {default})",
    )
    add("--hx", metavar="FILE", help="the X-type checks")
    add("--hz", metavar="FILE", help="the Z-type checks")
    add(
        "--distances",
        type=int,
        nargs=2,
        metavar=("DX", "DZ"),
        help="give them where they are too costly to compute",
    )


def _add_rounds(add: Any) -> None:
    add(
        "--readout-error",
        type=float,
        metavar="Q",
        help="the chance that a check's result is flipped (default: 0)",
    )
    add(
        "--rounds",
        type=count,
        metavar="R",
        help="noisy ones in a shot (default: 1 if Q is 0, else the smaller distance)",
    )


def _add_memory(add: Any) -> None:
    add(
        "--decoder",
        choices=parts.names("decoder"),
        default="counting",
        help="matching and bposd decode a sampled memory experiment (default: counting)",
    )
    _add_rounds(add)
    add("--shots", type=count, help="the most to take for a rate; design takes 0, for none")
    add("--target-error", type=float, help="stop at this relative error (default: 0.05, if quick)")
    add("--seed", type=count, help="of the random draws (default: 0)")


def _add_eccentricities(add: Any) -> None:
    add(
        "--eccentricities",
        type=float,
        nargs=3,
        metavar=("A", "B", "C"),
        help="the shares of errors along the channel's own axes (default: 0.7 0.2 0.1)",
    )


def _add_chip(add: Any) -> None:
    add("--calibration", metavar="FILE", help="a table of qubit, t1_us and t2_us, or Qiskit's JSON")
    add(
        "--qubits",
        type=qubit_list,
        nargs="+",
        metavar="0-14,20",
        help="which of the chip's qubits to use, in the code's order",
    )
    add("--cycle-time", type=float, metavar="SECONDS", help="how long the qubits idle in a cycle")


def _add_noise(add: Any) -> None:
    add(
        "--noise",
        choices=parts.names("noise"),
        default="oriented",
        help="the true channel's kind (default: oriented)",
    )
    add("--p", type=float, nargs="+", default=[1e-2], help="error probabilities (default: 0.01)")
    _add_eccentricities(add)
    add(
        "--drift",
        type=float,
        metavar="VARIANCE",
        help="the variance per cycle of the orientation's random walk",
    )
    add(
        "--per-qubit",
        action="store_true",
        default=None,
        help="give each qubit its own channel, filter and frame",
    )
    add(
        "--spread",
        type=float,
        metavar="RADIANS",
        help="with --per-qubit: how far each qubit's channel is turned from a common one",
    )


def _add_trials(add: Any, trials: int) -> None:
    add("--trials", type=count, default=trials, help=f"how many to run (default: {trials})")
    add("--seed", type=count, default=0, help="of the random draws (default: 0)")
    add("--target-error", type=float, help="add trials until the relative error is this small")
    add("--out", metavar="DIR", help="store the trials here, and resume from here")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_closed_loop(add: Any) -> None:
    _add_noise(add)
    _add_chip(add)
    add(
        "--decoder",
        choices=parts.names("decoder"),
        default="matching",
        help="matching (the default) or bposd",
    )
    _add_rounds(add)
    add("--shots", type=count, help="for each trial, which is one device (default: 64 blocks)")
    add("--block", type=count, help="shots between updates (default: 200, or 1,000 rounds if more)")
    add("--cliffords", action="store_true", help="only permute the axes")
    _add_trials(add, 32)
    add("--plot", metavar="FILE", help="plot the learning curves")


def _add_run(add: Any) -> None:
    _add_noise(add)
    add(
        "--rotation",
        type=float,
        metavar="RADIANS",
        help="add a steady rotation in each cycle, about a random axis",
    )
    add(
        "--assumed-rotation",
        type=float,
        metavar="RADIANS",
        help="the rotation that gaussian expects (default: --rotation)",
    )
    add(
        "--assumed-drift",
        type=float,
        metavar="VARIANCE",
        help="the drift that the filter expects (default: --drift)",
    )
    add(
        "--estimator",
        choices=parts.names("estimator"),
        nargs="+",
        default=["grid"],
        help="several are compared with the first, on the same trials (default: grid)",
    )
    add(
        "--policy",
        choices=parts.names("policy"),
        help="how the belief picks the frame (default: the filter's best)",
    )
    add("--temperature", type=float, help="how widely the thompson policy explores (default: 0.6)")
    add("--points", type=count, metavar="N", help="grid points, angle cells or particles")
    add(
        "--shared-grid",
        action="store_true",
        default=None,
        help="use one grid for all trials, which suits a GPU or TPU",
    )
    add(
        "--decoder",
        choices=parts.names("decoder"),
        default="counting",
        help="counting (the default) or lookup",
    )
    add(
        "--max-cycles",
        type=count,
        help="stop a trial that lives this long, and count it as censored",
    )
    _add_trials(add, 1000)
    add("--plot", metavar="FILE", help="plot lifetimes and survival curves")
