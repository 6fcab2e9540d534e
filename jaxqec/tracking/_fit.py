"""What a syndrome record says about the channel."""

from typing import NamedTuple

import numpy as np

from jaxqec.tracking._likelihood import SYMMETRIC_BASIS, TRACE, Likelihood, rate_slopes

_MOST_UNEXPLAINED = 0.05  # Of the cycles in which a check fired.


class ChannelFit(NamedTuple):
    """The most likely constant channel, given every syndrome so far.

    Attributes:
        p: The error probability of a qubit in a cycle.
        p_se: Its standard error.
        rates: (p_x, p_y, p_z) in `rates_frame`.
        rates_se: Their standard errors.
        rates_frame: The identity if the record fixes the rates there, and else its last frame.
        matrix: A. What the record leaves open is filled in with as little structure as possible.
        matrix_se: The standard error of each entry; infinite where the record leaves it open.
        frame: The eigenframe of `matrix`.
        notes: What a reader must know before quoting these figures.
    """

    p: float
    p_se: float
    rates: np.ndarray
    rates_se: np.ndarray
    rates_frame: np.ndarray
    matrix: np.ndarray
    matrix_se: np.ndarray
    frame: np.ndarray
    notes: list[str]


def fit_channel(likelihood: Likelihood, last_frame: np.ndarray) -> ChannelFit:
    """Return the maximum of `likelihood`, with errors from its curvature."""
    unexplained, fired = likelihood.unexplained, likelihood.unexplained + likelihood.fired_cycles
    causes = "the checks may be in another order, measured with errors, or the noise too strong"
    if unexplained > max(_MOST_UNEXPLAINED * fired, 1):
        raise ValueError(
            f"no light error explains {unexplained:,} of the {fired:,} syndromes that fired: "
            f"{causes}"
        )
    if not likelihood.cycles:
        raise ValueError("there are no cycles to fit")
    entries, covariance = likelihood.maximise()
    seen = likelihood.seen_directions()

    def errors(slopes: np.ndarray) -> np.ndarray:
        is_open = np.linalg.norm(slopes - slopes @ seen.T @ seen, axis=-1) > 1e-4
        variance = np.einsum("...a,ab,...b->...", slopes, covariance, slopes)
        return np.where(is_open, np.inf, np.sqrt(np.maximum(variance, 0)))

    p = float(TRACE @ entries)
    matrix = np.tensordot(entries, SYMMETRIC_BASIS, 1) / p
    matrix_slopes = np.moveaxis(SYMMETRIC_BASIS, 0, -1) - matrix[:, :, None] * TRACE
    rates_frame = np.eye(3) if np.isfinite(errors(rate_slopes(np.eye(3)))).all() else last_frame
    slopes = rate_slopes(rates_frame)
    _, middle, largest = (v * np.sign(v[np.abs(v).argmax()]) for v in np.linalg.eigh(matrix)[1].T)

    notes = []
    if len(seen) == 3:
        notes.append(
            "the record was taken in one frame, which fixes only the diagonal of A there; the "
            "suggested frame merely reorders those axes"
        )
    elif len(seen) < 6:
        notes.append(f"the record's frames fix only {len(seen) - 1} of the 5 parameters of A")
    if unexplained:
        notes.append(
            f"{unexplained:,} syndromes that no light error explains were left out, so the rates "
            f"may be too low: {causes}"
        )
    return ChannelFit(
        p,
        float(errors(TRACE)),
        slopes @ entries,
        errors(slopes),
        rates_frame,
        matrix,
        errors(matrix_slopes) / p,
        np.round([largest, np.cross(middle, largest), middle], 12) + 0.0,
        notes,
    )
