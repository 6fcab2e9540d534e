"""What a computation knew when Ctrl-C or a dead worker stopped it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

_STOPS = (KeyboardInterrupt, OSError)
_ATTRIBUTE = "result_so_far"


@contextlib.contextmanager
def keeping_result(so_far: Callable[[str], Any], stops: Any = _STOPS) -> Iterator[None]:
    """If the block is stopped, attach the result so far to the exception, and let that go on.

    `so_far` gets the reason, for a note, and returns None if nothing is known yet.
    """
    try:
        yield
    except stops as stop:
        reason = "interrupted" if isinstance(stop, KeyboardInterrupt) else "stopped by an error"
        setattr(stop, _ATTRIBUTE, so_far(reason))
        raise


@contextlib.contextmanager
def showing_result(show: Callable[[Any], None]) -> Iterator[None]:
    """If the block is stopped with a result so far, show that, and let the exception go on."""
    try:
        yield
    except _STOPS as stop:
        if (result := getattr(stop, _ATTRIBUTE, None)) is not None:
            show(result)
        raise
