"""A code and its rates as a Stim circuit; a circuit as a list of error mechanisms."""

from jaxqec.circuits._decomposition import with_likeliest_edges_first
from jaxqec.circuits._device import Device, describe_device
from jaxqec.circuits._error_model import ErrorModel, attenuation, flip_probability, one_each
from jaxqec.circuits._mechanisms import Half, as_one_half, halves
from jaxqec.circuits._memory import Memory, checked_rounds
from jaxqec.circuits._uniform import operations
