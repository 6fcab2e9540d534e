"""The entry point for trials."""

import contextlib
import functools
import json
import math
import time
import warnings
from typing import Any

from jaxqec._support import checks
from jaxqec._support.checks import MAX_SEED
from jaxqec._support.files import PathLike
from jaxqec._support.machine import side_by_side
from jaxqec._support.progress import progress_reporter
from jaxqec.campaign._cluster import ClusterRunner
from jaxqec.campaign._merge import assemble, gaps, stored_baselines, trimmed
from jaxqec.campaign._store import Store, run_key
from jaxqec.campaign._worker import libraries
from jaxqec.codes import Code
from jaxqec.engine import (
    Plan,
    Problem,
    Runner,
    check_memory,
    describe,
    exact_baselines,
    local_workers,
    make_problem,
    plans_for,
)
from jaxqec.filters import Filter
from jaxqec.noise import Noise
from jaxqec.results import GROUPS, MAX_TRIALS, Baselines, Batch, Result
from jaxqec.steering import Oracle, Policy

_DAY = 86_400
_FEWEST_TO_JUDGE = 8 * GROUPS  # A standard error from fewer trials is too rough to stop on.


def simulate(
    code: Code | str,
    noise: Noise,
    estimator: Filter | Oracle | None = None,
    *,
    trials: int = 1000,
    seed: int = 0,
    policy: Policy | None = None,
    decoder: str = "counting",
    per_qubit: bool | None = None,
    max_cycles: float | None = None,
    precision: str = "float32",
    target_error: float | None = None,
    out: PathLike | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """Run trials of adaptive encoding, each until its code fails.

    Args:
        code: A `Code`, or a name that `Code.parse` reads.
        noise: The true noise, such as `OrientedNoise(p=0.01)`.
        estimator: A filter, `Static()` or `Oracle()`. The default is the paper's grid for
            the noise: `AngleGrid()` for dephasing, and otherwise `BlochGrid()`.
        trials: The number of trials; with `target_error`, the number to start with.
        seed: With p and a trial's index, this fixes all of the trial's randomness.
        policy: How the belief picks the frame. The default is the filter's own.
        decoder: `counting` for the paper's rule, or `lookup` for minimum-weight decoding.
        per_qubit: Whether each qubit has its own filter and frame. By default it has if the
            noise differs between qubits.
        max_cycles: Stop a trial that survives this many cycles, and mark it censored.
        precision: `float32` or `float64`, for the filter's arithmetic.
        target_error: Add trials until the lifetime's relative standard error is this small.
        out: A directory in which to store trials as they finish. Those already there are reused.
        client: A `distributed.Client`, to run on its cluster.
        progress: Whether to show progress on standard error.
    """
    problem = make_problem(
        code,
        noise,
        estimator,
        policy=policy,
        decoder=decoder,
        per_qubit=per_qubit,
        max_cycles=max_cycles,
        precision=precision,
    )
    trials = checks.whole_number("trials", trials, 1, MAX_TRIALS)
    seed = checks.whole_number("seed", seed, 0, MAX_SEED)
    if target_error is not None:
        target_error = checks.probability("target_error", target_error)
        trials = max(trials, _FEWEST_TO_JUDGE)
    if out is not None and '"opaque": true' in json.dumps(describe(problem)):
        raise ValueError(
            "a stored run must be able to tell its parts from others: make your noise model, "
            "filter and policy frozen dataclasses of numbers, strings and tuples"
        )
    with contextlib.nullcontext() if out is None else Store(out).locked() as store:
        campaign = _Campaign(problem, seed, store, client, progress)
        result = campaign.first(trials)
        while target_error and (error := result.lifetime_se / result.lifetime) > target_error:
            needed = math.ceil(1.1 * result.trials * (error / target_error) ** 2)
            if needed > MAX_TRIALS:
                raise ValueError(
                    f"a target error of {target_error:g} needs about {needed:.1e} trials, "
                    f"but the limit is {MAX_TRIALS:,}"
                )
            result = campaign.first(min(needed, 8 * result.trials))
        return result


class _Campaign:
    """The trials of one problem and seed. It compiles only if some are missing."""

    def __init__(
        self, problem: Problem, seed: int, store: Store | None, client: Any, progress: bool
    ) -> None:
        self._problem, self._seed, self._description = problem, seed, describe(problem)
        self._store, self._client, self._progress = store, client, progress
        self._key = run_key(self._description, seed)
        self._batches: list[Batch] = []
        self._baselines: Baselines | None = None
        self._runner: Any = None
        self._registered: list[dict[str, str]] = []
        self._compile_seconds = 0.0
        if store is not None and (run := store.runs().get(self._key)):
            self._batches, _ = store.read(self._key, repair=True)
            self._baselines = stored_baselines(run)

    def first(self, trials: int) -> Result:
        """Return the result of trials 0 to `trials` − 1, running those that are missing."""
        if missing := gaps([batch.span for batch in self._batches], trials):
            self._run(missing)
        assert self._baselines is not None
        by_seed = {self._seed: trimmed(self._batches, trials)}
        return assemble(self._description, by_seed, self._baselines, self._compile_seconds)

    def _run(self, missing: list[range]) -> None:
        began, count = time.perf_counter(), sum(map(len, missing))
        (plans,) = side_by_side([lambda: plans_for(self._problem)])
        if self._client is None:
            check_memory(plans)
            _warn_if_long(plans, count, len(local_workers()))
        if self._runner is None:
            self._prepare(plans)
        if self._client is not None:
            _warn_if_long(plans, count, self._runner.workers)
        self._compile_seconds += time.perf_counter() - began
        with (
            progress_reporter(f"p = {self._description['p']:g}", count, self._progress) as report,
            contextlib.closing(self._runner.run(self._seed, missing, plans, report)) as batches,
        ):
            for batch in batches:
                if self._store:
                    self._write(self._store, batch)
                self._batches.append(batch)

    def _write(self, store: Store, batch: Batch) -> None:
        assert self._baselines is not None
        used = self._own_libraries if self._client is None else self._runner.libraries
        if used != self._registered:
            self._registered = list(used)
            store.register(
                self._description, self._seed, self._baselines, self._compile_seconds, used
            )
        store.write(self._key, batch)

    @functools.cached_property
    def _own_libraries(self) -> list[dict[str, str]]:
        return [libraries()]

    def _prepare(self, plans: dict[str, Plan]) -> None:
        def baselines() -> Baselines:
            return self._baselines or exact_baselines(self._problem)

        if self._client is None:
            self._baselines, self._runner = side_by_side(
                [baselines, lambda: Runner(self._problem, plans, local_workers())]
            )
        else:
            # It may wait for workers, which no other thread must go on doing after Ctrl-C.
            (self._baselines,) = side_by_side([baselines])
            self._runner = ClusterRunner(self._problem, self._client)


def _warn_if_long(plans: dict[str, Plan], trials: int, workers: int) -> None:
    seconds = sum(plan.seconds_per_trial for plan in plans.values()) * math.ceil(trials / workers)
    if seconds > _DAY:
        warnings.warn(
            f"this run would take roughly {seconds / _DAY:,.2g} days on {workers} CPU cores; "
            "consider a larger p, fewer trials or a limit on the cycles (--max-cycles), "
            "and store it (--out) so that it can resume",
            stacklevel=5,
        )
