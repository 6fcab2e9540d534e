"""A user's own `sinter.Decoder`."""

import functools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqec.decoders._interface import Decoder


@dataclass(frozen=True)
class SinterDecoder(Decoder):
    """It gets the model that sinter would give it, through either of sinter's two interfaces."""

    inner: Any

    uses = ("shots",)
    cost = 10

    @property
    def name(self) -> str:
        return type(self.inner).__name__

    def compile_model(self, model: Any, has_twins: bool = True) -> Callable:
        try:
            compiled = self.inner.compile_decoder_for_dem(dem=model)
        except NotImplementedError:
            return functools.partial(self._through_files, model)
        return lambda packed: compiled.decode_shots_bit_packed(
            bit_packed_detection_event_data=packed
        )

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
