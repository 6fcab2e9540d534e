"""Fits a plan to a device, compiles it once, and runs batches of trials on it."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqec._support.machine import cores, host_memory
from jaxqec._support.precision import is_key, own_settings
from jaxqec._xla import compile_tuned, shapes_of
from jaxqec.engine._trials import TrialSeeds
from jaxqec.engine.loops import Lanes, LaneState, Outcome, Plan

_CPU_CACHE_BYTES = 2**18
_CPU_LANES, _ACCELERATOR_LANES = 256, 4096
_LANES_TO_MEASURE = 16  # Enough to share whatever lanes share.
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

    def cast(leaf: Any) -> Any:
        return leaf if is_key(leaf) else np.asarray(leaf, jax.numpy.result_type(np.asarray(leaf)))

    return jax.tree.map(cast, tree)


def fit_lanes(plan: Plan, platform: str, memory: int | None, count: int | None = None) -> Lanes:
    """Return the lanes for a kind of device. They never depend on the number of trials."""
    if count is None and platform == "cpu" and plan.core is not None:
        lane_count(_lane_bytes(plan.core, plan), platform, memory)
        return plan.core
    if count is None:
        measured = plan.lanes(plan.loop, _LANES_TO_MEASURE, 0)
        count = lane_count(_lane_bytes(measured, plan), platform, memory)
        if platform == "cpu":
            count = min(count, plan.most_cpu_lanes or count)
    return plan.lanes(plan.loop, count, max(1024, 32 * count))


def _lane_bytes(lanes: Lanes, plan: Plan) -> int:
    with own_settings(plan.double):
        shapes = lanes.state_shapes(as_device_types(plan.params))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)) // lanes.count


def argument_shapes(lanes: Lanes, params: Any, sharding: Any = None) -> tuple:
    """Return the shapes of the arguments of `lanes.advance`."""
    keys, integer = np.zeros((lanes.capacity, 2), np.uint32), np.int32(0)
    queue = as_device_types(TrialSeeds(keys, keys, np.zeros(lanes.capacity)))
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
        trials: TrialSeeds,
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
            queue = as_device_types(TrialSeeds(*(field[padded] for field in trials)))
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
