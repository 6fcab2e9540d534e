"""One trial of the paper's model, in plain JAX. `_step.py` holds the algorithm."""

from jaxqec.trial._controller import Controller, PooledController
from jaxqec.trial._model import Model, model_of
from jaxqec.trial._qubits import QubitSampler
from jaxqec.trial._setup import (
    Setup,
    checked_noise,
    checked_part,
    checked_setup,
    has_unlike_qubits,
    paper_grid,
)
from jaxqec.trial._step import Cycle, Details, Ending, State, draw_truth, is_sound, start, step
from jaxqec.trial._streams import CYCLE, POLICY, PREDICT, QUBITS, START, UPDATE, Streams, geometric
from jaxqec.trial._trial import Trial
from jaxqec.trial._weights import CERTAIN, WeightSampler, hazard_of, unpack
