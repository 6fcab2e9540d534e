"""The `jaxqec` command."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxqec._support.console import PLAIN
from jaxqec.cli._arguments import parser

__all__ = ["main"]


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxqec: warning: {message}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=PLAIN)
    arguments = parser().parse_args(argv)
    arguments.is_program = argv is None  # And not a call in someone else's process.
    if arguments.is_program:
        # XLA reports a harmless mismatch for every cached program (jax-ml/jax#38445).
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Imported late, so that --help need not wait for JAX.
            module = importlib.import_module(f"jaxqec.cli._{arguments.command}")
            if arguments.is_program and "jax" in sys.modules:
                from jaxqec._support.program_cache import keep_programs, private_directory

                keep_programs(private_directory())
            getattr(module, arguments.command)(arguments)
    except KeyboardInterrupt:
        resume = "; the same command resumes it" * bool(
            arguments.command in ("run", "memory") and arguments.out
        )
        print(f"jaxqec: interrupted{resume}", file=sys.stderr, flush=True)
        return _leave(130, argv)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, FloatingPointError, OSError, MemoryError) as error:
        print(f"jaxqec: error: {_explain(error)}", file=sys.stderr, flush=True)
        return _leave(2, argv)
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _leave(status: int, argv: Sequence[str] | None) -> int:
    """As a program, exit at once: Python would wait for any thread that is still compiling."""
    if argv is None:
        sys.stdout.flush()
        os._exit(status)
    return status
