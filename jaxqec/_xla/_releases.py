"""The releases of JAX whose private sides jaxqec may use."""

import jax
import jaxlib

# XLA's private switches may abort the process or change a result on any release. These have
# passed `profiling/check_releases.py`, and all others take the plain path.
KNOWN_RELEASES = {"0.10.1", "0.11.0", "0.11.1", "0.11.2", "0.12.0", "0.12.0.1", "0.12.1"}
WITH_SLOW_KERNELS = {"0.11.1"}  # They rewrite a whole array to change one entry.


def is_known_release() -> bool:
    """Tell whether the private sides of JAX and XLA are known to work as jaxqec expects."""
    return {jax.__version__, jaxlib.__version__} <= KNOWN_RELEASES


def is_tuned(platform: str) -> bool:
    """Tell whether programs for this kind of device get the CPU's tuning."""
    return platform == "cpu" and is_known_release() and jaxlib.__version__ not in WITH_SLOW_KERNELS
