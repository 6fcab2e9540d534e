"""A device's detection events, or the raw measurements that give them, with the observables."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqec._support import checks
from jaxqec._support.files import PathLike
from jaxqec.io._headers import shot_columns
from jaxqec.io._shots import MAX_APPENDED, Row, format_of, read_rows

_BITS_IN_A_BLOCK = 2**23


@dataclasses.dataclass(frozen=True)
class EventFiles:
    """A record and its companions. These go by their suffixes, or else by the record's format."""

    path: PathLike
    format: str | None = None
    appended: int = 0
    measurements: bool = False
    sweep: PathLike | None = None
    observables: PathLike | None = None  # It may be the record itself.

    def rough_shots(self, prior: Any) -> int | None:
        """Return the number of shots that the record's size suggests, where its format lets it."""
        bits = self._width(prior) + max(self.appended, 0)
        sizes = {"b8": -(-bits // 8), "ptb64": bits / 8, "01": bits + 1}
        size = sizes.get(format_of(self.path, self.format))
        return (int(os.path.getsize(self.path) / size) or None) if size else None

    def _width(self, prior: Any) -> int:
        return prior.num_measurements if self.measurements else prior.num_detectors

    def blocks(self, prior: Any) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield detection events and, if asked for, observables, for a Stim circuit or model."""
        appended = checks.whole_number("appended", self.appended, 0, MAX_APPENDED)
        format, count = format_of(self.path, self.format), prior.num_observables
        is_inside = self.observables is not None and os.path.samefile(self.observables, self.path)
        if self.observables is not None and not count:
            raise ValueError("--observables needs a circuit or model that declares some")
        if is_inside and not self.measurements:
            appended = count if format == "dets" else appended
            if appended != count:
                raise ValueError(
                    f"to take the observables from the record, give --appended {count}"
                )

        width = self._width(prior)
        block = 64 * int(np.clip(_BITS_IN_A_BLOCK // 64 // max(width, 1), 1, 512))
        name = "measurement" if self.measurements else "detector"
        rows = read_rows(self.path, format, _row(width, appended, name, block))
        shots = (
            self._converted(rows, prior, format, block)
            if self.measurements
            else (np.hsplit(x, [width]) for x in rows)
        )
        if self.observables is None:
            yield from ((events, None) for events, _ in shots)
        elif is_inside:
            for events, flips in shots:
                if flips.shape[1] != count:
                    raise ValueError(f"{self.path} has no columns for the observables, from L0 on")
                yield events, flips
        else:
            row = _row(0, count, "observable", block)
            yield from self._beside((x for x, _ in shots), self.observables, format, row)

    def _converted(
        self, rows: Iterator[np.ndarray], circuit: Any, format: str, block: int
    ) -> Iterator[Any]:
        converter, sweeps = circuit.compile_m2d_converter(), circuit.num_sweep_bits
        pairs: Iterator[tuple[np.ndarray, Any]] = ((x, None) for x in rows)
        if self.sweep is not None:
            if not sweeps:
                raise ValueError("--sweep is given, but the circuit has no sweep bits")
            pairs = self._beside(rows, self.sweep, format, _row(sweeps, 0, "sweep bit", block))
        elif sweeps:
            warnings.warn("without --sweep, the circuit's sweep bits are taken as 0", stacklevel=1)
        for results, sweep in pairs:
            yield converter.convert(
                measurements=np.ascontiguousarray(results[:, : circuit.num_measurements]),
                sweep_bits=None if sweep is None else np.ascontiguousarray(sweep),
                separate_observables=True,
            )

    def _beside(
        self, blocks: Iterator[np.ndarray], path: PathLike, fallback: str, row: Row
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        others, done = read_rows(path, format_of(path, None, fallback), row), 0
        for block in blocks:
            other = next(others, block[:0])
            if len(other) != len(block):
                raise self._unequal(
                    path, len(other) < len(block), done + min(map(len, (block, other)))
                )
            yield block, other
            done += len(block)
        if next(others, None) is not None:
            raise self._unequal(path, False, done)

    def _unequal(self, path: PathLike, is_short: bool, shots: int) -> ValueError:
        short, long = (path, self.path) if is_short else (self.path, path)
        return ValueError(
            f"{short} ends after {shots:,} shots, but {long} has more; one of them is truncated, "
            "or has the wrong width"
        )


def _row(width: int, appended: int, name: str, block: int) -> Row:
    match = functools.partial(shot_columns, width=width, appended=appended, what=name)
    return Row(width, appended, "shot", name, block, match)
