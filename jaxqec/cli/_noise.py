"""Noise models and other parts, from their flags."""

import inspect
from argparse import Namespace
from typing import Any

from jaxqec._support import parts
from jaxqec.io import idle_channel, read_chip
from jaxqec.noise import Channel, Noise

_SCOPES = {
    "eccentricities": "oriented noise",
    "drift": "noise that can drift",
    "per_qubit": "noise that can differ between qubits",
}


def takes(kind: type, option: str) -> bool:
    """Tell whether a part has this option."""
    return option in inspect.signature(kind).parameters


def build(kind: type, **options: Any) -> Any:
    """Return a part with those of the given options that it takes."""
    return kind(
        **{x: value for x, value in options.items() if value is not None and takes(kind, x)}
    )


def noise_from(arguments: Namespace, p: float) -> Noise:
    """Return the noise model that the flags name."""
    options = {x: getattr(arguments, x) for x in _SCOPES}
    return build(parts.load("noise", arguments.noise), p=p, **options)


def refuse_ignored(arguments: Namespace, applies: dict[str, tuple[bool, str]]) -> None:
    """Refuse a flag that was given but does not apply, and say where it does."""
    for flag, (does_apply, scope) in applies.items():
        if getattr(arguments, flag) is not None and not does_apply:
            raise ValueError(f"--{flag.replace('_', '-')} applies only to {scope}")


def check_noise_flags(arguments: Namespace) -> None:
    """Refuse a flag that the noise model does not take."""
    kind = parts.load("noise", arguments.noise)
    refuse_ignored(arguments, {x: (takes(kind, x), scope) for x, scope in _SCOPES.items()})


def chip_from(arguments: Namespace, n: int) -> tuple[Channel, list[str]]:
    """Return the channels of a calibration's chosen qubits, and notes on them."""
    chip, qubits = read_chip(arguments.calibration), arguments.qubits
    if qubits is None and len(chip) != n:
        raise ValueError(
            f"{arguments.calibration} has {len(chip)} rows, but the code has {n} qubits"
            + f"; choose them with --qubits, such as --qubits 0-{n - 1}" * (len(chip) > n)
        )
    channel, notes = idle_channel(
        chip, arguments.cycle_time, sorted(chip) if qubits is None else qubits
    )
    if len(channel.p) != n:
        raise ValueError(f"--qubits names {len(channel.p)} qubits, but the code has {n}")
    return channel, notes
