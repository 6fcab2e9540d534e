"""Failure rates, exact or sampled, and the design of frames and codes.

The exact functions work under `jit`, `vmap`, `grad` and `hessian`, with the code held static.
Given JAX arrays it follows their precision; given plain numbers or NumPy arrays it works
in their precision (float64 for Python numbers) and returns NumPy.
"""

import lazy_loader

# The stub beside this file lists what is offered. Loading it on first use spares JAX's import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
