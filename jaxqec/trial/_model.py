"""The parts of a step, put together for a setup."""

from dataclasses import dataclass
from typing import Any

from jaxqec._support.precision import is_traced
from jaxqec._support.pytrees import is_on
from jaxqec.filters import GaussianFilter, RotationFilter
from jaxqec.noise import Noise
from jaxqec.steering import Oracle, oracle_turn, swap_thresholds
from jaxqec.trial._controller import Controller, OracleController, PooledController
from jaxqec.trial._qubits import QubitSampler
from jaxqec.trial._setup import Setup
from jaxqec.trial._waiting import Waiting, WaitingUnderRotation
from jaxqec.trial._weights import WeightSampler


@dataclass(frozen=True)
class Model:
    """All that a step needs.

    Attributes:
        noise: The true noise.
        waiting: Passes the quiet cycles.
        controller: The filters and their policy.
        sampler: Draws a cycle's errors.
    """

    noise: Noise
    waiting: Waiting
    controller: Controller
    sampler: WeightSampler | QubitSampler


def model_of(setup: Setup, of_qubits: type[QubitSampler]) -> Model:
    """Return a setup's model. It has a sampler `of_qubits` if the weights do not suffice."""
    setup = setup.as_simulated()
    code, decoder = setup.code, setup.decoder
    sampler: WeightSampler | QubitSampler
    if setup.weights_suffice:
        sampler = WeightSampler.of(code, setup.p)
    else:
        sampler = of_qubits(code, decoder, decoder.tables(code), setup.per_qubit).at(setup.p)
    waiting = Waiting(setup.log_quiet, _if_on(setup.noise.drift))
    if setup.rotates:
        p = setup.p if setup.weights_suffice else setup.qubit_p
        waiting = WaitingUnderRotation(waiting.log_quiet, waiting.drift, p, code.n)
    return Model(setup.noise, waiting, _controller(setup), sampler)


def _controller(setup: Setup) -> Controller:
    estimator: Any = setup.estimator
    balance = None if setup.policy is None else setup.balance
    turn, swap_above = None, swap_thresholds(setup.qubit_p)
    if isinstance(estimator, Oracle):
        balance = setup.best_balance
        # A design by the counting rule serves a real decoder too, if the eigenframe would.
        counts = setup.decoder.counts_only or setup.balance is None
        if counts and setup.has_built_in_noise and not is_traced(setup.noise):
            turn, balance = oracle_turn(setup.code, setup.noise), None
    elif isinstance(estimator, GaussianFilter) and is_on(setup.assumed_rotation):
        estimator = RotationFilter(setup.code, setup.assumed_rotation, estimator.prior)
    fields = (estimator, setup.policy, setup.code.n, setup.per_qubit, _if_on(setup.assumed_drift))
    steering = (balance, None if balance is None else swap_above)
    if isinstance(estimator, Oracle):
        return OracleController(*fields, *steering, turn)
    return (PooledController if setup.pools else Controller)(*fields, *steering)


def _if_on(drift: Any) -> Any:
    if not is_on(drift):
        return None
    return drift if is_traced(drift) else float(drift)
