"""Access to the engine below `simulate`, which would also compile the baselines."""

import numpy as np

from jaxqec.engine._plan import plan
from jaxqec.engine.devices._runner import Runner, local_workers, split


def run_engine(problem, trials, *, every_error=False, lanes=None):
    plans = {"lifetimes": plan(problem, every_error=every_error)}
    runner = Runner(problem, plans, local_workers(), lanes)
    batches = runner.batches(0, split([range(trials)], plans, 2, *runner.lanes))
    batches = sorted(batches, key=lambda batch: batch.span.start)
    return {x: np.concatenate([batch.columns[x] for batch in batches]) for x in batches[0].columns}
