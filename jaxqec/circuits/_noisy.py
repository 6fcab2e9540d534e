"""A user's noisy circuit or detector error model, whose failures are wanted."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqec.circuits._blocks import aligned
from jaxqec.circuits._device import checked_model, count_gauges, inert_noise_notes
from jaxqec.circuits._error_model import ErrorModel, flip_probability, membership, one_each
from jaxqec.circuits._fault_table import FaultTable
from jaxqec.circuits._layers import layers_of, operations_of
from jaxqec.circuits._steps import Steps, circuit_text, steps_of, unescaped

NOWHERE = "none"
KNOWN_FLIPS = (
    "an error likelier than a half is taken as a known flip, which is undone before decoding, and "
    "as the rarer error that it does not happen; shares are those of the rarer error"
)


class Mechanism(NamedTuple):
    """All the errors that flip the same detectors and observables, and their probability."""

    detectors: tuple[int, ...]
    observables: tuple[int, ...]
    p: float


class Parts(NamedTuple):
    """One way to divide the noise: by kind, by qubit, by operation or by detector."""

    by: str
    names: list[str]
    shares: Any  # Sparse: ∂log(a fault's odds)/∂log(a part's strength).


class Noisy:
    """A checked circuit or model.

    Attributes:
        circuit: None for a model.
        model: Stim's model, as arrays.
        stim_model: What a decoder is given: Stim's model with its tags, and without known flips.
        notes: What is in the source, but not in its failure rate.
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
        self._given = source if self.circuit is None else checked_model(source)
        self.notes = inert_noise_notes(self.circuit)
        gauges = 0 if self.circuit is None else count_gauges(source)
        self.model, self.stim_model = ErrorModel(self._given), self._given
        if self.model.has_known_flips:
            self.stim_model = self.model.with_attenuations(self.model.attenuations, False)
            self.notes.append(KNOWN_FLIPS)
        if not self.model.errors or self.stim_model.num_errors == gauges:
            lack = f"the {what} has no noise that reaches a detector or an observable"
            raise ValueError("; ".join([lack, *self.notes]))
        if not any(observables for _, observables in self.model.errors):
            raise ValueError(f"no noise in the {what} flips an observable, so no shot can fail")

    def __reduce__(self) -> tuple:
        is_circuit = self.circuit is not None
        text = circuit_text(self.circuit) if is_circuit else str(self._given)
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

    @functools.cached_property
    def faults(self) -> FaultTable:
        """The true noise, of which the model is only an approximation for the decoder."""
        return FaultTable(self.model, self._steps)

    @functools.cached_property
    def _steps(self) -> Steps:
        return [] if self.circuit is None else aligned(steps_of(self.circuit))

    def own_shares(self) -> Any:
        """Return `Parts.shares` for the mechanisms themselves."""
        return self.faults.shares_of_errors({x: i for i, x in enumerate(self.model.errors)})

    def parts(self) -> list[Parts]:
        """Return each way to divide the noise."""
        if self.circuit is None:
            return self._parts_of_model()
        operations, shares = self.faults.shares_of_steps(operations_of(layers_of(self._steps)))
        kinds, of_operations = np.unique([x.kind for x in operations], return_inverse=True)
        return [
            Parts("kind", kinds.tolist(), shares @ one_each(of_operations)),
            _evenly("qubit", [x.qubits for x in operations], "", shares),
            Parts("operation", [*map(str, operations)], shares),
        ]

    def _parts_of_model(self) -> list[Parts]:
        """A model has no qubits. Its tags, if it has any, name its kinds of noise."""
        from scipy import sparse

        kinds, shares = self.faults.shares_of_tags(lambda tag: unescaped(tag) or "other")
        each = sparse.diags_array(shares.sum(1)).tocsr()
        by_detector = _evenly("detector", [x for x, _ in self.faults.symptoms], "D", each)
        return [by_detector] if kinds == ["other"] else [Parts("kind", kinds, shares), by_detector]


def _from_text(text: str, is_circuit: bool) -> Noisy:
    import stim

    return Noisy((stim.Circuit if is_circuit else stim.DetectorErrorModel)(text))


def _evenly(by: str, groups: list[tuple[int, ...]], letter: str, shares: Any) -> Parts:
    """Return the parts that these groups name, with each group divided among its members."""
    members = sorted({x for group in groups for x in group or [-1]})
    columns = {member: column for column, member in enumerate(members)}
    ones = membership([tuple(columns[x] for x in group or [-1]) for group in groups], len(members))
    names = [f"{letter}{x}" if x >= 0 else NOWHERE for x in members]
    return Parts(by, names, shares @ (ones / ones.sum(1)[:, None]).tocsr())
