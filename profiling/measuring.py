"""What the benchmarks share."""

import os
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "jaxqec"]


def show(name, text):
    print(f"{name:<58} {text}", flush=True)


def speed(result):
    return result.error_cycles.sum() / result.seconds


def timed(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def cold(*arguments, cache="off"):
    """Return the seconds, peak gigabytes and output of a command in a new process."""
    environment = os.environ | {"JAXQEC_CACHE": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    began = time.perf_counter()
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return time.perf_counter() - began, kilobytes / 1e6, output
