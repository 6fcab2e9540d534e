"""The same filters, fed by real records."""

from jaxqec.tracking._fit import MisfitWarning
from jaxqec.tracking._held_out import Comparison, HeldOutShots
from jaxqec.tracking._learner import ModelFit, ModelLearner
from jaxqec.tracking._memory_tracker import MemoryTracker
from jaxqec.tracking._tracker import Tracker
from jaxqec.tracking._window_fits import WindowFits
