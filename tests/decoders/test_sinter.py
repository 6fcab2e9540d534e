"""Users' own `sinter.Decoder`s, as they are really written."""

import pickle
import tempfile
import threading

import numpy as np
import pytest
import sinter
import stim
from devices import generated

from jaxqec._support import pool
from jaxqec._support.workers import pickled
from jaxqec.analysis import circuit_p_fail
from jaxqec.decoders import find_decoder

PLAIN = sinter.BUILT_IN_DECODERS["pymatching"]


@pytest.mark.filterwarnings("error")
def test_a_decoder_that_keeps_state_still_reaches_the_workers():
    class Stateful(sinter.Decoder):
        order, compiled = 1, None

        def compile_decoder_for_dem(self, *, dem):
            self.compiled = threading.Lock()
            return PLAIN.compile_decoder_for_dem(dem=dem)

    users, model = Stateful(), generated().detector_error_model(decompose_errors=True)
    for order in (2, 3):  # The second run finds the first one's state, and a change by its user.
        users.order = order
        (decoder := find_decoder(users, "shots")).compile_model(model)
        sent = pickle.loads(pickled(decoder)).inner
        assert (sent.order, sent.compiled) == (order, None) and users.compiled


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_ldpc_s_decoder_uses_every_core_and_leaves_no_folder(tmp_path, monkeypatch):
    from ldpc.sinter_decoders import SinterBpOsdDecoder

    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(pool, "_SECONDS_ALONE", 1e-9)
    circuit = generated("repetition_code:memory", p=0.03)
    rate = circuit_p_fail(circuit, decoder=SinterBpOsdDecoder(max_iter=10), target_error=0.2)
    assert rate.failures > 20 and not list(tmp_path.iterdir())


def test_booleans_are_predictions_and_not_discards():
    class Unpacked(sinter.Decoder, sinter.CompiledDecoder):
        def compile_decoder_for_dem(self, *, dem):
            return self

        def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
            bits = np.unpackbits(
                bit_packed_detection_event_data, axis=1, count=2, bitorder="little"
            )
            return bits.astype(bool)

    model = stim.DetectorErrorModel("error(0.3) D0 L0\nerror(0.3) D1 L1\nerror(0.1) L1")
    rate = circuit_p_fail(model, decoder=Unpacked(), shots=10_000)
    assert rate.discards == 0 and abs(rate.p_fail - 0.1) < 4 * rate.p_fail_se


def test_a_decoder_gets_the_model_that_sinter_would_give_it():
    class Reader(sinter.Decoder):
        def compile_decoder_for_dem(self, *, dem):
            self.model = dem
            return PLAIN.compile_decoder_for_dem(dem=dem)

    text = str(generated()).replace("DEPOLARIZE2", "DEPOLARIZE2[cz]")
    circuit = stim.Circuit(text.replace("DETECTOR(2", "DETECTOR[left](2"))
    circuit_p_fail(circuit, decoder=(reader := Reader()), shots=100)
    assert reader.model == circuit.detector_error_model(decompose_errors=True)
