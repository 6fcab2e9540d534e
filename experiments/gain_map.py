"""Beyond the paper: the most that adapting can gain, over all eccentricities, with its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from common import LARGE, SMALL, Experiment, panels

from jaxqec import analysis


def main():
    run = Experiment(__doc__)
    steps = run.pick(3, 6, 16)
    # From isotropic noise towards pure dephasing, and from equal minor shares to none on one.
    largest, split = np.meshgrid(np.linspace(0.36, 0.95, steps), np.linspace(0, 1, steps))
    least_middle, most_middle = (1 - largest) / 2, np.minimum(largest, 1 - largest) - 1e-3
    middle = least_middle + split * (most_middle - least_middle)
    points = np.stack([largest.ravel(), middle.ravel()], axis=1)
    figure, axes = panels(2)
    for ax, code in zip(axes, run.pick([SMALL], [SMALL, LARGE], [SMALL, LARGE]), strict=False):

        def log_gain(point, code=code):
            return jnp.log10(analysis.optimal_gain(code, 1e-3, jnp.append(point, 1 - point.sum())))

        with jax.enable_x64(True):
            evaluate = jax.jit(jax.value_and_grad(log_gain))
            values, slopes = map(np.array, zip(*map(evaluate, points), strict=True))
        levels = [1, 1.5, 2, 3, 5, 10, 20, 50, 100, 300]
        image = ax.contourf(
            largest, middle, 10 ** values.reshape(steps, steps), levels, norm="log", cmap="viridis"
        )
        figure.colorbar(image, ax=ax, label="C_opt", ticks=levels, format="%g")
        shown = np.arange(steps * steps).reshape(steps, steps)[1:-1:3, 1:-1:2].ravel()
        ax.quiver(
            *points[shown].T,
            *(slopes / np.linalg.norm(slopes, axis=1)[:, None])[shown].T,
            angles="xy",
            color="white",
            scale=28,
        )
        ax.plot(0.7, 0.2, "*", color="#D55E00", mec="white", ms=13, label="the paper's channel")
        ax.set(
            xlabel="Largest eccentricity",
            ylabel="Second eccentricity",
            title=f"{code}, p = 0.001; arrows point uphill",
        )
        ax.legend(fontsize="small")
    run.save_figure("gain_map", figure)


if __name__ == "__main__":
    main()
