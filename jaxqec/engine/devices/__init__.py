"""Where trials run: lanes, compiled programs and worker threads."""

from jaxqec.engine.devices._inspect import lower
from jaxqec.engine.devices._program import Stopped
from jaxqec.engine.devices._record import record
from jaxqec.engine.devices._runner import Runner, batch_size, check_memory, local_workers
