"""Processes, for work that holds Python's lock.

`multiprocessing` would run a user's script again in each, and loky needs `pgrep` to stop them.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxqec._support.machine import cores

_START = (
    "import pickle, sys; sys.path[:], parent = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve(parent)"
)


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


class Workers:
    """Up to `count` processes, each fed by a thread, and started when it is first needed.

    Args:
        count: How many.
        work: What one of them did, for the message if it dies.
        environment: More variables for them.
    """

    def __init__(self, count: int, work: str, environment: dict[str, str] | None = None) -> None:
        self._threads, self._own, self._work = ThreadPoolExecutor(count), threading.local(), work
        one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self._environment = os.environ | one_thread | (environment or {})
        self._processes: list[subprocess.Popen] = []
        self._lock, self._is_closed = threading.Lock(), False

    def submit(self, function: Callable, *arguments: Any) -> Future:
        """Call a module's function in any free process. If that dies, the result is `OSError`."""
        return self._threads.submit(self._call, function, arguments)

    def close(self) -> None:
        """Stop the processes at once."""
        with self._lock:
            self._is_closed = True
            self._threads.shutdown(wait=False, cancel_futures=True)
            for process in self._processes:
                process.kill()
        self._threads.shutdown()
        for process in self._processes:
            with contextlib.suppress(OSError), process:  # Leaving it closes the pipes, and waits.
                pass

    def _call(self, function: Callable, arguments: tuple) -> Any:
        messages: list[Any] = [(function, arguments)]
        if not hasattr(self._own, "process"):
            self._own.process = self._start()
            messages.insert(0, (sys.path, os.getpid()))
        process = self._own.process
        try:
            process.stdin.write(b"".join(map(pickle.dumps, messages)))
            process.stdin.flush()
            result, error = pickle.load(process.stdout)  # From this run's own child.
        except (OSError, EOFError, pickle.UnpicklingError):
            status = process.wait()
            cause = "was killed, perhaps for lack of memory" if status == -9 else "crashed"
            raise OSError(f"a process that {self._work} died: it {cause} ({status=})") from None
        if error is not None:
            raise error
        return result

    def _start(self) -> subprocess.Popen:
        """The parent alone answers Ctrl-C. A child is deaf to it from birth, as this thread is."""
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        with self._lock:
            if self._is_closed:
                raise OSError("the workers have stopped")
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._processes.append(process)
        return process


def serve(parent: int) -> None:
    """Answer the calls on standard input, for no longer than the parent lives."""
    import cloudpickle

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    calls: Any = sys.stdin.buffer
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A user's decoder may print.
    with contextlib.suppress(BrokenPipeError):
        while calls.peek(1):
            try:
                function, arguments = pickle.load(calls)
                answer = cloudpickle.dumps((function(*arguments), None))
            except Exception as error:
                answer = cloudpickle.dumps((None, error))
            answers.write(answer)
            answers.flush()
    os._exit(0)
