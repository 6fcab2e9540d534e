"""The same filters, fed by real records."""

from jaxqec.tracking._fit import MisfitWarning
from jaxqec.tracking._tracker import Tracker
