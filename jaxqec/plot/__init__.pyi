from ._device import device as device
from ._frames import frames as frames
from ._learning import learning_curves as learning_curves
from ._results import lifetimes as lifetimes
from ._results import summary as summary
from ._results import survival as survival
from ._style import COLOURS as COLOURS
from ._trajectory import trajectory as trajectory
