"""A user's own noise model, filter, policy or decoder, as tracing shows it."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqec._draws import as_key
from jaxqec._support import parts
from jaxqec._support.precision import own_settings
from jaxqec._support.pytrees import digest_of_array, holding_fixed, pytree
from jaxqec.trial import Model, QubitSampler, Setup, model_of, start, step


class OwnCode(NamedTuple):
    """What the engine must know of the parts that are not built in.

    Attributes:
        digest: A hash of what a trial computes, whatever helpers and globals those parts use. It
            also changes with JAX and jaxqec. It is empty if all the parts are built in.
        fixed: The parts whose numbers must be compiled in, as Python's `if` or NumPy reads them.
    """

    digest: str = ""
    fixed: tuple = ()


@pytree
@dataclass(frozen=True)
class _Argument:
    model: Model


def traced_code(setup: Setup, double: bool) -> OwnCode:
    """Trace a step with the user's numbers as arguments; or, failing that, as constants."""
    members = (setup.noise, setup.estimator, setup.policy, setup.decoder)
    own = tuple(x for x in members if x is not None and parts.name_of(x) is None)
    if not own:
        return OwnCode()
    with own_settings(double):
        argument = _Argument(model_of(setup.with_cells(2), QubitSampler))
        try:
            return OwnCode(_digest(argument))
        except Exception:  # Any fault that is not due to the traced numbers is raised again below.
            pass
        return OwnCode(_digest(holding_fixed(argument, own)), own)


def _digest(argument: _Argument) -> str:
    def one_step(argument: _Argument, words: Any) -> Any:
        model, key = argument.model, as_key(words)
        state, cycle, details = step(model, start(model, key), key)
        return state, cycle, model.controller.estimate(state.belief, details.channel)

    traced = jax.make_jaxpr(one_step)(argument, np.zeros(2, np.uint32))
    text = re.sub(r" at 0x[0-9a-f]+", "", str(traced))
    return hashlib.sha256(" ".join([text, *_constants(traced)]).encode()).hexdigest()


def _constants(program: Any) -> list[str]:
    """Return a hash of each array in a traced program, as its text leaves those out."""
    found = [digest_of_array(x) for x in getattr(program, "consts", ())]
    for equation in getattr(program, "jaxpr", program).eqns:
        found += [digest_of_array(x.val) for x in equation.invars if np.ndim(getattr(x, "val", 0))]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                found += _constants(inner)
    return found
