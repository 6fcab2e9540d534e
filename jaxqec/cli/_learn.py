"""`jaxqec learn`."""

import contextlib
import itertools
import os
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxqec._support.files import atomic_write
from jaxqec._support.progress import activity, progress_reporter
from jaxqec.cli._shared import FIGURE_FORMATS, check_output, print_json, print_table, save_figure
from jaxqec.io import EventFiles, MechanismTable, read_circuit, read_error_model
from jaxqec.tracking import (
    Comparison,
    HeldOutShots,
    MisfitWarning,
    ModelFit,
    ModelLearner,
    WindowFits,
)

_MOST_CORRELATIONS, _MOST_WINDOW_NOTES = 1000, 5


def learn(arguments: Namespace) -> None:
    _check_flags(arguments)
    prior = (
        read_circuit(arguments.circuit) if arguments.circuit else read_error_model(arguments.dem)
    )
    learner = ModelLearner(prior, window=arguments.window)
    with contextlib.ExitStack() as stack:
        held_out = stack.enter_context(HeldOutShots(learner)) if arguments.observables else None
        fit, notes = _fit(arguments, prior, learner, held_out)
        _save(arguments, learner, fit)
        comparison = held_out.comparison(progress=True) if held_out else None
    notes += comparison.notes if comparison else []
    if arguments.json:
        print_json(_keys(fit, comparison) | {"notes": notes})
    else:
        sizes = f"{fit.shots:,} shots, {prior.num_detectors:,} detectors, {len(fit.p):,} mechanisms"
        print_table(sizes, _lines(fit, comparison), notes)


def _fit(
    arguments: Namespace, prior: Any, learner: ModelLearner, held_out: HeldOutShots | None
) -> tuple[ModelFit, list[str]]:
    """Read the events, write the table, and return the fit with its notes."""
    with atomic_write(arguments.csv, "w") if arguments.csv else contextlib.nullcontext() as file:
        table, windows = MechanismTable(file, learner._device.model) if file else None, None
        if table and arguments.window:
            windows = WindowFits(learner, arguments.window, table.write)
        _read(arguments, prior, learner, held_out, windows)
        if held_out:
            held_out.start()
        with activity("fitting"):
            fit = learner.fit()
        if table and not windows:
            table.write(0, 0, fit.shots, fit.p, fit.p_se)
    notes = windows.notes if windows else []
    if (more := len(notes) - _MOST_WINDOW_NOTES) > 0:
        notes = [*notes[:_MOST_WINDOW_NOTES], f"there are {more:,} more notes on single windows"]
    return fit, fit.notes + notes


def _check_flags(arguments: Namespace) -> None:
    if bool(arguments.circuit) == bool(arguments.dem):
        raise ValueError("give either --circuit or --dem, to say which errors can happen")
    if arguments.measurements and arguments.dem:
        raise ValueError("--measurements needs --circuit, to turn them into detection events")
    if arguments.sweep and not arguments.measurements:
        raise ValueError("--sweep goes with --measurements; detection events need no sweep bits")
    check_output(arguments.out)
    check_output(arguments.csv)
    check_output(arguments.plot, FIGURE_FORMATS)
    flags = ("events", "circuit", "dem", "sweep", "observables", "out", "csv", "plot")
    paths = {x: os.path.realpath(path) for x in flags if (path := getattr(arguments, x))}
    for first, second in itertools.combinations(paths, 2):
        if second in flags[-3:] and paths[first] == paths[second]:
            raise ValueError(f"--{second} would overwrite the file given as {first}")


def _read(
    arguments: Namespace,
    prior: Any,
    learner: ModelLearner,
    held_out: HeldOutShots | None,
    windows: WindowFits | None,
) -> None:
    flags = ("events", "format", "appended", "measurements", "sweep", "observables")
    files = EventFiles(*(getattr(arguments, x) for x in flags))
    with progress_reporter("reading", files.rough_shots(prior), True, "shots") as report:
        for events, observables in files.blocks(prior):
            learner.update(events)
            if held_out and observables is not None:
                held_out.add(events, observables)
            if windows:
                windows.add(events)
            report(len(events))
        if windows:
            windows.finish()


def _save(arguments: Namespace, learner: ModelLearner, fit: ModelFit) -> None:
    if arguments.out:
        with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # It is a note here.
            model = learner.model()
        with atomic_write(arguments.out, "w") as file:
            file.write(f"{model}\n")
    if arguments.plot:
        from jaxqec import plot

        save_figure(plot.device(fit), arguments.plot)


def _keys(fit: ModelFit, comparison: Comparison | None) -> dict[str, Any]:
    row = {
        "shots": fit.shots,
        "detectors": fit.detection_rates.shape[1],
        "mechanisms": len(fit.p),
        "fits": fit.fits,
        "correlations": [
            {"detectors": pair, "p": p} for *pair, p in fit.correlations[:_MOST_CORRELATIONS]
        ],
        "detection_rates": fit.detection_rates.mean(1),
    }
    if fit.changed is not None:
        row["changed"] = fit.changed
    if comparison:
        row |= {
            "decoder": comparison.decoder,
            "held_out_shots": comparison.shots,
            "failures_before": comparison.before,
            "failures_after": comparison.after,
            "failures_saved_se": comparison.gain_se,
        }
    return row


def _lines(fit: ModelFit, comparison: Comparison | None) -> dict[str, str]:
    rates = fit.detection_rates.mean(1)
    lines = {
        "detection rate": f"{np.average(rates, weights=fit.window_shots):.2%}",
        "median error": f"{np.median(fit.p_se / fit.p):.0%} of a mechanism's p",
    }
    if fit.changed is not None:
        lines["over time"] = f"{rates.min():.2%} to {rates.max():.2%} in {len(rates):,} windows"
        lines["changed"] = f"{len(fit.changed):,} detectors"
    if comparison:
        lines["held out"] = f"{comparison.shots:,} shots, decoded by {comparison.decoder}"
        lines["failures"] = (
            f"{comparison.before:,} before, {comparison.after:,} after "
            f"({comparison.after - comparison.before:+,} ± {comparison.gain_se:.0f})"
        )
    return lines | {"fits": "yes" if fit.fits else "NO"}
