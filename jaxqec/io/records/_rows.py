"""What is asked of a record's rows, and what a reader gives back."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

MAX_APPENDED = 4_000

T = TypeVar("T")


class Block(NamedTuple):
    """Some rows of a file. A table or an archive may lack the appended bits."""

    bits: np.ndarray
    counts: np.ndarray | None = None  # How many rows each stands for.
    registers: tuple[int, ...] = ()  # Their sizes, where Qiskit wrote the file.


class Row(NamedTuple):
    """What a file's rows hold."""

    width: int
    appended: int  # Observables, which follow.
    name: str  # Such as `shot`, for messages.
    bit_name: str  # Such as `detector`.
    block: int  # Rows to read at once; a multiple of 64.
    match: Callable[[list[str]], list[int]]  # Picks the columns of a table by its header.
    bit_order: str = "little"
    is_companion: bool = False  # Then the bit order is only a guess, and only for packed bytes.

    @property
    def bits(self) -> int:
        return self.width + self.appended

    @property
    def wrong_width(self) -> str:
        rounds = ""
        if self.bit_name in ("detector", "measurement"):
            rounds = ", as with another number of rounds than the circuit"
        if self.bit_name in ("check", "detector"):
            hint = f"if observables follow the {self.bit_name}s, give --appended"
            return f"has the wrong width{rounds} ({hint})"
        return f"has the wrong number of {self.bit_name}s{rounds}"

    def wrong_length(self, place: str, found: int) -> ValueError:
        return ValueError(
            f"{place}: the {self.name} has {found} bits, but {self.bits} were expected; the record "
            f"is truncated or {self.wrong_width}"
        )

    def in_order(self, bits: np.ndarray) -> np.ndarray:
        """Return rows that were not packed. The big order starts at their other end."""
        return bits[:, ::-1] if self.bit_order == "big" and not self.is_companion else bits

    def refuse_big_order(self, source: Any) -> None:
        """Call this where a file numbers its bits."""
        if self.bit_order == "big" and not self.is_companion:
            raise ValueError(f"--bit-order big does not apply to {source}, which numbers its bits")

    def unpacked(self, packed: np.ndarray, source: Any, done: int) -> np.ndarray:
        """Return the bits of rows of bytes, which follow `done` others."""
        other: Any = "big" if self.bit_order == "little" else "little"
        own: Any = self.bit_order
        bits = np.unpackbits(packed, axis=1, bitorder=own).view(bool)
        for index in done + np.flatnonzero(bits[:, self.bits :].any(axis=1))[:1]:
            bits = np.unpackbits(packed, axis=1, bitorder=other).view(bool)
            fits_other = not bits[:, self.bits :].any()
            if not (fits_other and self.is_companion):
                raise ValueError(
                    f"{source}, byte {index * packed.shape[1]} ({self.name} {index + 1}): a bit "
                    f"past the {self.bits} expected is set, so the record "
                    + f"has the other bit order (give --bit-order {other}), or " * fits_other
                    + self.wrong_width
                )
        return bits[:, : self.bits]


def in_blocks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Yield lists of `size` items, and then the rest."""
    stream = iter(items)
    return iter(lambda: list(islice(stream, size)), [])


def digits_as_bits(rows: list[bytes]) -> np.ndarray:
    """Return booleans for like strings of `0` and `1`."""
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1) == ord("1")
