"""A filter of the paper's model, fed by real syndromes."""

from jaxqec.tracking._saved import opened, state_names, write_saved
from jaxqec.tracking._tracker import Tracker, forget_order
