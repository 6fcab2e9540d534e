"""The ways to step a trial."""

from jaxqec.engine.loops._baseline import BaselineLoop
from jaxqec.engine.loops._cycle import CycleLoop
from jaxqec.engine.loops._grid import LazyGridLoop, with_fast_grids
from jaxqec.engine.loops._interface import Loop, Plan
from jaxqec.engine.loops._jump import JumpLoop
from jaxqec.engine.loops._pooled import PooledLoop
from jaxqec.engine.loops._rotation import RotationLoop
from jaxqec.engine.loops._tally import CENSORED, FAILED, IDLE, RUNNING, Outcome
from jaxqec.engine.loops._tilted import TiltedLoop
from jaxqec.engine.loops._touched import TouchedLoop
