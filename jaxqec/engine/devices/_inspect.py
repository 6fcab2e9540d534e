"""The engine's program, for those who want to look at it."""

from typing import Any

import jax

from jaxqec._support.precision import own_settings
from jaxqec._xla import lower_tuned
from jaxqec.codes import Code
from jaxqec.engine._plan import plan
from jaxqec.engine._problem import make_problem
from jaxqec.engine.devices._program import (
    argument_shapes,
    as_device_types,
    fit_lanes,
    memory_bytes,
    suitable_device,
)
from jaxqec.filters import Filter
from jaxqec.noise import Noise
from jaxqec.steering import Oracle


def lower(
    code: Code | str,
    noise: Noise,
    estimator: Filter | Oracle | None = None,
    *,
    device: Any = None,
    memory: int | None = None,
    **options: Any,
) -> tuple[jax.stages.Lowered, int]:
    """Return the program that `simulate` would run on `device`, and its number of lanes.

    The device may be one of `jax.experimental.topologies`; then give its `memory` in bytes.
    `options` are `policy`, `decoder`, `per_qubit`, `max_cycles`, `precision` and `shared_grid`.
    """
    chosen = plan(make_problem(code, noise, estimator, **options))
    device = suitable_device(chosen, jax.local_devices()[0] if device is None else device)
    lanes = fit_lanes(chosen, device.platform, memory or memory_bytes(device))
    with own_settings(chosen.double):
        sharding = jax.sharding.make_single_device_sharding(device)
        shapes = argument_shapes(lanes, as_device_types(chosen.params), sharding)
        return lower_tuned(lanes.advance, shapes, "any", donate_argnums=0), lanes.count
