"""Decompositions that suit correlated matching."""

from itertools import combinations
from typing import Any

from jaxqec.circuits._error_model import attenuation, error_lines, flip_probability, flipped

Part = tuple[tuple[int, ...], tuple[int, ...]]  # Detectors, and observables.


def with_fewest_parts(model: Any) -> Any:
    """Return the same noise, with one decomposition for each set of detectors and observables.

    Near a boundary Stim splits some edges into two boundary edges. Correlated matching then takes
    those for correlated errors, and fails more often.
    """
    import stim

    lines = str(model.flattened()).split("\n")
    errors = [(p, x, [_part(y) for y in x.split("^")]) for _, _, p, x in error_lines(lines)]
    edges = {part for *_, parts in errors for part in parts if len(part[0]) == 2}
    merged: dict[Part, tuple[float, list[Part]]] = {}
    for p, targets, parts in errors:
        total, other = merged.get(symptom := _part(targets), (0.0, parts))
        merged[symptom] = total + attenuation(p), min(other, _joined(parts, edges), key=len)
    rewritten = [
        f"error({flip_probability(total)}) {' ^ '.join(map(_text, parts))}"
        for total, parts in merged.values()
    ]
    return stim.DetectorErrorModel(
        "\n".join([*rewritten, *(x for x in lines if not x.startswith("error"))])
    )


def _part(targets: str) -> Part:
    return flipped(targets), flipped(targets, "L")


def _text(part: Part) -> str:
    return " ".join([*(f"D{x}" for x in part[0]), *(f"L{x}" for x in part[1])])


def _joined(parts: list[Part], edges: set[Part]) -> list[Part]:
    for first, second in combinations([x for x in parts if len(x[0]) == 1], 2):
        if (edge := _part(f"{_text(first)} {_text(second)}")) in edges:
            return _joined([edge, *(x for x in parts if x not in (first, second))], edges)
    return parts
