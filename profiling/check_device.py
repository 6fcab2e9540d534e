"""Check the shared grid's results and speed on this machine's GPU or TPU.

It runs the paper's main experiment there, and the same trials on the host's CPU, whose loop is
another program. Without an accelerator, the CPU runs both.
"""

import argparse
import time

import jax
import numpy as np

import jaxqec as jq
from jaxqec.engine import Runner, make_problem, plans_for

COMPARED = 512
# From a separate simulation in NumPy: the mean lifetime, and its standard error.
REFERENCE = (645.4, 5.8)
LEAST_AGREEMENT = 0.9  # Rounding in float32 changes a percent or two of the trials.


def run(problem, device, trials, lanes=None):
    """Return the lifetimes, and the error cycles a second without compiling."""
    plans = plans_for(problem)
    runner = Runner(problem, plans, [device], lanes)
    capacity, began = runner.lanes[1], time.perf_counter()
    spans = [range(x, min(x + capacity, trials)) for x in range(0, trials, capacity)]
    batches = sorted(runner.batches(0, spans), key=lambda batch: batch.span.start)
    errors = sum(batch.columns["error_cycles"].sum() for batch in batches)
    lifetimes = np.concatenate([batch.columns["lifetimes"] for batch in batches])
    return lifetimes, errors / (time.perf_counter() - began)


def main():
    device = jax.local_devices()[0]
    on_cpu = device.platform == "cpu"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=COMPARED if on_cpu else 2**17)
    trials = parser.parse_args().trials
    grid = jq.BlochGrid()
    problem = make_problem("15,1,7/3", jq.OrientedNoise(1e-2), grid, shared_grid=True)
    lifetimes, speed = run(problem, device, trials, lanes=4 if on_cpu else None)
    host, _ = run(problem, jax.local_devices(backend="cpu")[0], min(trials, COMPARED))
    agreement = np.mean(lifetimes[: len(host)] == host)
    error = np.hypot(lifetimes.std() / trials**0.5, REFERENCE[1])
    traffic = 3 * 4 * grid.points * speed
    print(f"{device.device_kind}: {speed:,.0f} error cycles a second, or {traffic / 1e9:,.0f} GB/s")
    print(f"{agreement:.1%} of {len(host)} trials end in the same cycle as on the host")
    print(f"mean lifetime {lifetimes.mean():.1f}; expected {REFERENCE[0]} ± {error:.1f}")
    if agreement < LEAST_AGREEMENT or abs(lifetimes.mean() - REFERENCE[0]) > 4 * error:
        raise SystemExit("FAILED: this device's results are wrong")
    print("passed")


if __name__ == "__main__":
    main()
