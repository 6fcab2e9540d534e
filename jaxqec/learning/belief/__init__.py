"""The likelihood of detection events, the prior, and the fit."""

from jaxqec.learning.belief._mechanism_belief import MechanismBelief
from jaxqec.learning.belief._window_likelihood import (
    Likelihood,
    detector_attenuations,
    pattern_scores,
)
from jaxqec.learning.belief._windows import SIZE, Windows, choose_windows, count_subsets, windows_of
