"""Keeps the trials of a user's edited code apart from those that its earlier code stored.

A run notes a hash of its traced program, under the name of the JAX and jaxqec that traced it.
Others trace the same code differently. Under those, some stored trials are run again instead.
"""

import functools
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np

from jaxqec.campaign._store import Store
from jaxqec.results import Batch

# Rounding can change the whole course of a long trial, so short ones are repeated; but not so short
# that the filter hardly acts in them.
_TRIALS_TO_REPEAT, _FEWEST_ERRORS, _LEAST_AGREEMENT = 32, 4, 0.75


@functools.cache
def tracer_name() -> str:
    """Return a name that changes with JAX, and with any of jaxqec's code."""
    source = b"".join(x.read_bytes() for x in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"jax {jax.__version__}, jaxqec {hashlib.sha256(source).hexdigest()[:16]}"


def refuse_edited_code(
    store: Store, problem: dict, digest: str, repeat: Callable[[int, list[range]], Iterable[Batch]]
) -> None:
    """Refuse to go on if the store has trials of this problem that other code made.

    `repeat(seed, spans)` runs trials with today's code, whose traced program has this `digest`.
    """
    for key, run in store.runs().items():
        if run["problem"] != problem:
            continue
        noted = run.get("own_code", {}).get(tracer_name())
        if noted is None and _repeats(store.read(key)[0], functools.partial(repeat, run["seed"])):
            store.note_code(key, {tracer_name(): digest})
        elif noted != digest:
            raise ValueError(
                f"the code of your noise model, filter, policy or decoder has changed since "
                f"{store.directory} stored trials of it, and the two cannot be mixed; use a new "
                "directory, or give the class a new name"
            )


def _repeats(stored: list[Batch], run: Callable[[list[range]], Iterable[Batch]]) -> bool:
    """Tell whether short stored trials end as they did, if they are run again."""
    if not stored:
        return True
    old = _by_trial(stored)
    order = sorted(old, key=lambda x: (old[x][0] < _FEWEST_ERRORS, old[x][0]))
    new = _by_trial(run([range(x, x + 1) for x in order[:_TRIALS_TO_REPEAT]]))
    alike = [np.allclose(new[x], old[x], rtol=1e-3, atol=1e-4) for x in new]
    return bool(np.mean(alike) >= _LEAST_AGREEMENT)


def _by_trial(batches: Iterable[Batch]) -> dict[int, tuple]:
    names = ("error_cycles", "lifetimes", "frobenius_errors")
    rows = (zip(x.span, *(x.columns[name] for name in names), strict=True) for x in batches)
    return {index: tuple(row) for batch in rows for index, *row in batch}
