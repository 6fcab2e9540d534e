"""What the fit asks of a record. Call it with 64-bit types enabled."""

from typing import Any, Protocol

import numpy as np


class Evidence(Protocol):
    """A log likelihood of the mechanisms' log attenuations. `slopes` is what `evaluate` gave."""

    def evaluate(self, attenuations: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """Return the value, the gradient and the slopes."""

    def product(self, slopes: Any, steps: np.ndarray) -> np.ndarray:
        """Multiply each column of `steps` by Fisher's information."""

    def diagonal(self, slopes: Any) -> np.ndarray:
        """Return about that matrix's diagonal."""

    def draw_noise(self, attenuations: np.ndarray, rng: np.random.Generator) -> bool:
        """Draw `GROUPS` records from this model. Tell whether that changed the likelihood."""

    def noise(self, slopes: Any, mix: np.ndarray) -> np.ndarray:
        """Return the gradients for mixtures of those records' departures from their mean."""
