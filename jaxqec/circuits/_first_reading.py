"""How release 0.3.0 read a circuit, which a tracker that it saved must keep.

A tracker's state is laid out by its circuits' operations and waits. That release ended a layer at
each end of a REPEAT block, gave the data's readout no layer of its own, tied only a readout's flip
to its operation when it scheduled gates, dropped heralds of no strength, and folded no tagged
block. It took no `E` for idle noise in a circuit with a chain, and knew no known flips.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_in_force = contextvars.ContextVar("first_reading", default=False)


@contextlib.contextmanager
def first_reading(wanted: bool = True) -> Iterator[None]:
    """In this block and thread, read circuits as release 0.3.0 did, if that is wanted."""
    token = _in_force.set(wanted)
    try:
        yield
    finally:
        _in_force.reset(token)


def is_first_reading() -> bool:
    """Tell whether circuits are now read as release 0.3.0 did."""
    return _in_force.get()
