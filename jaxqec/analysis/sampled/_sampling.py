"""The failure rate of a memory experiment, from shots."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxqec._support import checks
from jaxqec._support.console import printable
from jaxqec._support.progress import progress_reporter
from jaxqec.analysis.sampled._shots import ShotPool
from jaxqec.circuits import Memory
from jaxqec.codes import Code
from jaxqec.decoders import Decoder, find_decoder

if TYPE_CHECKING:
    import stim

MAX_SHOTS = 10**12
_MOST_SHOTS_FOR_A_TARGET = 10**9
_DEFAULT_ERROR = 0.05
_DEFAULT_DETECTORS = 10**9  # Over all shots: about half a minute of matching, on one core.
_FEW_FAILURES = 10


@dataclass(frozen=True)
class SampledRate:
    """The share of shots in which a decoder mispredicted any logical operator.

    Attributes:
        shots: The number of shots, without those that the decoder discarded.
        failures: How many of them failed.
        seconds: The time that they took.
        target_error: The relative standard error that was aimed at, if any.
        discards: The shots that a sinter decoder discarded.
    """

    shots: int
    failures: int
    seconds: float = dataclasses.field(compare=False)
    target_error: float | None = None
    discards: int = 0

    @property
    def p_fail(self) -> float:
        """The share that failed. Where none did, half a failure stands in, so it is never zero."""
        return max(self.failures, 0.5) / self.shots

    @property
    def p_fail_se(self) -> float:
        """Its standard error. With few failures, use `interval`."""
        return math.sqrt(self.p_fail * max(1 - self.p_fail, 0.5 / self.shots) / self.shots)

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's exact 95% interval."""
        from scipy.special import betaincinv

        failed, passed = self.failures, self.shots - self.failures
        low = float(betaincinv(failed, passed + 1, 0.025)) if failed else 0.0
        return low, float(betaincinv(failed + 1, passed, 0.975)) if passed else 1.0

    @property
    def notes(self) -> list[str]:
        """What a reader must know before quoting these figures."""
        notes = []
        if self.failures < _FEW_FAILURES:
            notes.append(
                f"{self.failures or 'none'} of {self.shots:,} shots failed, so quote the 95% "
                "interval, {:.2g} to {:.2g}; more shots would narrow it".format(*self.interval)
            )
        elif self.target_error and self.p_fail_se > self.target_error * self.p_fail:
            notes.append(
                f"the shots ran out before the relative error fell to {self.target_error:g}"
            )
        if self.discards:
            notes.append(f"the decoder discarded {self.discards:,} more shots, which do not count")
        return notes

    def __str__(self) -> str:
        if self.failures < _FEW_FAILURES:
            rate = "between {:.2g} and {:.2g}".format(*self.interval)
        else:
            rate = f"{self.p_fail:.3e} ± {self.p_fail_se:.1e}"
        return printable(f"{rate}  ({self.failures:,} of {self.shots:,} shots)")


class Budget(NamedTuple):
    """When to stop sampling: at whichever of the two comes first."""

    shots: int
    target_error: float | None

    @staticmethod
    def of(memory: Memory, decoder: Decoder, shots: Any, target_error: Any) -> "Budget":
        """Check a user's values, and fill in the defaults."""
        if shots is None and target_error is None:
            affordable = _DEFAULT_DETECTORS / decoder.cost / max(memory.detectors, 100)
            return Budget(max(int(float(f"{affordable:.1g}")), 100), _DEFAULT_ERROR)
        return Budget(
            checks.whole_number(
                "shots", _MOST_SHOTS_FOR_A_TARGET if shots is None else shots, 1, MAX_SHOTS
            ),
            None if target_error is None else checks.probability("target_error", target_error),
        )


def sample(
    pool: ShotPool,
    memory: Memory,
    decoder: Decoder,
    budget: Budget,
    seed: Sequence[int],
    label: str | None,
) -> SampledRate:
    """Sample until the budget is met, and show progress under `label` if there is one."""
    began, target = time.perf_counter(), budget.target_error
    shots = failures = discards = 0
    with progress_reporter(label or "", budget.shots, label is not None, "shots") as report:
        for batch in pool.failures(memory, decoder, budget.shots, seed, target is None):
            shots, failures, needed = shots + batch.shots, failures + batch.failures, budget.shots
            discards += batch.discards
            if target and failures:
                enough = max((1 - failures / (shots - discards)) / target**2, _FEW_FAILURES)
                needed = min(needed, math.ceil(shots * enough / failures))
            report(batch.shots, max(needed, shots))
            if shots >= needed:
                break
    if discards == shots:
        raise ValueError(f"the {decoder.name} decoder discarded all {shots:,} shots")
    return SampledRate(shots - discards, failures, time.perf_counter() - began, target, discards)


def memory_circuit(
    code: Code, rates: Any, *, readout_error: float = 0.0, rounds: int | None = None
) -> "stim.Circuit":
    """Return the memory experiment that `sample_p_fail` samples, with the same arguments.

    A shot has `rounds` + 1 layers of detectors, each with the X-type checks in row order and then
    the Z-type ones. Its observables are `code.logicals`: the X operators, and then the Z ones.
    """
    return Memory.of(code, rates, readout_error, rounds).circuit()


def sample_p_fail(
    code: Code,
    rates: Any,
    *,
    decoder: Any = "matching",
    readout_error: float = 0.0,
    rounds: int | None = None,
    shots: int | None = None,
    target_error: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SampledRate:
    """Sample the memory experiment with Stim, on every core, and count a decoder's failures.

    Sampling stops at `shots` or at `target_error`, whichever comes first. Given neither, it aims
    at 5% for about half a minute of one core's work.

    Args:
        code: A CSS code with check matrices.
        rates: (p_x, p_y, p_z) in a round, shape (3,) or (n, 3). The decoder knows them.
        decoder: `matching`, `bposd`, or any `sinter.Decoder`.
        readout_error: The probability that a check's result is flipped.
        rounds: The noisy rounds in a shot: by default 1 without readout errors, and else the
            smaller distance.
        shots: The most shots to take.
        target_error: The relative standard error at which to stop.
        seed: It fixes the result for one version of Stim on one kind of processor.
        progress: Whether to show progress on standard error.
    """
    chosen = find_decoder(decoder, "shots")
    memory = Memory.of(chosen.accept(code, "shots"), rates, readout_error, rounds)
    budget = Budget.of(memory, chosen, shots, target_error)
    seed = checks.whole_number("seed", seed, 0, checks.MAX_SEED)
    with ShotPool() as pool:
        return sample(pool, memory, chosen, budget, [seed], "sampling" if progress else None)
