"""The likelihood of detection events, the prior, and the fit."""

from jaxqec.learning.belief._mechanism_belief import MechanismBelief
from jaxqec.learning.belief._window_likelihood import Likelihood, pattern_scores
from jaxqec.learning.belief._windows import (
    PATTERNS,
    SIZE,
    Windows,
    choose_windows,
    count_subsets,
    windows_of,
)
