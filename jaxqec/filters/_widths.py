"""The widths of a prior's levels, from the effects that were fitted under other widths."""

import numpy as np

_LOG_FACTORS = np.linspace(-4, 2.5, 66)  # Of a usual width.
_SPREAD = 1.1  # Log-normal, round the usual widths.
_SWEEPS = 100


def likely_widths(
    effects: np.ndarray,
    level: np.ndarray,
    responses: np.ndarray,
    assumed: np.ndarray,
    usual: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Match each level's sum of squares, by Gibbs sampling. The first level keeps its width.

    Args:
        effects: The fitted ones, in units of their assumed widths.
        level: Of each effect.
        responses: (levels, effects): the variance that a level at its assumed width gives each
            fitted effect. The first includes the shot noise.
        assumed: Each level's width in the fit.
        usual: Each level's width before any data.
        rng: For the sampler.
    """
    learned = np.unique(level)[1:]
    masks = level[None] == learned[:, None]
    found, by_source = masks @ effects**2, responses @ masks.T + 1e-30
    variances = responses.sum(0) + 1e-30
    # Noise in the variances lowers this, which allows for the effects' correlation.
    freedom = (masks @ variances) ** 2 / (masks @ variances**2)
    ratios, log_widths = np.ones(len(usual)), np.log(usual)
    for _ in range(_SWEEPS):
        for own in learned:
            tried = (usual[own] * np.exp(_LOG_FACTORS) / assumed[own]) ** 2
            ratios[own] = 0
            expected = ratios @ by_source + np.outer(tried, by_source[own])
            logs = -(found / expected + np.log(expected)) @ freedom / 2
            logs -= _LOG_FACTORS**2 / (2 * _SPREAD**2)
            weights = np.exp(logs - logs.max())
            ratios[own] = tried[np.argmax(logs + rng.gumbel(size=len(logs)))]
            log_widths[own] += weights @ _LOG_FACTORS / weights.sum() / _SWEEPS
    return np.exp(log_widths)
