"""Ahead-of-time compilation, with options that apply to one executable only."""

from typing import Any

import jax

# Each core runs its own lanes, so XLA must not split kernels between cores; and its own
# loops beat library calls and reduction trees on arrays that fit the cache.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def compile_tuned(lowered: jax.stages.Lowered, platform: str) -> jax.stages.Compiled:
    """Compile for `platform`, tuned where XLA knows the options."""
    if platform == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):
                raise
    return lowered.compile()
