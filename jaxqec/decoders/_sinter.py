"""A user's own `sinter.Decoder`."""

import contextlib
import copy
import functools
import pickle
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqec._support.workers import pickled
from jaxqec.decoders._interface import Decoder

# By the id of each user's decoder, its attributes before jaxqec first used it.
_BEFORE_USE: dict[int, dict[str, Any]] = {}


@dataclass(frozen=True)
class SinterDecoder(Decoder):
    """It gets the model that sinter would give it, through either of sinter's two interfaces."""

    inner: Any

    uses = ("shots",)
    cost = 10

    @property
    def name(self) -> str:
        return type(self.inner).__name__

    def __reduce__(self) -> tuple:
        """Send workers the decoder as it was before use, since many keep state that cannot go."""
        if self._unused is None:
            return SinterDecoder, (self.inner,)
        return _from_pickle, (self._unused,)

    @functools.cached_property
    def _unused(self) -> bytes | None:
        inner = self.inner
        if (whole := pickled(inner)) or id(inner) not in _BEFORE_USE:
            return whole
        # An earlier run has left its state there. Other attributes may be the user's changes.
        before, inner = _BEFORE_USE[id(inner)], copy.copy(inner)
        for name in [name for name, value in vars(inner).items() if not pickled(value)]:
            del vars(inner)[name]
            if name in before:
                vars(inner)[name] = before[name]
        return pickled(inner)

    def compile_model(self, model: Any, has_twins: bool = True) -> Callable:
        if self._unused and id(self.inner) not in _BEFORE_USE:
            with contextlib.suppress(TypeError):  # It has slots.
                weakref.finalize(self.inner, _BEFORE_USE.pop, id(self.inner), None)
                _BEFORE_USE[id(self.inner)] = dict(vars(self.inner))
        try:
            compiled = self.inner.compile_decoder_for_dem(dem=model)
        except NotImplementedError:
            return functools.partial(self._through_files, model)

        def decode(packed: np.ndarray) -> np.ndarray:
            flips = np.asarray(
                compiled.decode_shots_bit_packed(bit_packed_detection_event_data=packed)
            )
            # Unpacked, a second observable would pass for the byte that marks a discard.
            if flips.dtype == bool and flips.shape[1:] == (model.num_observables,):
                return np.packbits(flips, axis=1, bitorder="little")
            return flips

        return decode

    def _through_files(self, model: Any, packed: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            model.to_file(folder / "model.dem")
            packed.tofile(folder / "events.b8")
            self.inner.decode_via_files(
                num_shots=len(packed),
                num_dets=model.num_detectors,
                num_obs=model.num_observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder,
            )
            return np.fromfile(folder / "flips.b8", np.uint8).reshape(len(packed), -1)


def _from_pickle(inner: bytes) -> SinterDecoder:
    return SinterDecoder(pickle.loads(inner))  # It came in a pickle that is being loaded anyway.
