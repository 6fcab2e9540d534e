"""Decompositions of errors that suit the decoders."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import Any

from jaxqec.circuits._error_model import (
    Error,
    Symptom,
    attenuation,
    error_lines,
    flip_probability,
    flipped,
    parts_of,
    targets_of,
    whole,
)


def fewest_parts(errors: Iterable[Error]) -> dict[Symptom, Error]:
    """Return one decomposition for each set of detectors and observables.

    Near a boundary Stim splits some edges into two boundary edges. Correlated matching then takes
    those for correlated errors, and fails more often.
    """
    errors = list(dict.fromkeys(errors))
    edges = {part for parts in errors for part in parts if len(part[0]) == 2}
    found: dict[Symptom, Error] = {}
    for parts in errors:
        other = found.get(symptom := whole(parts), parts)
        found[symptom] = min(other, _joined(parts, edges), key=len)
    return found


def with_fewest_parts(model: Any) -> Any:
    """Return the same noise, decomposed in that way."""
    import stim

    lines = str(model.flattened()).split("\n")
    errors = [(p, parts_of(targets)) for _, _, p, targets in error_lines(lines)]
    totals: dict[Symptom, Any] = defaultdict(float)
    for p, parts in errors:
        totals[whole(parts)] += attenuation(p)
    rewritten = [
        f"error({flip_probability(totals[symptom])}) {targets_of(parts)}"
        for symptom, parts in fewest_parts(parts for _, parts in errors).items()
    ]
    return stim.DetectorErrorModel(
        "\n".join([*rewritten, *(x for x in lines if not x.startswith("error"))])
    )


def with_likeliest_edges_first(model: Any) -> Any:
    """Return the same noise, led by the likeliest observables of each edge that has a choice.

    PyMatching adds up parallel edges, and keeps the observables of the first.
    """
    import stim

    weights: dict[str, float] = defaultdict(float)
    for _, _, p, targets in error_lines(str(model.flattened()).split("\n")):
        for part in targets.split("^"):
            weights[part.strip()] += p
    edges: dict[tuple[int, ...], Any] = defaultdict(Counter)
    for text, p in weights.items():
        edges[flipped(text)][flipped(text, "L")] += p
    leading = [
        f"error(1e-300) {targets_of(((detectors, effects.most_common(1)[0][0]),))}"
        for detectors, effects in edges.items()
        if detectors and len(effects) > 1
    ]
    return stim.DetectorErrorModel("\n".join(leading)) + model if leading else model


def in_halves(errors: Iterable[Symptom]) -> dict[Symptom, tuple[Symptom, ...]] | None:
    """Return each error as parts that only one type of check sees; None without two such types.

    Detectors are of one type if an error that is no sum of smaller ones fires them together.
    """
    from scipy.cluster.hierarchy import DisjointSet

    errors = sorted(errors, key=lambda x: len(x[0]))
    effects, types = dict(errors[::-1]), DisjointSet(x for fired, _ in errors for x in fired)

    def split(error: Symptom) -> tuple[Symptom, ...] | None:
        pieces = defaultdict(list)
        for detector in error[0]:
            pieces[types[detector]].append(detector)
        if len(pieces) < 2:
            return (error,)
        parts, left = [], set(error[1])
        for piece in map(tuple, pieces.values()):
            if piece not in effects:
                return None
            parts.append((piece, effects[piece]))
            left ^= set(effects[piece])
        return None if left else tuple(parts)

    for error in errors:
        for detector in error[0][1:] if split(error) is None else ():
            types.merge(error[0][0], detector)
    if types.n_subsets != 2:
        return None
    found = {error: parts for error in errors if (parts := split(error))}
    return found if len(found) == len(set(errors)) else None


def _joined(parts: Error, edges: set[Symptom]) -> Error:
    for pair in combinations([x for x in parts if len(x[0]) == 1], 2):
        if (edge := whole(pair)) in edges:
            return _joined((edge, *(x for x in parts if x not in pair)), edges)
    return parts
