"""The speed of `jaxqec run`, beside the baseline in C."""

import json
import os
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from measuring import cold, show

from jaxqec._support.machine import cores

REPEATS = 3

# Each row's flags, and the least that its ratio to the baseline should be.
ROWS = {
    "--trials 8000": 1.3,
    "--points 300000": 0.13,
    "--policy thompson": 0.6,
    "--decoder lookup": 0.6,
    "--drift 1e-4": 0.6,
    "--per-qubit --trials 200": 0.15,
    "--estimator smc --trials 4000": 1.2,
    "--estimator gaussian --drift 1e-4": 8,
    "--estimator gaussian --per-qubit": 4,
    "--estimator gaussian --trials 80000": None,
    "--estimator gaussian --drift 1e-8 --p 1e-5 --trials 8": None,
    "--p 1e-3": None,
    "--code 31,6,7/5 --p 1e-3 --trials 64": None,
    "--trials 80000": None,
    "--estimator smc --points 20000": None,
}


def _row(flags, cache):
    return json.loads(cold("run", *flags, "--json", cache=cache)[2])


def table(_):
    """Run the baseline just before each run of a row, so that both meet the same machine."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise SystemExit("the baseline needs a C compiler: install one, or set CC")
    with tempfile.TemporaryDirectory() as directory:
        program, source = Path(directory, "baseline"), Path(__file__).with_name("baseline.c")
        build = [compiler, "-O3", "-march=native", "-pthread", source, "-lm", "-o", program]
        subprocess.run(build, check=True)
        baselines = []
        for flags, target in ROWS.items():
            speeds = []
            for _ in range(REPEATS):
                output = subprocess.check_output([program, "4000", str(cores())])
                baselines.append(float(output.split()[0]))
                row = _row(flags.split(), directory)
                speeds.append(row["error_cycles"] / row["seconds"])
            ratios = [a / b for a, b in zip(speeds, baselines[-REPEATS:], strict=True)]
            show(
                f"jaxqec run {flags}",
                f"{statistics.median(speeds):>10,.0f} error cycles/s, "
                f"{statistics.median(ratios):.3g} times the baseline"
                + (f" (target {target})" if target else ""),
            )
        show("the baseline in C", f"{statistics.median(baselines):>10,.0f} error cycles/s")


def storing(_):
    for flags in ("--trials 16000", "--estimator gaussian --trials 250000"):
        costs = []
        with tempfile.TemporaryDirectory() as directory:
            for pair in range(9):
                runs = {"plain": [], "stored": ["--out", Path(directory, str(pair))]}
                order = sorted(runs, reverse=pair % 2)
                seconds = {x: _row(flags.split() + runs[x], directory)["seconds"] for x in order}
                costs.append(seconds["stored"] / seconds["plain"] - 1)
        error = statistics.stdev(costs) / len(costs) ** 0.5
        show(f"--out with {flags}", f"{statistics.mean(costs):+.1%} ± {error:.1%} over 9 pairs")
