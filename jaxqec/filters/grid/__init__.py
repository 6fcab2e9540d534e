"""The paper's filters, and the fast forms that the engine runs."""

from jaxqec.filters.grid._angle_grid import AngleGrid, cell_nodes, default_cells
from jaxqec.filters.grid._angle_jumps import (
    EqualCells,
    RefiningCells,
    Window,
    moments,
    recentred,
    wrap,
)
from jaxqec.filters.grid._bloch_grid import BlochGrid
from jaxqec.filters.grid._engine_grids import (
    EagerBlochGrid,
    EngineGrid,
    FixedShapeGrid,
    LazyBlochGrid,
)
from jaxqec.filters.grid._lazy_grid import absorb, look_ahead
