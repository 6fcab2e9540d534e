"""Everything that decides a trial's result, apart from its seed and index."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from jaxqec._support import checks, parts
from jaxqec.codes import Code, as_code
from jaxqec.decoders import COUNTING, Decoder, find_decoder
from jaxqec.filters import AngleGrid, BlochGrid, Filter, GaussianFilter, Static, never_turns
from jaxqec.noise import DephasingNoise, GivenNoise, Noise, OrientedNoise, rotation_angle
from jaxqec.steering import Oracle, Policy, best_balance, favours, keeps_paper_rule, resolve_policy

SMALLEST_P = 1e-20


@dataclass(frozen=True)
class Problem:
    """Checked arguments, with every default filled in. `policy` is None for the baselines."""

    code: Code
    noise: Noise
    estimator: Filter | Oracle
    policy: Policy | None
    decoder: Decoder
    per_qubit: bool
    max_cycles: int | None
    precision: str
    paper_rule: bool  # Whether to steer as the paper does, whatever is best for the code.
    shared_grid: bool = False

    @property
    def balance(self) -> np.ndarray | None:
        """How frames share the errors between X and Z; None where the eigenframe serves."""
        if self.paper_rule:
            return None
        p = float(np.mean(self.noise.p))
        own, counted = (best_balance(self.code, x, p) for x in (self.decoder, COUNTING))
        return None if favours(own) == favours(counted) == "X" else own

    @property
    def has_exact_oracle(self) -> bool:
        """Whether the oracle's lifetime can be computed, and so need not be simulated."""
        built_in = type(self.noise) in (OrientedNoise, DephasingNoise, GivenNoise)
        return self.decoder.counts_only and built_in

    @property
    def has_exact_static(self) -> bool:
        """The same for the static lifetime."""
        unlike = getattr(self.noise, "per_qubit", False)
        return self.has_exact_oracle and not (
            self.noise.drift or unlike or rotation_angle(self.noise)
        )

    @property
    def qubit_p(self) -> np.ndarray:
        """The error probability of each qubit."""
        return np.broadcast_to(np.asarray(self.noise.p, np.float64), self.code.n)

    @property
    def log_quiet(self) -> float:
        """The log-probability of a cycle without an error."""
        return float(np.log1p(-self.qubit_p).sum())

    @property
    def assumed_drift(self) -> float:
        """The variance per cycle by which the filter widens its belief."""
        drift = getattr(self.estimator, "drift", 0.0)
        return self.noise.drift if drift is None else drift

    @property
    def assumed_rotation(self) -> float:
        """The size of the rotation that the filter sets out to cancel; 0 if it does not."""
        if type(estimator := self.estimator) is not GaussianFilter:
            return 0.0
        return rotation_angle(self.noise) if estimator.rotation is None else estimator.rotation

    @property
    def pools(self) -> bool:
        """Whether the qubits' filters learn from each other."""
        if type(estimator := self.estimator) is not GaussianFilter or not self.per_qubit:
            return False
        if estimator.pooled is not None:
            return estimator.pooled
        alike = isinstance(self.noise, OrientedNoise) and self.noise.spread is not None
        return alike and not (self.assumed_rotation or rotation_angle(self.noise))

    @property
    def is_still(self) -> bool:
        """Whether neither the noise nor the belief drifts."""
        return not self.noise.drift and not self.assumed_drift

    @property
    def steers_by_built_in_parts(self) -> bool:
        """A user's policy may read the belief, and so needs the filter as it is written."""
        return all(x is None or parts.name_of(x) for x in (self.estimator, self.policy))

    def baseline(self, estimator: Static | Oracle) -> "Problem":
        """Return the same problem for a baseline."""
        return dataclasses.replace(
            self, estimator=estimator, policy=None, per_qubit=False, shared_grid=False
        )


def paper_grid(noise: Noise) -> type[AngleGrid | BlochGrid]:
    """Return the paper's filter for this kind of noise."""
    return AngleGrid if isinstance(noise, DephasingNoise) else BlochGrid


def make_problem(
    code: Code | str,
    noise: Noise,
    estimator: Filter | Oracle | None = None,
    *,
    policy: Policy | None = None,
    decoder: str = "counting",
    per_qubit: bool | None = None,
    max_cycles: float | None = None,
    precision: str = "float32",
    shared_grid: bool = False,
) -> Problem:
    """Check the arguments of `simulate`, without compiling anything."""
    code = as_code(code)
    check_noise(noise, code.n, str(code))
    if estimator is None:
        estimator = paper_grid(noise)()
    if not isinstance(estimator, Filter | Oracle):
        raise ValueError(
            f"estimator must be a filter such as BlochGrid(), or Oracle(), but is {estimator!r}"
        )
    if isinstance(estimator, AngleGrid) and isinstance(noise, OrientedNoise):
        raise ValueError("AngleGrid models dephasing alone; use BlochGrid for oriented noise")
    unlike = getattr(noise, "per_qubit", False) or np.ndim(noise.p) == 1
    if isinstance(estimator, Oracle) or never_turns(estimator):
        name = "oracle" if isinstance(estimator, Oracle) else "static"
        if policy is not None:
            raise ValueError(f"the {name} estimator takes no policy")
        if per_qubit is not None and per_qubit != unlike:
            warnings.warn(f"per_qubit has no effect on the {name} estimator", stacklevel=3)
        per_qubit = False
    else:
        policy = resolve_policy(estimator, policy)
    per_qubit = bool(unlike if per_qubit is None else per_qubit)
    chosen = find_decoder(decoder, "trials")
    code = chosen.accept(code, "trials")
    cap = None if max_cycles is None else checks.whole_number("max_cycles", max_cycles, 1, 1e36)
    checks.one_of("precision", precision, ("float32", "float64"))
    if shared_grid and not (isinstance(estimator, BlochGrid) and estimator.prior is None):
        raise ValueError(f"shared_grid is for a BlochGrid of random points, not for {estimator!r}")
    options = (per_qubit, cap, precision, keeps_paper_rule(code, estimator, policy))
    problem = Problem(code, noise, estimator, policy, chosen, *options, bool(shared_grid))
    _check_hashable(problem)
    _check_pooling(problem)
    return problem


def _check_pooling(problem: Problem) -> None:
    if type(estimator := problem.estimator) is not GaussianFilter:
        return
    rotates = problem.assumed_rotation or rotation_angle(problem.noise)
    if estimator.pooled and (rotates or not problem.per_qubit):
        raise ValueError("pooled=True needs a frame for each qubit (per_qubit), and no rotation")
    has_spread = getattr(problem.noise, "spread", None) is not None
    if rotates and has_spread and problem.per_qubit and estimator.pooled is None:
        warnings.warn("under a rotation, each qubit's filter learns alone", stacklevel=4)


def _check_hashable(part: object) -> None:
    try:
        hash(part)
    except TypeError as error:
        raise ValueError(
            f"noise models, filters and policies must be hashable ({error}); "
            "use @dataclass(frozen=True), with tuples in place of lists and arrays"
        ) from None


def check_noise(noise: Noise, n: int, name: str) -> None:
    """Refuse what is no noise model for the n qubits of what has this name."""
    missing = [x for x in ("p", "drift", "init", "advance", "matrix") if not hasattr(noise, x)]
    if missing:
        raise ValueError(
            f"noise must be a model such as OrientedNoise(p=0.01), but {noise!r} has no "
            f"{', '.join(missing)}"
        )
    if np.shape(noise.p) not in ((), (n,)):
        raise ValueError(f"the noise has {np.size(noise.p)} channels, but {name} has {n} qubits")
    _check_hashable(noise)
    checks.non_negative("p", np.min(noise.p))
    checks.non_negative("drift", noise.drift)
    if checks.probability("p", np.max(noise.p)) < SMALLEST_P:
        raise ValueError(f"simulations are limited to p ≥ {SMALLEST_P:g}, but p is {noise.p}")
