"""Processes, for work that holds Python's lock."""

import multiprocessing
import signal
from typing import Any

from jaxqec._support.machine import cores


def has_workers() -> bool:
    """Tell whether more processes are allowed, and would help."""
    return cores() > 1 and not multiprocessing.current_process().daemon


def start_workers(count: int) -> Any:
    """Return an executor. Stop it with `shutdown(kill_workers=True)`."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        count,
        initializer=signal.signal,  # The parent alone answers Ctrl-C.
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )
