"""The closed loop: the problem, and the plan that runs it."""

from jaxqec.engine._baselines import exact_baselines
from jaxqec.engine._description import describe, describe_part
from jaxqec.engine._memory_problem import MemoryProblem, make_memory_problem
from jaxqec.engine._plan import plans_for
from jaxqec.engine._problem import Problem, make_problem, paper_grid
from jaxqec.engine.devices import (
    MemoryRunner,
    Runner,
    Stopped,
    batch_size,
    check_memory,
    local_workers,
    lower,
    memory_batch,
    memory_lanes,
    record,
    seconds_per_device,
    warm_up_memory,
)
from jaxqec.engine.loops import Plan
