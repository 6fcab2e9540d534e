"""Figures. Each function returns a Matplotlib figure, and changes no global setting."""

import lazy_loader

# The stub beside this file lists the public names. Loading them on first use spares JAX's import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
