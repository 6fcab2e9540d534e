"""Which detectors' rates changed by more than chance, and when.

Each span of windows is compared with all the others, for each detector, for each check's detectors
together, and for the detectors that each qubit's errors fire.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits import Device, membership
from jaxqec.tracking._event_counts import CountsOverTime, EventCounts
from jaxqec.tracking._model_checks import names, pairs_by_check, shared_attenuations, surprise

_FALSE_ALARMS = 0.02
_NEAR_A_CHANGED_QUBIT = 3.0  # In standard errors, for a check that its errors fire.
_LEAST_WEIGHT = 0.25  # Of the largest, for a check to count as such.
_ENTRIES_AT_ONCE = 2**21


class Changes(NamedTuple):
    """The detectors that changed, and what to say of them."""

    detectors: list[int]
    notes: list[str]


def find_changes(
    device: Device, counts: EventCounts, over_time: CountsOverTime, attenuations: np.ndarray
) -> Changes:
    """Scan the record, so that a steady device raises an alarm in under one run of fifty."""
    from scipy import sparse, special

    if len(over_time.shots) < 2:
        return Changes([], ["the record fits in one window, so no change could be found"])
    check, shared = device.checks.check, shared_attenuations(device, attenuations)
    by_check = membership([(x,) for x in check], check.max() + 1).T.tocsr()
    qubits, by_qubit = _qubit_signatures(device, attenuations, shared.diagonal())
    groups = sparse.vstack([sparse.eye_array(len(check)), by_check, by_qubit], "csr")
    scan = _Scan(groups, _covariance(device, counts, shared), over_time)
    scores, spans = scan.strongest()
    kinds = np.split(np.arange(len(scores)), np.cumsum([len(check), by_check.shape[0]]))
    found = np.zeros(len(scores), bool)
    for rows in kinds:
        tests = 2 * len(kinds) * max(len(rows), 1) * len(scan.spans)
        found[rows] = np.abs(scores[rows]) > -special.ndtri(_FALSE_ALARMS / tests)
    if not found.any():
        return Changes([], [])

    single, whole, of_qubit = kinds
    for row in of_qubit[found[of_qubit]]:
        weights = by_check @ groups[[row]].toarray()[0]
        near = np.sign(scores[row]) * scan.scores(spans[[row]])[whole, 0]
        near[weights < _LEAST_WEIGHT * weights.max()] = 0
        found[whole] |= near >= min(_NEAR_A_CHANGED_QUBIT, max(near.max(), 1))
    # One detector that changed alone moves its whole check's sum too, but by less.
    sharpest = np.zeros(len(whole))
    np.maximum.at(sharpest, check, np.abs(scores[single]) * found[single])
    as_a_whole = found[whole] & (np.abs(scores[whole]) >= sharpest)
    changed = np.flatnonzero(found[single] | as_a_whole[check]).tolist()

    top = int(np.argmax(np.abs(scores) * found))
    first, last = scan.shots[spans[top]]
    note = (
        f"the rates of {names(changed)} changed. The clearest change is a "
        f"{'rise' if scores[top] > 0 else 'fall'} in shots {first:,} to {last - 1:,}"
    )
    at_the_time = np.sign(scores[top]) * scan.scores(spans[[top]])[:, 0]
    if at_the_time[whole].sum() / np.sqrt(2 * len(whole)) > abs(scores[top]):
        note += ", across the device"
    elif found[of_qubit].any():
        note += f", and qubit {qubits[at_the_time[of_qubit].argmax()]} explains it best"
    return Changes(changed, [note])


def _qubit_signatures(
    device: Device, attenuations: np.ndarray, totals: np.ndarray
) -> tuple[list[int], Any]:
    """Return the qubits, and the share of each detector's events that each one causes."""
    sites = device.sites
    qubits, of_sites = sites.by_qubit()
    caused = (sites.shares @ of_sites).T @ (device.model.flips * attenuations[:, None])
    return qubits, (caused / np.maximum(totals, 1e-300)[None, :]).tocsr()


def _covariance(device: Device, counts: EventCounts, shared: Any) -> Any:
    """Return the detectors' covariance in a shot, where the model or the record shows any."""
    from scipy import sparse

    rates = counts.singles() / counts.shots
    entries = [(rates * (1 - rates) / 2, np.arange(len(rates)), np.arange(len(rates)))]
    for pairs in pairs_by_check(device, counts, shared, np.array([], int)):
        apart = rates[pairs.first] * rates[pairs.second]
        kept = (pairs.shared > 0) | (surprise(pairs.found, counts.shots * apart) > 5)
        excess = np.maximum(pairs.found / counts.shots - apart, 0)
        entries.append((excess[kept], pairs.first[kept], pairs.second[kept]))
    values, *indices = map(np.concatenate, zip(*entries, strict=True))
    upper = sparse.csr_array((values, tuple(indices)), (len(rates), len(rates)))
    return upper + upper.T


class _Scan:
    """Each group's weighted count is taken as a Poisson count, scaled to its real variance."""

    def __init__(self, groups: Any, covariance: Any, over_time: CountsOverTime) -> None:
        self.shots = np.cumsum([0, *over_time.shots])
        fired = np.cumsum([np.zeros_like(over_time.fired[0]), *over_time.fired], 0, np.int64)
        variances = ((groups @ covariance) * groups).sum(1) * self.shots[-1]
        scales = (groups @ fired[-1]) / np.maximum(variances, 1e-9)
        self._sums = (groups @ fired.T) * scales[:, None]
        windows = len(over_time.shots)
        spans = {(start, windows) for start in range(1, windows)}
        for length in (2**x for x in range(windows.bit_length())):
            starts = range(1, windows - length, max(length // 2, 1))
            spans.update((start, start + length) for start in starts)
        self.spans = np.array(sorted(spans))

    def scores(self, spans: np.ndarray) -> np.ndarray:
        """Return the signed root of the deviance, for each group and each of these spans."""
        total, (start, end) = self._sums[:, -1:], spans.T
        inside = self._sums[:, end] - self._sums[:, start]
        expected = total * ((self.shots[end] - self.shots[start]) / self.shots[-1])[None, :]
        outside = np.maximum(total - inside, 0)
        deviance = 2 * (surprise(inside, expected) + surprise(outside, total - expected))
        return np.sign(inside - expected) * np.sqrt(np.maximum(deviance, 0))

    def strongest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's most extreme score, and its span."""
        rows = np.arange(len(self._sums))
        best, where = np.zeros(len(rows)), np.tile(self.spans[0], (len(rows), 1))
        parts = -(-len(rows) * len(self.spans) // _ENTRIES_AT_ONCE)
        for spans in np.array_split(self.spans, parts):
            scores = self.scores(spans)
            top = np.abs(scores).argmax(1)
            better = np.abs(scores[rows, top]) > np.abs(best)
            best[better], where[better] = scores[rows, top][better], spans[top[better]]
        return best, where
