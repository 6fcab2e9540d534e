"""The same filters, fed by real records."""

from jaxqec.tracking._fit import MisfitWarning
from jaxqec.tracking._held_out import Comparison
from jaxqec.tracking._learner import ModelFit, ModelLearner
from jaxqec.tracking._memory_tracker import MemoryTracker
from jaxqec.tracking._misreadings import rearranged, with_observables
from jaxqec.tracking._record_learner import RecordLearner
from jaxqec.tracking._tracker import Tracker, forget_order
