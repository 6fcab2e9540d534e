"""C_opt against the paper's closed form, and Lemma 1 against random grids."""

import numpy as np
from common import ECCENTRICITIES, LARGE, SMALL, Experiment
from grid_size import nearest_distances

from jaxqec import analysis


def main():
    run = Experiment(__doc__)
    rows = [
        {
            "code": str(code),
            "c_opt_as_p_vanishes": analysis.optimal_gain(code, 1e-9, ECCENTRICITIES),
            "c_opt_at_0.01": analysis.optimal_gain(code, 1e-2, ECCENTRICITIES),
            "closed_form": analysis.closed_form_gain(code, ECCENTRICITIES),
            "paper": paper,
        }
        for code, paper in [(SMALL, 4.01), (LARGE, 9.34)][: run.pick(1, 2, 2)]
    ]
    run.save_table("c_opt", rows)

    points, rows = run.pick(100, 30_000, 30_000), []
    distances = nearest_distances(points, run.pick(20, 100, 400), np.random.default_rng(0))
    for precision in (0.04, 0.06, 0.08, 0.1):
        hit = (distances < precision).mean()
        rows.append(
            {
                "points": points,
                "precision": precision,
                "hit": hit,
                "hit_se": np.sqrt(hit * (1 - hit) / len(distances)),
                "lemma_bound": analysis.grid_hit_bound(ECCENTRICITIES, points, precision),
                "lemma_points_for_half": analysis.grid_points_needed(ECCENTRICITIES, precision),
            }
        )
    run.save_table("lemma_one", rows)


if __name__ == "__main__":
    main()
