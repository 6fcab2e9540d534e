"""The paper's Figure 3: one trial in which the dephasing angle drifts."""

from common import SMALL, Experiment

import jaxqec as jq


def main():
    run = Experiment(__doc__)
    # The caption's κ² = 0.03 turns the axis by 0.8 rad between errors; κ = p can be followed.
    for name, drift in (("drifting_run", 0.003**2), ("drifting_run_caption", 0.03)):
        noise = jq.DephasingNoise(0.003, drift=drift)
        (trial,) = jq.record(SMALL, noise, jq.AngleGrid(128), steps=run.pick(20, 600, 600))
        figure = jq.plot.trajectory(trial)
        figure.suptitle(f"{SMALL}, p = 0.003, κ² = {drift:g} a cycle")
        run.save_figure(name, figure)


if __name__ == "__main__":
    main()
