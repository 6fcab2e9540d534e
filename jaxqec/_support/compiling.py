"""Compiler settings for CPUs, which apply to jaxqec's own programs only."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

_inside_one_kernel = ContextVar("inside_one_kernel", default=False)

_DISABLED_CPU_PASSES = (
    "cpu-parallel-task-assigner",  # Each core runs its own lanes.
    "tree_reduction_rewriter",  # A plain reduction vectorises; the tree does not.
    "cse_barrier_expander",  # It drops the barriers of `materialise` before fusing.
    "small-while-loop-hoisting",  # It mistakes a whole batch for a small loop.
)
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # Library calls lose on arrays in the cache.
    "xla_disable_hlo_passes": ",".join(_DISABLED_CPU_PASSES),
}


def compile_tuned(function: Callable, shapes: tuple, platform: str, **options: Any) -> Any:
    """Compile `function` for arguments of these `shapes`, with `jax.jit`'s `options`.

    The CPU tuning leans on details of XLA, so a release that rejects it gets the plain program.
    """

    def lower() -> jax.stages.Lowered:
        return jax.jit(functools.partial(function), **options).lower(*shapes)

    if platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lower().compile(_CPU_OPTIONS)
        warnings.warn(
            f"JAX {jax.__version__} rejects jaxqec's CPU tuning; runs will be slower", stacklevel=1
        )
        with _as_one_kernel():
            return lower().compile()
    return lower().compile()


@contextlib.contextmanager
def _as_one_kernel() -> Iterator[None]:
    """Trace without marking any further kernels."""
    token = _inside_one_kernel.set(True)
    try:
        yield
    finally:
        _inside_one_kernel.reset(token)


def materialise(values: T) -> T:
    """Make XLA store `values`, where it would compute them again inside every consumer."""
    if _inside_one_kernel.get() and jax.__version_info__ < (0, 12):
        return values  # These cannot compile a barrier into a single kernel.
    return jax.lax.optimization_barrier(values)


def one_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """On CPU, compile a function of small arrays as a single kernel.

    XLA otherwise makes dozens, each of which costs more to compile and to launch than to
    run. Elsewhere this changes nothing. The function may not sort, scatter, multiply
    matrices or call LAPACK.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if _inside_one_kernel.get():
            return function(*args, **kwargs)

        @jax.jit
        def call() -> T:
            with _as_one_kernel():
                return function(*args, **kwargs)

        def marked() -> T:
            return set_xla_metadata(call(), xla_cpu_small_call="true", inlineable="false")

        return jax.lax.platform_dependent(cpu=marked, default=call)

    return wrapper


def shapes_of(tree: Any, sharding: Any = None) -> Any:
    """Return the shapes and types of a pytree's arrays, for `compile_tuned`."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)
