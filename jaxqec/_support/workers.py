"""Processes, for work that holds Python's lock."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import warnings
from typing import Any

from jaxqec._support.machine import cores


def has_workers() -> bool:
    """Tell whether more processes are allowed, and would help."""
    return cores() > 1 and not multiprocessing.current_process().daemon


def pickled_for_workers(job: Any, name: str) -> bytes | None:
    """Return a job for other processes; None if the work must stay in this one."""
    import cloudpickle

    if not has_workers():
        return None
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        warnings.warn(f"{name} runs on one core: {error}", stacklevel=1)
        return None


def start_workers(count: int, environment: dict[str, str] | None = None) -> Any:
    """Return an executor. Stop it with `shutdown(kill_workers=True)`."""
    from loky import ProcessPoolExecutor

    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return ProcessPoolExecutor(
        count, initializer=_serve, initargs=(os.getpid(),), env=one_thread | (environment or {})
    )


def _serve(parent: int) -> None:
    """The parent alone answers Ctrl-C, and no worker outlives it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
