"""`jaxqec run` and `jaxqec report`."""

import contextlib
import logging
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxqec._support.files import atomic_write
from jaxqec.campaign._merge import load_results
from jaxqec.campaign._simulate import simulate
from jaxqec.cli._shared import code_from, print_json
from jaxqec.engine._comparisons import compare, fit_exponent, sweeps
from jaxqec.engine._labels import labels
from jaxqec.engine._problem import Oracle, pose
from jaxqec.engine._result import Result, with_error
from jaxqec.filters._angle_grid import AngleGrid
from jaxqec.filters._bloch_grid import BlochGrid
from jaxqec.filters._gaussian import GaussianFilter
from jaxqec.filters._interface import Filter, Policy
from jaxqec.filters._particles import ParticleFilter
from jaxqec.filters._policies import MostProbable, PosteriorMean, Thompson
from jaxqec.filters._static import Static
from jaxqec.io._export import write_csv, write_sinter
from jaxqec.noise._dephasing import DephasingNoise
from jaxqec.noise._interface import Noise
from jaxqec.noise._oriented import OrientedNoise

_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".webp")


def run(arguments: Namespace) -> None:
    _check_flags(arguments)
    code, names = code_from(arguments), list(dict.fromkeys(arguments.estimator))
    options = {"decoder": arguments.decoder, "max_cycles": arguments.max_cycles}
    # Every job is checked before the first one runs.
    jobs = [
        pose(
            code,
            _noise(arguments, p),
            _estimator(arguments, name),
            policy=_policy(arguments, name),
            **options,
        )
        for p in dict.fromkeys(arguments.p)
        for name in names
    ]
    results: list[Result] = []
    try:
        with _cluster(arguments.scheduler) as client:
            for job in jobs:
                result = simulate(
                    job.code,
                    job.noise,
                    job.estimator,
                    policy=job.policy,
                    trials=arguments.trials,
                    seed=arguments.seed,
                    target_error=arguments.target_error,
                    out=arguments.out,
                    client=client,
                    progress=True,
                    **options,
                )
                results.append(result)
                if not arguments.json:
                    print(result, flush=True)
    finally:
        # What finished is printed even if a later job is interrupted.
        references = [results[i - i % len(names)] for i in range(len(results))]
        _conclude(results, references, arguments.json)
    _plot(results, arguments.plot)


def report(arguments: Namespace) -> None:
    for path in (arguments.csv, arguments.sinter):
        _check_output(path)
    _check_output(arguments.plot, _FIGURE_FORMATS)
    results = [result for sweep in sweeps(load_results(*arguments.directories)) for result in sweep]
    if not arguments.json:
        print(*results, sep="\n")
    _conclude(results, results, arguments.json)
    if arguments.csv:
        write_csv(results, arguments.csv)
    if arguments.sinter:
        write_sinter(results, arguments.sinter)
    _plot(results, arguments.plot)


def _conclude(results: Sequence[Result], references: Sequence[Result], as_json: bool) -> None:
    """Print each sweep's exponent and each paired comparison, wherever they are defined."""
    extras: dict[Result, dict[str, Any]] = {result: {} for result in results}
    lines = []
    for sweep in sweeps(results):
        with contextlib.suppress(ValueError):
            fit = fit_exponent(sweep)
            lines.append(
                f"Fit over p for {', '.join(labels(sweep[0].problem).values())}:\n"
                f"  {'exponent':<16} {with_error(*fit[:2])}\n"
                f"  effective distance {with_error(*fit[2:])}"
            )
            for result in sweep:
                extras[result] |= fit._asdict()
    for result, reference in zip(results, references, strict=True):
        with contextlib.suppress(ValueError):
            if result is not reference:
                ratio = compare(result, reference)
                extras[result] |= {"ratio": ratio.value, "ratio_se": ratio.se}
                name, other = (x.problem["estimator"]["name"] for x in (result, reference))
                lines.append(
                    f"At p = {result.p:g}, {name} lives {with_error(*ratio)} times as long as "
                    f"{other} (paired)."
                )
    if as_json:
        for result in results:
            print_json(result.to_dict() | extras[result])
    elif lines:
        print(*lines, sep="\n")


def _check_flags(arguments: Namespace) -> None:
    """Refuse a flag that would have no effect, and an output that could not be written."""
    names, angle = set(arguments.estimator), arguments.noise == "dephasing"
    learners = {"grid", "gaussian", "smc"}
    applies = {
        "points": ({"grid", "smc"} & names, "the grid and smc estimators"),
        "policy": (learners & names, "the grid, gaussian and smc estimators"),
        "temperature": (
            learners & names and arguments.policy in (None, "thompson"),
            "the thompson policy",
        ),
        "eccentricities": (not angle, "oriented noise"),
        "assumed_drift": (
            (learners if angle else learners - {"grid"}) & names,
            "gaussian, smc and the dephasing grid",
        ),
    }
    for flag, (does_apply, scope) in applies.items():
        if getattr(arguments, flag) is not None and not does_apply:
            raise ValueError(f"--{flag.replace('_', '-')} applies only to {scope}")
    in_out = arguments.plot and arguments.out and Path(arguments.plot).parent == Path(arguments.out)
    _check_output(arguments.plot, _FIGURE_FORMATS, folder_will_exist=bool(in_out))


def _check_output(
    path: str | None, suffixes: Sequence[str] = (), folder_will_exist: bool = False
) -> None:
    if path is None:
        return
    target = Path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: a figure's name ends in {', '.join(suffixes)}")
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a directory")
    if not folder_will_exist and not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(f"cannot write {path}: {target.parent} is not a writable directory")


def _noise(arguments: Namespace, p: float) -> Noise:
    options = {"drift": arguments.drift, "per_qubit": arguments.per_qubit}
    if arguments.noise == "dephasing":
        return DephasingNoise(p, **options)
    return OrientedNoise(p, arguments.eccentricities or OrientedNoise.eccentricities, **options)


def _estimator(arguments: Namespace, name: str) -> Filter | Oracle:
    points = {} if arguments.points is None else {"points": arguments.points}
    drift = arguments.assumed_drift
    if name == "grid":
        return (
            AngleGrid(**points, drift=drift)
            if arguments.noise == "dephasing"
            else BlochGrid(**points)
        )
    if name == "smc":
        return ParticleFilter(**points, drift=drift)
    if name == "gaussian":
        return GaussianFilter(drift=drift)
    return Static() if name == "static" else Oracle()


def _policy(arguments: Namespace, name: str) -> Policy | None:
    if name in ("static", "oracle"):
        return None
    if arguments.temperature is not None:
        return Thompson(arguments.temperature)
    policies: dict[str, Policy] = {
        "most-probable": MostProbable(),
        "mean": PosteriorMean(),
        "thompson": Thompson(),
    }
    return policies.get(arguments.policy)


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jaxqec's `cluster` extra") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # Failures get one message.
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _plot(results: Sequence[Result], path: str | None) -> None:
    if path is not None:
        from jaxqec import plot

        with atomic_write(path) as file:
            plot.summary(results).savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
