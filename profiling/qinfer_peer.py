"""QInfer's SMCUpdater on the paper's model and grid, without resampling.

It needs an environment of its own, on Python 3.11:
    pip install qinfer "numpy<1.24" "scipy<1.11" setuptools future
"""

import time
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qinfer

POINTS, UPDATES = 30_000, 2000
ROW, COLUMN = np.triu_indices(3)


class ErrorType(qinfer.FiniteOutcomeModel):
    """An experiment is a frame, and its outcome the type of one error."""

    n_modelparams = 6
    is_n_outcomes_constant = True

    @property
    def expparams_dtype(self):
        return [("frame", float, (3, 3))]

    def n_outcomes(self, expparams):
        return 3

    def are_models_valid(self, modelparams):
        return np.ones(len(modelparams), bool)

    def likelihood(self, outcomes, modelparams, expparams):
        axes = expparams["frame"][0][np.atleast_1d(outcomes)]
        factors = axes[:, ROW] * axes[:, COLUMN] * np.where(ROW == COLUMN, 1, 2)
        return (factors @ modelparams.T)[:, :, None]


class Grid(qinfer.Distribution):
    n_rvs = 6

    def __init__(self, rng):
        first, second = rng.uniform(size=(2, POINTS))
        spectra = np.sort(np.stack([first, second * (1 - first), (1 - second) * (1 - first)], 1))
        self.frames = Rotation.random(POINTS, rng).as_matrix()
        self.matrices = np.einsum(
            "nai,na,naj->nij", self.frames, spectra[:, [2, 0, 1]], self.frames
        )

    def sample(self, n=1):
        return self.matrices[:n, ROW, COLUMN]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    grid, model, truth = Grid(rng), ErrorType(), np.diag([0.7, 0.2, 0.1])
    updater = qinfer.SMCUpdater(model, POINTS, grid, resample_thresh=0)
    experiment = np.array([(np.eye(3),)], model.expparams_dtype)
    began = time.perf_counter()
    for update in range(UPDATES):
        if update % 90 == 0:  # A new trial, as at p = 0.01.
            updater.reset()
        frame = experiment["frame"][0]
        updater.update(rng.choice(3, p=np.diag(frame @ truth @ frame.T)), experiment)
        experiment["frame"][0] = grid.frames[updater.particle_weights.argmax()]
    print(f"{UPDATES / (time.perf_counter() - began):,.0f} updates/s")
