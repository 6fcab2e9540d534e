"""A device's error model, from its detection events."""

from jaxqec.learning._event_counts import as_events
from jaxqec.learning._held_out import Comparison
from jaxqec.learning._learner import ModelFit, ModelLearner
from jaxqec.learning._misreadings import either_of, rearranged, with_observables
from jaxqec.learning._record_learner import RecordLearner
from jaxqec.learning._window_fits import WindowFits
