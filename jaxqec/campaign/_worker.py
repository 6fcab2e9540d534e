"""What a Dask worker runs."""

import functools
import itertools
import threading
from typing import Any

import jax
import numpy as np

from jaxqec.engine import Problem, Runner, Stopped, plans_for
from jaxqec.results import Batch

_compiling = threading.Lock()
_turn = itertools.count()


def libraries() -> dict[str, str]:
    """Return the versions of the code that computes trials in this process."""
    from importlib import metadata

    import jaxlib

    import jaxqec

    loaded = {module.__name__: module.__version__ for module in (jaxqec, jax, jaxlib, np)}
    return loaded | {"optax": metadata.version("optax")}  # Importing it is slow.


@functools.lru_cache(maxsize=32)
def _runner(problem: Problem, device: Any) -> Runner:
    return Runner(problem, plans_for(problem), [device])


def _prepare(problem: Problem) -> list[Runner]:
    with _compiling:
        return [_runner(problem, device) for device in jax.local_devices()]


def warm_up(problem: Problem) -> tuple[int, int]:
    """Compile, and return the number of lanes and the most trials that a batch may hold."""
    return _prepare(problem)[0].lanes


def run_batch(problem: Problem, seed: int, span: range) -> tuple[Batch, dict[str, str]] | None:
    """Use one thread and one device; Dask runs as many of these as the worker has threads."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(_: int) -> None:
        # Dask cannot interrupt a task. It marks one whose client has cancelled it, or has gone.
        if task.state == "cancelled":
            raise Stopped

    runners = _prepare(problem)
    try:
        (batch,) = runners[next(_turn) % len(runners)].batches(seed, [span], stop_if_cancelled)
    except Stopped:
        return None
    return batch, libraries()
