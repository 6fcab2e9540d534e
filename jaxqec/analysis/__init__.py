"""Exact, differentiable answers that need no trials.

Every function works under `jit`, `vmap`, `grad` and `hessian`, with the code held static.
Given JAX arrays it follows their precision; given plain numbers or NumPy arrays it works
in their precision (float64 for Python numbers) and returns NumPy.
"""

import lazy_loader

# The stub beside this file lists what is offered. Loading it on first use spares JAX's import.
__getattr__, __dir__, _offered = lazy_loader.attach_stub(__name__, __file__)
_FOR_OTHER_PACKAGES = (
    "best_pattern",
    "eigenframe_is_best",
    "floored_log_weights",
    "p_fail_and_gradient",
    "pattern_frames",
)
__all__ = [name for name in _offered if name not in _FOR_OTHER_PACKAGES]
