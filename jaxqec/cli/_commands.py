"""The commands. Each has a file of its name, with an `EXAMPLE`, its flags and its function."""

import argparse
import importlib
from collections.abc import Collection
from typing import Any

from jaxqec._support.version import __version__
from jaxqec.cli._parsing import Parser

PURPOSES = {
    "run": "run trials; with no flags, the paper's main experiment",
    "report": "summarise and merge stored runs",
    "pfail": "give the failure rate of a Stim circuit or a code, and what is to blame",
    "design": "turn the qubits of Stim circuits or of a code, so that they fail least",
    "choose": "list the codes that meet a target failure rate",
    "code": "describe a code",
    "track": "estimate the channel from a record of syndromes",
    "learn": "learn a device's error model from detection events",
    "memory": "learn, turn and decode in a closed loop, on simulated devices with noisy checks",
}


def module_of(command: str) -> Any:
    """Return a command's file. It imports JAX only once it runs, so that --help need not wait."""
    return importlib.import_module(f"jaxqec.cli._{command}")


def parser(with_flags: Collection[str] = PURPOSES) -> argparse.ArgumentParser:
    """Return the parser of the command line, with the flags of these commands."""
    top = Parser(
        "jaxqec run --p 0.01 --trials 1000",
        prog="jaxqec",
        description="Learn a quantum code's noise from its syndromes, and turn the code to suit.",
        epilog="Compiled programs are kept in your cache directory. Set JAXQEC_CACHE to another "
        "directory, or to off.",
    )
    top.add_argument("--version", action="version", version=f"jaxqec {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in PURPOSES.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        sub = commands.add_parser(name, example="", help=purpose, description=description)
        if name in with_flags:
            sub.example = f"jaxqec {name} {module_of(name).EXAMPLE}"
            sub.add("--json", "print one JSON object a line", action="store_true")
            module_of(name).add_flags(sub.add)
    return top
