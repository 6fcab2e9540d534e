"""The simulated devices of one memory experiment, and their statistics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqec._support.console import printable
from jaxqec.results._labels import code_name, headings
from jaxqec.results._result import Measurement

ARMS = {
    "": "adapting",
    "static_": "unturned, blind",
    "informed_": "unturned, learning",
    "oracle_": "oracle",
}
"""Each way to run a device, by the prefix of its keys."""

_FEW_FAILURES, _FEW_DEVICES = 10, 4
_STILL_ENOUGH = 0.02  # The variance of the drift in one block.


def curve_edges(shots: int, block: int) -> np.ndarray:
    """Return where the curve's stretches end: at doubling shots, and then by quarters."""
    halves = [shots >> x for x in range(2, shots.bit_length()) if shots >> x >= block]
    return np.unique([*halves, shots // 2, shots - shots // 4, shots])


def stretch_shots(problem: dict[str, Any]) -> np.ndarray:
    """Return each stretch's shots of each circuit, which get blocks in turn. A code has one."""
    count, block = len(problem.get("circuits", [0])), problem["block"]
    turns, rest = np.divmod(curve_edges(problem["shots"], count * block)[:, None], count * block)
    so_far = turns * block + np.clip(rest - block * np.arange(count), 0, block)
    return np.diff(so_far, axis=0, prepend=0)


@dataclass(frozen=True, eq=False, repr=False)
class MemoryResult:
    """What `simulate_memory` returns. Printing it gives a summary, and `to_dict` every figure.

    Attributes:
        problem: The code or circuits, the noise and the options, as JSON values.
        seconds: The time spent on these trials, without compiling.
        compile_seconds: The time spent compiling, and on the oracle's first design.
        device: The kind of processor that ran the filters.
    """

    problem: dict[str, Any]
    seconds: float
    compile_seconds: float
    device: str
    _columns: dict[str, np.ndarray]

    @property
    def p(self) -> float:
        """The error probability; its mean over the qubits, if they differ."""
        return self.problem["p"]

    @property
    def trials(self) -> int:
        """The number of simulated devices."""
        return len(self._columns["failures"])

    @property
    def p_fail(self) -> float:
        """The share of the last quarter's shots that failed, summed over circuits; never zero."""
        return _rate(*self._counted()[""]).value

    @property
    def p_fail_se(self) -> float:
        """Its standard error, from the spread between devices."""
        return _rate(*self._counted()[""]).se

    @property
    def curve(self) -> list[dict[str, float]]:
        """The failure rates, with the baselines', in stretches of shots that end at `shots`."""
        failures, sizes = self._failures, stretch_shots(self.problem)
        return [
            {"shots": int(end)}
            | _keys({x: (failures[:, arm, index], size) for arm, x in enumerate(ARMS)})
            for index, (end, size) in enumerate(zip(sizes.sum(1).cumsum(), sizes, strict=True))
        ]

    @property
    def notes(self) -> list[str]:
        """What a reader must know before quoting these figures."""
        problem, notes = self.problem, []
        few = {ARMS[x]: int(each.sum()) for x, (each, _) in self._counted().items()}
        if few := {name: count for name, count in few.items() if count < _FEW_FAILURES}:
            notes.append(
                f"few shots failed ({'; '.join(f'{x}: {count}' for x, count in few.items())}), so "
                "those rates are rough, and half a failure stands in for none; use more trials"
            )
        if self.trials < _FEW_DEVICES:
            notes.append("there are too few trials for the errors to show how devices differ")
        if problem.get("turn_error") == 0:
            notes.append("turns are free here; give a turn error if they are not")
        if (variance := problem["drift"] * problem["block"] * problem["rounds"]) > _STILL_ENOUGH:
            notes.append(
                f"the noise stands still within a block, but drifts by a variance of "
                f"{variance:.2g} between blocks, which flatters the oracle; shorten the block"
            )
        return notes

    @property
    def _failures(self) -> np.ndarray:
        """Shape (devices, `ARMS`, stretches, circuits)."""
        failures = self._columns["failures"]
        return failures.reshape(*failures.shape[:3], -1)

    def _counted(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return failures and shots by circuit. What never changes counts all its shots."""
        failures, shots = self._failures, stretch_shots(self.problem)
        steady = () if self.problem["drift"] else ("static_", "oracle_")
        return {
            x: (failures[:, arm].sum(1), shots.sum(0))
            if x in steady
            else (failures[:, arm, -1], shots[-1])
            for arm, x in enumerate(ARMS)
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as JSON values."""
        problem = self.problem
        options = ("decoder", "p", "drift", "readout_error", "rounds", "shots", "block")
        return {
            "code": problem["code"] and code_name(problem),
            "turn_error": problem.get("turn_error", 0.0),
            "noise": problem["noise"]["name"],
            **{key: problem[key] for key in options},
            "trials": self.trials,
            **_keys(self._counted()),
            "curve": self.curve,
            "seconds": self.seconds,
            "seconds_sampling_and_decoding": float(self._columns["seconds_sampling"].sum()),
            "compile_seconds": self.compile_seconds,
            "device": self.device,
            "notes": self.notes,
            "problem": problem,
        }

    def __repr__(self) -> str:
        row = self.to_dict()
        figures = {
            name: f"{row[f'{x}p_fail']:.3e} ± {row[f'{x}p_fail_se']:.1e}"
            for x, name in ARMS.items()
        }
        figures["trials"] = (
            f"{self.trials:,} devices; p_fail is that of the last quarter of the shots"
            + ", summed over the circuits" * (self._failures.shape[-1] > 1)
        )
        figures["time"] = (
            f"{self.seconds:.1f} s, {row['seconds_sampling_and_decoding']:.1f} s of it in Stim and "
            f"the decoder, after {self.compile_seconds:.1f} s of compiling"
        )
        lines = headings([self.problem])
        lines += [f"  {name:<19} {text}" for name, text in figures.items()]
        return printable("\n".join(lines + [f"  Note: {note}." for note in self.notes]))


def _rate(failures: np.ndarray, shots: np.ndarray) -> Measurement:
    """The error is never less than that of the shots alone, which few devices can fall below."""
    devices, totals = len(failures), len(failures) * shots
    rates = (failures.sum(0) + 0.5 / len(shots) * (not failures.any())) / totals
    of_shots = np.sum(rates * np.maximum(1 - rates, 0.5 / totals) / totals)
    of_devices = np.var(failures @ (1 / shots), ddof=1) / devices if devices > 1 else 0
    return Measurement(float(rates.sum()), math.sqrt(max(of_shots, of_devices)))


def _keys(counted: dict[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    return {
        f"{prefix}p_fail{suffix}": value
        for prefix, each in counted.items()
        for suffix, value in zip(("", "_se"), _rate(*each), strict=True)
    }
