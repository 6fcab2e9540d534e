"""Record a JAX profiler trace of the main experiment, for Perfetto or XProf."""

import argparse

import jax

import jaxqec as jq

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory")
    parser.add_argument("--p", type=float, default=1e-2)
    parser.add_argument("--trials", type=int, default=32)
    options = parser.parse_args()
    problem = (jq.Code(15, 1, 7, 3), jq.OrientedNoise(options.p))
    jq.simulate(*problem, trials=1)  # Keeps compiling out of the trace.
    with jax.profiler.trace(options.directory, create_perfetto_trace=True):
        print(jq.simulate(*problem, trials=options.trials))
