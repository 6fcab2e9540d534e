"""`jaxqec memory`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import jaxqec as jq
from jaxqec.cli._arguments import add_chip, add_code, add_noise, add_rounds, add_trials
from jaxqec.cli._cluster import cluster
from jaxqec.cli._noise import check_noise_flags, chip_from, noise_from
from jaxqec.cli._parsing import count
from jaxqec.cli._shared import MEMORY_FLAGS, check_plot_beside_out, code_from, given, print_json
from jaxqec.cli._summaries import plot_results

EXAMPLE = "--code surface-5x5 --per-qubit --eccentricities 0.98 0.01 0.01 --plot curves.png"


def add_flags(add: Any) -> None:
    add_code(add, "surface-5x5")
    add_noise(add)
    add_chip(add)
    add("--decoder", "matching or bposd", default="matching", part="decoder")
    add_rounds(add)
    add("--shots", "for each trial, which is one device (default: 64 blocks)", type=count)
    add("--block", "shots between updates (default: 200, or 1,000 rounds if more)", type=count)
    add("--cliffords", "only permute the axes", action="store_true")
    add_trials(add, 32)
    add("--plot FILE", "plot the learning curves")


def memory(arguments: Namespace) -> None:
    from jaxqec.memory import make_memory_problem

    check_plot_beside_out(arguments)
    code = code_from(arguments, needs_distances=False, default="surface-5x5")
    noises, notes = _noises(arguments, code.n)
    options = given(arguments, *MEMORY_FLAGS, "decoder", "shots", "block", "cliffords")
    for noise in noises:  # Every job is checked before the first one runs.
        make_memory_problem(code, noise, **options)
    for note in notes:
        warnings.warn(note, stacklevel=1)
    options |= given(arguments, "trials", "seed", "target_error", "out")
    results = []
    with cluster(arguments.scheduler) as client:
        for noise in noises:
            results.append(jq.simulate_memory(code, noise, client=client, progress=True, **options))
            if arguments.json:
                print_json(results[-1].to_dict() | {"notes": notes + results[-1].notes})
            else:
                print(results[-1], flush=True)
    plot_results(results, arguments.plot)


def _noises(arguments: Namespace, n: int) -> tuple[list[jq.Noise], list[str]]:
    if arguments.calibration is None:
        if given(arguments, "cycle_time", "qubits"):
            raise ValueError("--cycle-time and --qubits go with --calibration")
        check_noise_flags(arguments)
        return [noise_from(arguments, p) for p in dict.fromkeys(arguments.p)], []
    if (
        arguments.cycle_time is None
        or {"noise", "p", "eccentricities", "spread"} & arguments.given_flags
    ):
        raise ValueError(
            "--calibration needs --cycle-time, and takes no --noise, --p, --spread or "
            "--eccentricities"
        )
    channel, notes = chip_from(arguments, n)
    return [jq.GivenNoise(channel, **given(arguments, "drift"))], notes
