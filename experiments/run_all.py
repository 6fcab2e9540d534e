"""Run every experiment in one process, so that they share compiled programs."""

import importlib
import sys
import time

EXPERIMENTS = (
    "table_one",
    "grid_size",
    "dephasing",
    "drifting_run",
    "bounds",
    "estimators",
    "drift_and_qubits",
    "decoding",
    "gain_map",
    "scatter",
    "surface_designs",
    "rare_failures",
    "closed_loop",
    "closed_loop_drift",
    "rotations",
    "twirl",
    "like_qubits",
    "switching",
)

if __name__ == "__main__":
    for name in EXPERIMENTS:
        began = time.perf_counter()
        importlib.import_module(name).main()
        print(f"{name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
