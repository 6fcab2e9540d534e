"""`jaxqec memory`."""

import warnings
from argparse import Namespace

from jaxqec.campaign import simulate_memory
from jaxqec.cli._cluster import cluster
from jaxqec.cli._noise import check_noise_flags, chip_from, noise_from
from jaxqec.cli._shared import MEMORY_FLAGS, check_plot_beside_runs, code_from, given, print_json
from jaxqec.cli._summaries import plot_results
from jaxqec.engine import make_memory_problem
from jaxqec.noise import GivenNoise, Noise


def memory(arguments: Namespace) -> None:
    check_plot_beside_runs(arguments)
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
            results.append(simulate_memory(code, noise, client=client, progress=True, **options))
            if arguments.json:
                print_json(results[-1].to_dict() | {"notes": notes + results[-1].notes})
            else:
                print(results[-1], flush=True)
    plot_results(results, arguments.plot)


def _noises(arguments: Namespace, n: int) -> tuple[list[Noise], list[str]]:
    if arguments.calibration is None:
        if given(arguments, "cycle_time", "qubits"):
            raise ValueError("--cycle-time and --qubits go with --calibration")
        check_noise_flags(arguments)
        return [noise_from(arguments, p) for p in dict.fromkeys(arguments.p)], []
    if (
        arguments.cycle_time is None
        or {"noise", "p", "eccentricities", "spread"} & arguments._given
    ):
        raise ValueError(
            "--calibration needs --cycle-time, and takes no --noise, --p, --spread or "
            "--eccentricities"
        )
    channel, notes = chip_from(arguments, n)
    return [GivenNoise(channel, **given(arguments, "drift"))], notes
