"""What the figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP"
GREY = "#666666"


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.6)) -> tuple[Any, Axes]:
    """Return the figure and axes to draw on."""
    ax = Figure(figsize=size, layout="constrained").subplots() if ax is None else ax
    ax.grid(alpha=0.25)
    return ax.figure, ax


def as_text(label: str) -> str:
    """Keep Matplotlib from reading a name as mathematics, or hiding it from the legend."""
    escaped = label.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
