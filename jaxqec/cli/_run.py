"""`jaxqec run`."""

import contextlib
import inspect
import logging
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxqec._support import parts
from jaxqec.campaign import simulate
from jaxqec.cli._shared import FIGURE_FORMATS, check_output, code_from
from jaxqec.cli._summaries import conclude, plot_results
from jaxqec.codes import Code
from jaxqec.engine import Problem, make_problem, paper_grid
from jaxqec.noise import Noise
from jaxqec.results import Result

_BASELINES = ("static", "oracle")


def run(arguments: Namespace) -> None:
    _check_flags(arguments)
    code, names = code_from(arguments), list(dict.fromkeys(arguments.estimator))
    # Every job is checked before the first one runs.
    jobs = [_problem(arguments, code, p, x) for p in dict.fromkeys(arguments.p) for x in names]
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
                    decoder=arguments.decoder,
                    max_cycles=job.max_cycles,
                )
                results.append(result)
                if not arguments.json:
                    print(result, flush=True)
    finally:
        # What finished is printed even if a later job is interrupted.
        references = [results[i - i % len(names)] for i in range(len(results))]
        conclude(results, references, arguments.json)
    plot_results(results, arguments.plot)


def _check_flags(arguments: Namespace) -> None:
    """Refuse a flag that would have no effect, and an output that could not be written."""
    noise = _noise(arguments, arguments.p[0])
    kinds = [_estimator_class(noise, name) for name in arguments.estimator]
    learns = any(name not in _BASELINES for name in arguments.estimator)
    applies = {
        "points": (any(_takes(x, "points") for x in kinds), "estimators such as grid and smc"),
        "policy": (learns, "estimators that learn"),
        "temperature": (
            learns and _takes(parts.load("policy", arguments.policy or "thompson"), "temperature"),
            "the thompson policy",
        ),
        "eccentricities": (_takes(type(noise), "eccentricities"), "oriented noise"),
        "drift": (_takes(type(noise), "drift"), "noise that can drift"),
        "per_qubit": (_takes(type(noise), "per_qubit"), "noise that can differ between qubits"),
        "assumed_drift": (
            any(_takes(x, "drift") for x in kinds),
            "estimators that follow drift, such as gaussian, smc and the dephasing grid",
        ),
    }
    for flag, (does_apply, scope) in applies.items():
        if getattr(arguments, flag) is not None and not does_apply:
            raise ValueError(f"--{flag.replace('_', '-')} applies only to {scope}")
    in_out = arguments.plot and arguments.out and Path(arguments.plot).parent == Path(arguments.out)
    check_output(arguments.plot, FIGURE_FORMATS, folder_will_exist=bool(in_out))


def _takes(kind: type, option: str) -> bool:
    return option in inspect.signature(kind).parameters


def _build(kind: type, **options: Any) -> Any:
    """Return a part with those of the given options that it takes."""
    return kind(
        **{x: value for x, value in options.items() if value is not None and _takes(kind, x)}
    )


def _noise(arguments: Namespace, p: float) -> Noise:
    options = {x: getattr(arguments, x) for x in ("eccentricities", "drift", "per_qubit")}
    return _build(parts.load("noise", arguments.noise), p=p, **options)


def _estimator_class(noise: Noise, name: str) -> type:
    return paper_grid(noise) if name == "grid" else parts.load("estimator", name)


def _problem(arguments: Namespace, code: Code, p: float, name: str) -> Problem:
    noise, policy = _noise(arguments, p), None
    estimator = _build(
        _estimator_class(noise, name), points=arguments.points, drift=arguments.assumed_drift
    )
    if name not in _BASELINES and (arguments.policy or arguments.temperature is not None):
        kind = parts.load("policy", arguments.policy or "thompson")
        policy = _build(kind, temperature=arguments.temperature)
    options = {"decoder": arguments.decoder, "max_cycles": arguments.max_cycles}
    return make_problem(code, noise, estimator, policy=policy, **options)


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jaxqec's `cluster` extra") from None
    # Failures get one message. Dask's client has a log level of its own, and reconnects in tasks.
    for name in ("distributed", "distributed.client", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
