"""`jaxqec track`."""

import warnings
from argparse import Namespace

import numpy as np

from jaxqec._support.progress import progress_reporter
from jaxqec.cli._shared import code_from, matrix_text, print_json, print_table
from jaxqec.filters import Static
from jaxqec.io import SyndromeFile, with_frames
from jaxqec.results import with_error
from jaxqec.tracking import MisfitWarning, Tracker, forget_order


def track(arguments: Namespace) -> None:
    chosen = code_from(arguments)
    tracker = Tracker(chosen, Static())
    record = SyndromeFile([arguments.record], arguments.format)
    blocks = record.blocks(chosen, arguments.appended, arguments.bit_order)
    with progress_reporter("reading", None, True, "cycles") as report:
        for syndromes, frames in with_frames(blocks, arguments.frames):
            tracker.update(syndromes, frames=frames)
            report(len(syndromes))
    if record.is_counted:
        forget_order(tracker)
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):  # It is a note here.
        fit = tracker.fit()
    if arguments.json:
        print_json(
            {"code": str(chosen), "cycles": tracker.cycles, "fits": fit.fits} | fit._asdict()
        )
        return
    rows = {"p": with_error(fit.p, fit.p_se)}
    rows |= {f"p_{a}": with_error(*x) for a, *x in zip("xyz", fit.rates, fit.rates_se, strict=True)}
    if not np.array_equal(fit.rates_frame, np.eye(3)):
        rows["in the frame"] = matrix_text(fit.rates_frame)
    if np.isfinite(fit.matrix_se).all():
        rows |= {"A": matrix_text(fit.matrix), "its errors": matrix_text(fit.matrix_se)}
    rows["suggested frame"] = matrix_text(fit.frame)
    rows["fits"] = "yes" if fit.fits else "NO"
    print_table(f"{chosen}, {tracker.cycles:,} cycles", rows, fit.notes)
