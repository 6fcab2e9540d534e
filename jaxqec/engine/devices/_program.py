"""Fits a plan to a device, compiles it once, and runs batches of trials on it."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqec._support.machine import cores, host_memory
from jaxqec._support.precision import own_settings
from jaxqec._xla import compile_tuned, shapes_of
from jaxqec.engine._trials import Trial
from jaxqec.engine.devices._lanes import Lanes, LaneState
from jaxqec.engine.devices._lockstep import LANES_PER_GRID, Lockstep
from jaxqec.engine.devices._one_lane import OneLane
from jaxqec.engine.devices._vector_lanes import VectorLanes
from jaxqec.engine.loops import Outcome, Plan

_CPU_CACHE_BYTES = 2**18
_CPU_LANES, _ACCELERATOR_LANES = 256, 4096
_VECTOR_LANES, _VECTOR_CAPACITY = 32, 8192  # A smaller batch would end too soon to be worth a file.
_LONG_TRIAL = 2e-3  # In seconds. Such trials come in small numbers, and leave wide lanes empty.
_COPIES = 6  # Of a lane's state, that a step may hold at once.
_SECONDS_PER_CALL = 0.2  # Short enough for Ctrl-C and the progress bar.


class Stopped(Exception):
    """The caller no longer wants this batch."""


def memory_bytes(device: Any) -> int | None:
    """Return the memory of a device, where it can be found."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    memory = host_memory()
    return memory and memory // cores()


def suitable_device(plan: Plan, device: Any) -> Any:
    """Keep float64 off a TPU, which emulates it and takes minutes to compile it."""
    on_host = plan.double and device.platform == "tpu"
    return jax.local_devices(backend="cpu")[0] if on_host else device


def lane_count(lane_bytes: int, platform: str, memory: int | None) -> int:
    """Return as many lanes as fit a CPU core's cache, or half an accelerator's memory."""
    if memory is not None and lane_bytes * _COPIES > memory:
        raise ValueError(
            f"one trial needs about {lane_bytes * _COPIES / 1e9:.1f} GB, but the device has "
            f"{memory / 1e9:.1f} GB for it; use fewer points"
        )
    if platform == "cpu":
        count = min(_CPU_CACHE_BYTES // lane_bytes, _CPU_LANES)
        count = count if count >= 8 else 1
    else:
        count = min((memory or 2**33) // (2 * _COPIES * lane_bytes), _ACCELERATOR_LANES)
    return 2 ** (max(count, 1).bit_length() - 1)


def as_device_types(tree: Any) -> Any:
    """Cast host numbers to the precision in force."""
    return jax.tree.map(
        lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype)), tree
    )


def fit_lanes(plan: Plan, platform: str, memory: int | None, count: int | None = None) -> Lanes:
    """Return the lanes for a kind of device. They never depend on the number of trials."""
    kind: Callable[..., Lanes] = Lanes
    loop, most = plan.loop, plan.most_cpu_lanes
    if plan.lockstep:
        is_shared = getattr(loop, "shared_grid", False)
        kind = functools.partial(Lockstep, width=_ACCELERATOR_LANES) if is_shared else Lockstep
    if count is None and platform == "cpu" and plan.in_vectors:
        is_long = plan.seconds_per_trial > _LONG_TRIAL
        return VectorLanes(loop, _VECTOR_LANES // (1 + is_long), _VECTOR_CAPACITY)
    if count is None and platform == "cpu" and plan.compact is not None:
        kind, loop, most = functools.partial(OneLane, fused=plan.fused), plan.compact, 1
    if count is None:
        with own_settings(plan.double):
            shapes = kind(loop, LANES_PER_GRID, 0).state_shapes(as_device_types(plan.params))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        count = lane_count(size // LANES_PER_GRID, platform, memory)
        if platform == "cpu":
            count = min(count, most or count)
    return kind(loop, count, max(1024, 32 * count))


def argument_shapes(lanes: Lanes, params: Any, sharding: Any = None) -> tuple:
    """Return the shapes of the arguments of `lanes.advance`."""
    keys, integer = np.zeros((lanes.capacity, 2), np.uint32), np.int32(0)
    queue = as_device_types(Trial(keys, keys, np.zeros(lanes.capacity)))
    return shapes_of((lanes.state_shapes(params), params, queue, integer, integer), sharding)


@functools.lru_cache(maxsize=64)
def _compile(lanes: Lanes, device: Any, double: bool, tree: Any, *leaves: Any) -> tuple:
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = argument_shapes(lanes, jax.tree.unflatten(tree, leaves), sharding)
    options = {"effort": 2, "donate_argnums": 0}  # More effort runs no faster.
    return compile_tuned(lanes.advance, shapes, device.platform, **options), shapes[0]


class Program:
    """A plan, compiled for one device. Several threads may run it at once."""

    def __init__(self, plan: Plan, device: Any, lanes: int | None = None) -> None:
        self.device = device = suitable_device(plan, device)
        self.lanes = fit_lanes(plan, device.platform, memory_bytes(device), lanes)
        self._double = plan.double
        self._steps_per_call = 16
        with own_settings(plan.double):
            params = as_device_types(plan.params)
            leaves, tree = jax.tree.flatten(shapes_of(params))
            self._advance, self._shapes = _compile(self.lanes, device, plan.double, tree, *leaves)
            self._params = jax.device_put(params, device)

    def run(
        self,
        trials: Trial,
        stop: threading.Event,
        report: Callable[[int], None],
        spare: "dict[Program, LaneState]",
    ) -> Outcome:
        """Run at most `lanes.capacity` trials, and `report` each number of them that ends.

        `spare` is the calling thread's. It keeps the lanes' memory from one run to the next.
        """
        size, order = len(trials.threshold), self.lanes.order(trials)
        padded = np.resize(order, self.lanes.capacity)
        with own_settings(self._double):
            queue = as_device_types(Trial(*(field[padded] for field in trials)))
            idle = spare.pop(self, None) or jax.tree.map(
                lambda x: np.zeros(x.shape, x.dtype), self._shapes
            )
            lane_state = idle._replace(started=np.int32(0), finished=np.int32(0))
            finished, steps = 0, self._steps_per_call
            while finished < size:
                if stop.is_set():
                    raise Stopped
                began = time.perf_counter()
                lane_state = self._advance(
                    lane_state, self._params, queue, np.int32(size), np.int32(steps)
                )
                before, finished = finished, int(lane_state.finished)
                report(finished - before)
                if finished < size:
                    pace = _SECONDS_PER_CALL / (time.perf_counter() - began)
                    self._steps_per_call = steps = int(np.clip(steps * min(pace, 64), 1, 2**24))
        spare[self], back = lane_state, np.argsort(order)
        return jax.tree.map(lambda field: np.asarray(field)[back], lane_state.outcomes)
