"""Compile each engine program for a TPU v5e or an A100, without the hardware.

Use an environment with `jax[tpu]` or `jax[cuda12]`, and no network, so that nothing looks
for a cloud's metadata service:

    unshare -n env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 python profiling/accelerators.py tpu
"""

import argparse
import os
import socket
import time

import jax
from jaxlib._jax import hlo_module_cost_analysis

import jaxqec as jq

SMALL, NOISE = jq.Code(15, 1, 7, 3), jq.OrientedNoise(1e-2)
PROGRAMS = {
    "shared grid": (NOISE, jq.BlochGrid(), {"shared_grid": True}),
    "shared grid, thompson": (
        NOISE,
        jq.BlochGrid(),
        {"shared_grid": True, "policy": jq.Thompson()},
    ),
    "grid": (NOISE, jq.BlochGrid(), {}),
    "grid, thompson": (NOISE, jq.BlochGrid(), {"policy": jq.Thompson()}),
    "grid, lookup": (NOISE, jq.BlochGrid(), {"decoder": "lookup"}),
    "gaussian, drift": (jq.OrientedNoise(1e-2, drift=1e-4), jq.GaussianFilter(), {}),
    "gaussian, per qubit": (jq.OrientedNoise(1e-2, per_qubit=True), jq.GaussianFilter(), {}),
    "smc, drift": (jq.OrientedNoise(1e-2, drift=1e-4), jq.ParticleFilter(), {}),
    "drifting angle": (jq.DephasingNoise(1e-2, drift=1e-2), jq.AngleGrid(128), {}),
    "fixed angle": (jq.DephasingNoise(1e-2), jq.AngleGrid(), {}),
    "static": (NOISE, jq.Static(), {}),
}
MEMORY = {"tpu": 16 * 2**30, "cuda": 40 * 2**30}

# The A100's published specifications, as the text form of XLA's GpuTargetConfigProto.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  core_count: 108  fpus_per_core: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000  l2_cache_size: 41943040  clock_rate_ghz: 1.41
  device_memory_size: 42949672960  registers_per_core_limit: 65536
  registers_per_block_limit: 65536  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
device_description_str: "A100 40GB"
"""


def absent_device(platform):
    from jax.experimental.topologies import get_topology_desc

    offline = [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    flags = (os.environ.get("JAX_PLATFORMS"), os.environ.get("TPU_SKIP_MDS_QUERY"))
    if not offline or flags != ("cpu", "1"):
        raise SystemExit(__doc__)
    if platform == "tpu":
        return get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices[0]
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=A100).devices[0]


def counts(compiled):
    """Return XLA's counts for a compiled program. A loop's body counts once, so that is one step.

    An absent GPU has no cost model of its own, so the CPU's reads its optimised program.
    """
    if compiled.cost_analysis():
        return compiled.cost_analysis()
    (module,) = compiled.runtime_executable().hlo_modules()
    return hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("platform", choices=MEMORY)
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    options = parser.parse_args()
    device = absent_device(options.platform)
    print(f"{'program':<22} {'lanes':>6} {'memory':>10} {'moved in a step':>17} {'compiling':>10}")
    for name in options.only:
        if options.platform == "tpu" and name in ("fixed angle", "static"):
            print(f"{name:<22} needs float64, so it runs on the host's CPU")
            continue
        noise, estimator, extra = PROGRAMS[name]
        began = time.perf_counter()
        lowered, lanes = jq.lower(
            SMALL, noise, estimator, device=device, memory=MEMORY[options.platform], **extra
        )
        compiled = lowered.compile()
        memory = compiled.memory_analysis()
        used = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        seconds = time.perf_counter() - began
        print(
            f"{name:<22} {lanes:>6} {used / 1e6:>7.0f} MB",
            f"{counts(compiled)['bytes accessed'] / 1e6:>14,.0f} MB {seconds:>8.0f} s",
            flush=True,
        )
