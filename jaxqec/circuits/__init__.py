"""A code and its rates as a Stim circuit, and as a list of error mechanisms."""

from jaxqec.circuits._mechanisms import Half, halves
from jaxqec.circuits._memory import Memory, checked_rounds
