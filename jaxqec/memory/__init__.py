"""The loop with noisy checks: its belief, its steering, `MemoryTracker`, and its simulation."""

from jaxqec.memory._problem import MemoryProblem, make_memory_problem, own_noise
from jaxqec.memory._runner import (
    MemoryRunner,
    memory_batch,
    memory_lanes,
    seconds_per_device,
    warm_up_memory,
)
from jaxqec.memory._tracker import MemoryTracker
