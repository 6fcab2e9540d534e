"""A memory experiment's control loop."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxqec._support import checks
from jaxqec._support.checks import MisfitWarning
from jaxqec._support.files import PathLike
from jaxqec.circuits import checked_rounds
from jaxqec.codes import Code, as_code, with_own_checks
from jaxqec.geometry import gate_names, unitary
from jaxqec.learning import as_events
from jaxqec.memory._belief import error_matrices
from jaxqec.memory._round_windows import check_tracked_size
from jaxqec.memory._steering import MemorySteering
from jaxqec.noise import Channel, check_rotations, for_each_qubit
from jaxqec.tracking import opened, state_names, write_saved

if TYPE_CHECKING:
    import stim

FORMAT, FORMAT_VERSION = "jaxqec-memory-tracker", 1

# A detector misfits if it is off by this share of what is expected, and these standard errors more.
_MISFIT_SHARE, _MISFIT_ERRORS = 0.25, 6.0
_HIGHEST_DETECTION_RATE = 0.45


class MemoryTracker:
    """Learns every qubit's channel from detection events, and says how to turn it and to decode.

    It also learns each check's readout error, how alike the qubits are, and how fast they drift.

    Args:
        code: A CSS code with check matrices, or a built-in name.
        rounds: The noisy rounds in a shot; by default the smaller distance.
        prior: A calibration to start from: one `Channel`, or one for each qubit.
        readout_error: The readout error to start from: one, or one for each check.
        cliffords: Whether to keep to the six frames that permute the axes.
        seed: Of the exploration, and of the search for patterns.
    """

    def __init__(
        self,
        code: Code | str,
        *,
        rounds: int | None = None,
        prior: Channel | None = None,
        readout_error: Any = None,
        cliffords: bool = False,
        seed: int = 0,
    ) -> None:
        code = with_own_checks(as_code(code))
        check_tracked_size(code)
        _, rounds = checked_rounds(code, 0, min(code.dx, code.dz) if rounds is None else rounds)
        channel = None if prior is None else for_each_qubit(prior, code.n)
        self._steering = MemorySteering(
            code,
            rounds,
            [checks.whole_number("seed", seed, 0, checks.MAX_SEED)],
            cliffords=bool(cliffords),
            errors=None if channel is None else channel.p[:, None, None] * channel.matrix,
            readout_errors=None if readout_error is None else _for_each_check(code, readout_error),
        )

    @property
    def shots(self) -> int:
        """The number of shots seen."""
        return int(self._steering.state.shots[0])

    @property
    def frames(self) -> np.ndarray:
        """Each qubit's frame for the next shots, shape (n, 3, 3)."""
        return self._steering.state.frames[0].copy()

    @property
    def unitaries(self) -> np.ndarray:
        """Each frame's 2×2 unitary U: a check g is measured as U g U†."""
        return unitary(self.frames)

    @property
    def gates(self) -> list[str] | None:
        """Stim's name for each of those, if all are Clifford gates; else None."""
        return gate_names(self.frames)

    @property
    def channel(self) -> Channel:
        """Each qubit's estimated channel, in the lab's own axes."""
        values, axes = np.linalg.eigh(error_matrices(self._steering.state.belief.qubits.mean[0]))
        values = np.maximum(values, 1e-15)
        p = values.sum(1)
        return Channel(np.minimum(p, 1), axes * (values / p[:, None])[:, None] @ axes.mT)

    @property
    def readout_errors(self) -> np.ndarray:
        """Each check's estimated readout error, the X-type checks first."""
        return self._steering.readout_errors[0].copy()

    @property
    def fits(self) -> bool:
        """False while the latest events are implausible under the belief. `update` says why."""
        return self._misfit() is None

    def model(self) -> "stim.DetectorErrorModel":
        """Return the model for decoding shots taken in `frames`.

        Its detectors and observables are those of `analysis.memory_circuit`.
        """
        return self._steering.memory(0).error_model()

    def update(self, events: Any, *, frames: Any = None) -> None:
        """Take in a block of shots, and move the frames on.

        Args:
            events: Booleans of shape (shots, detectors). A shot has `rounds` + 1 layers, each with
                the X-type checks in row order and then the Z-type ones.
            frames: The frames that were in force. The default is `frames` before this call.
        """
        steering, fitted = self._steering, self.fits
        events = as_events(events, steering.memory(0).detectors)
        if frames is not None:
            frames = np.asarray(check_rotations("each frame", frames), np.float64)
            if frames.shape not in ((3, 3), self.frames.shape):
                raise ValueError(
                    f"frames must have shape {self.frames.shape} or (3, 3), but has {frames.shape}"
                )
            frames = np.broadcast_to(frames, steering.state.frames.shape)
        if len(events):
            steering.update(events[None], frames)
        if fitted and (misfit := self._misfit()):
            warnings.warn(misfit, MisfitWarning, stacklevel=2)

    def save(self, path: PathLike) -> None:
        """Write the whole state to an `.npz` file, atomically."""
        steering = self._steering
        header = {"rounds": steering.rounds, "cliffords": steering.cliffords}
        names, leaves = state_names("state", steering.state), jax.tree.leaves(steering.state)
        arrays = dict(zip(names, leaves, strict=True))
        write_saved(path, (FORMAT, FORMAT_VERSION), steering.code, header, arrays)

    @staticmethod
    def load(path: PathLike) -> "MemoryTracker":
        """Return a saved tracker, which goes on exactly as the original would."""
        with opened(path, FORMAT, FORMAT_VERSION) as (code, header, arrays):
            tracker = MemoryTracker(code, rounds=header["rounds"], cliffords=header["cliffords"])
            state = tracker._steering.state
            fresh, structure = jax.tree.flatten(state)
            names = state_names("state", state)
            for name, like in zip(names, fresh, strict=True):
                saved = arrays[name]
                same = (saved.shape, saved.dtype) == (like.shape, like.dtype)
                if not (same and np.isfinite(saved).all()):
                    raise ValueError(f"its {name} does not suit its code")
            tracker._steering.restore(jax.tree.unflatten(structure, [arrays[x] for x in names]))
        return tracker

    def _misfit(self) -> str | None:
        belief = self._steering.state.belief
        fired, expected, rounds = belief.fired[0], belief.expected[0], belief.rounds[0]
        margin = _MISFIT_ERRORS * np.sqrt(np.maximum(expected, fired) + 1)
        wrong = np.abs(fired - expected) > _MISFIT_SHARE * expected + margin
        random = fired > _HIGHEST_DETECTION_RATE * rounds + margin / 2
        found = np.unique(np.nonzero(wrong | random)[1] % (fired.shape[1] // 2))
        if not len(found):
            return None
        which = ", ".join(map(str, found[:10])) + ", ..." * (len(found) > 10)
        if random.any():
            return (
                f"the detectors of the checks {which} fire about half the time or more: the "
                "bits may be inverted, or be results that were never differenced between rounds"
            )
        return (
            f"the belief cannot explain how often the detectors of the checks {which} fire. Unless "
            "the noise has just changed, the detectors may be in another order, the frames others "
            "than those given, or the errors of a kind that the model lacks, such as those of gates"
        )


def _for_each_check(code: Code, readout_error: Any) -> np.ndarray:
    values, width = np.asarray(readout_error), len(code.hx) + len(code.hz)
    if values.shape not in ((), (width,)):
        raise ValueError(
            f"readout_error must be one number, or one for each of the {width} checks, but has "
            f"shape {values.shape}"
        )
    return np.broadcast_to([checked_rounds(code, x, 1)[0] for x in values.ravel().tolist()], width)
