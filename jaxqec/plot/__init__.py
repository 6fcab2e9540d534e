"""Figures. Each function returns a Matplotlib figure, and changes no global setting."""

from jaxqec.plot._device import device
from jaxqec.plot._frames import frames
from jaxqec.plot._results import lifetimes, summary, survival
from jaxqec.plot._style import COLOURS
from jaxqec.plot._trajectory import trajectory

__all__ = ["COLOURS", "device", "frames", "lifetimes", "summary", "survival", "trajectory"]
