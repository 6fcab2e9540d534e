"""`jaxqec run`."""

from argparse import Namespace

from jaxqec._support import parts
from jaxqec.campaign import simulate
from jaxqec.cli._cluster import cluster
from jaxqec.cli._noise import build, check_noise_flags, noise_from, refuse_ignored, takes
from jaxqec.cli._shared import check_plot_beside_runs, code_from
from jaxqec.cli._summaries import conclude, plot_results
from jaxqec.codes import Code
from jaxqec.engine import Problem, make_problem, paper_grid
from jaxqec.filters import BlochGrid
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
        with cluster(arguments.scheduler) as client:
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
                    shared_grid=job.shared_grid,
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
    noise = noise_from(arguments, arguments.p[0])
    kinds = [_estimator_class(noise, name) for name in arguments.estimator]
    learns = any(name not in _BASELINES for name in arguments.estimator)
    applies = {
        "points": (any(takes(x, "points") for x in kinds), "estimators such as grid and smc"),
        "shared_grid": (BlochGrid in kinds, "the grid estimator under oriented noise"),
        "policy": (learns, "estimators that learn"),
        "temperature": (
            learns and takes(parts.load("policy", arguments.policy or "thompson"), "temperature"),
            "the thompson policy",
        ),
        "assumed_rotation": (any(takes(x, "rotation") for x in kinds), "the gaussian estimator"),
        "assumed_drift": (
            any(takes(x, "drift") for x in kinds),
            "estimators that follow drift, such as gaussian, smc and the dephasing grid",
        ),
    }
    refuse_ignored(arguments, applies)
    check_noise_flags(arguments)
    check_plot_beside_runs(arguments)


def _estimator_class(noise: Noise, name: str) -> type:
    return paper_grid(noise) if name == "grid" else parts.load("estimator", name)


def _problem(arguments: Namespace, code: Code, p: float, name: str) -> Problem:
    noise, policy = noise_from(arguments, p), None
    estimator = build(
        _estimator_class(noise, name),
        points=arguments.points,
        drift=arguments.assumed_drift,
        rotation=arguments.assumed_rotation,
    )
    if name not in _BASELINES and (arguments.policy or arguments.temperature is not None):
        kind = parts.load("policy", arguments.policy or "thompson")
        policy = build(kind, temperature=arguments.temperature)
    options = {"decoder": arguments.decoder, "max_cycles": arguments.max_cycles}
    shared = bool(arguments.shared_grid) and isinstance(estimator, BlochGrid)
    return make_problem(code, noise, estimator, policy=policy, shared_grid=shared, **options)
