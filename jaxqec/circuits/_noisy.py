"""A user's noisy circuit or detector error model, whose failures are wanted."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._device import checked_model, count_gauges
from jaxqec.circuits._error_model import (
    ErrorModel,
    attenuation,
    flip_probability,
    membership,
    one_each,
)
from jaxqec.circuits._layers import layers_of, operations_of
from jaxqec.circuits._sites import traced
from jaxqec.circuits._steps import circuit_text, each_step, steps_of

_DISJOINT = ("PAULI_CHANNEL", "ELSE_", "HERALDED_")
NOWHERE = "none"


class Mechanism(NamedTuple):
    """All the errors that flip the same detectors and observables, and their probability."""

    detectors: tuple[int, ...]
    observables: tuple[int, ...]
    p: float


class Parts(NamedTuple):
    """One way to divide the noise: by kind, by qubit, by operation or by detector."""

    by: str
    names: list[str]
    shares: Any  # Sparse: ∂log(a mechanism's attenuation)/∂log(a part's strength).


class Noisy:
    """A checked circuit or model.

    Attributes:
        circuit: None for a model.
        stim_model: What a decoder is given.
        model: The same as arrays.
    """

    def __init__(self, source: Any) -> None:
        import stim

        if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
            given = type(source).__name__
            raise ValueError(f"expected a stim.Circuit or a stim.DetectorErrorModel, not a {given}")
        self.circuit = source if isinstance(source, stim.Circuit) else None
        what = "model" if self.circuit is None else "circuit"
        if not source.num_observables:
            hint = "; declare one with OBSERVABLE_INCLUDE" * (self.circuit is not None)
            raise ValueError(f"the {what} has no observable, so no shot can fail{hint}")
        self.stim_model = source if self.circuit is None else checked_model(source)
        gauges = 0 if self.circuit is None else count_gauges(source)
        self.model = ErrorModel(self.stim_model, refuses_unseen=True)
        if not self.model.errors or self.stim_model.num_errors == gauges:
            raise ValueError(f"the {what} has no noise that reaches a detector or an observable")
        if not any(observables for _, observables in self.model.errors):
            raise ValueError(f"no noise in the {what} flips an observable, so no shot can fail")

    def __reduce__(self) -> tuple:
        is_circuit = self.circuit is not None
        text = circuit_text(self.circuit) if is_circuit else str(self.stim_model)
        return _from_text, (text, is_circuit)

    @property
    def detectors(self) -> int:
        """The number of detectors in a shot."""
        return self.model.detectors

    @functools.cached_property
    def mechanisms(self) -> list[Mechanism]:
        """The distinct errors, in the model's order."""
        chances = flip_probability(list(self.model.errors.values())).tolist()
        return [Mechanism(*x, p) for x, p in zip(self.model.errors, chances, strict=True)]

    def own_shares(self) -> Any:
        """Return `Parts.shares` for the mechanisms themselves."""
        from scipy import sparse

        attenuations = np.array(list(self.model.errors.values()))
        return sparse.diags_array(_growth(flip_probability(attenuations)) / attenuations).tocsr()

    def parts(self) -> list[Parts]:
        """Return each way to divide the noise."""
        from scipy import sparse

        errors = self.model.errors
        if self.circuit is None:
            return [_evenly("detector", [x for x, _ in errors], "D", self.own_shares())]
        steps, rows = steps_of(self.circuit), {x: row for row, x in enumerate(errors)}
        labels = operations_of(layers_of(steps))
        operations, growths = traced(steps, labels, len(rows), rows.get, _growth)
        shares = (sparse.diags_array(1 / np.array(list(errors.values()))) @ growths).tocsr()
        kinds, of_operations = np.unique([x.kind for x in operations], return_inverse=True)
        return [
            Parts("kind", kinds.tolist(), shares @ one_each(of_operations)),
            _evenly("qubit", [x.qubits for x in operations], "", shares),
            Parts("operation", [*map(str, operations)], shares),
        ]


def _growth(p: np.ndarray) -> np.ndarray:
    """Return the derivative of the attenuation by log p."""
    return np.expm1(attenuation(p))


def _from_text(text: str, is_circuit: bool) -> Noisy:
    import stim

    return Noisy((stim.Circuit if is_circuit else stim.DetectorErrorModel)(text))


def is_independent(circuit: Any, tolerance: float = 0.0) -> bool:
    """Tell whether no errors likelier than this exclude each other. A model, as None, has none."""
    steps = [] if circuit is None else steps_of(circuit, split=False)
    if not any(x.name.startswith(_DISJOINT) for x in each_step(steps)):
        return True
    try:
        circuit.detector_error_model(
            approximate_disjoint_errors=tolerance, allow_gauge_detectors=True
        )
    except ValueError:
        return False
    return True


def _evenly(by: str, groups: list[tuple[int, ...]], letter: str, shares: Any) -> Parts:
    """Return the parts that these groups name, with each group divided among its members."""
    members = sorted({x for group in groups for x in group or [-1]})
    columns = {member: column for column, member in enumerate(members)}
    ones = membership([tuple(columns[x] for x in group or [-1]) for group in groups], len(members))
    names = [f"{letter}{x}" if x >= 0 else NOWHERE for x in members]
    return Parts(by, names, shares @ (ones / ones.sum(1)[:, None]).tocsr())
