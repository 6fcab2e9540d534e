"""Detection events in each format, against what Stim itself writes."""

import numpy as np
import pytest
import stim
from devices import generated

from jaxqec.io import EventFiles, read_circuit, read_error_model

CIRCUIT = generated(rounds=40, p=0.0005)  # Wide and quiet, so that runs of zeros pass 255.
FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
SHOTS = CIRCUIT.compile_detector_sampler(seed=0).sample(64 * 420, append_observables=True)
WIDTH = CIRCUIT.num_detectors


def write(path, bits, observables=0):
    stim.write_shot_data_file(
        data=bits,
        path=str(path),
        format=path.suffix[1:],
        num_detectors=bits.shape[1] - observables,
        num_observables=observables,
    )
    return path


def read(files, prior=CIRCUIT):
    blocks = list(files.blocks(prior))
    return np.vstack([x if flips is None else np.hstack([x, flips]) for x, flips in blocks])


@pytest.mark.parametrize("format", FORMATS)
def test_each_of_stim_s_formats(tmp_path, format):
    whole = write(tmp_path / f"whole.{format}", SHOTS, 1)
    events = write(tmp_path / f"events.{format}", SHOTS[:, :WIDTH])
    flips = write(tmp_path / f"flips.{format}", SHOTS[:, WIDTH:], 1)
    assert np.array_equal(read(EventFiles(whole, appended=1)), SHOTS[:, :WIDTH])
    assert np.array_equal(read(EventFiles(whole, appended=1, observables=whole)), SHOTS)
    assert np.array_equal(read(EventFiles(events, observables=flips)), SHOTS)


@pytest.mark.parametrize("format", FORMATS)
def test_a_truncated_or_too_wide_record_is_refused(tmp_path, format):
    shots = SHOTS[:64].copy()
    shots[-1, -3:] = True
    path = write(tmp_path / f"events.{format}", shots[:, :WIDTH])
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(ValueError, match="truncated"):
        read(EventFiles(path))
    with pytest.raises(ValueError, match="--appended"):
        read(EventFiles(write(path, shots)))


def test_a_table_is_matched_by_name(tmp_path):
    shots, order = SHOTS[:300], np.random.default_rng(0).permutation(WIDTH + 1)
    names = np.array([*(f"D{x}" for x in range(WIDTH)), "L0"])[order]
    np.savetxt(path := tmp_path / "a.csv", shots[:, order], "%d", ";", header=";".join(names))
    assert np.array_equal(read(EventFiles(path)), shots[:, :WIDTH])
    assert np.array_equal(read(EventFiles(path, appended=1, observables=path)), shots)


def test_raw_measurements_with_sweep_bits(tmp_path):
    circuit = stim.Circuit("CX sweep[0] 0 sweep[1] 1\nM 0 1\nDETECTOR rec[-1] rec[-2]")
    circuit += stim.Circuit("OBSERVABLE_INCLUDE(0) rec[-1]")
    sweep, errors = np.random.default_rng(0).random((2, 100, 2)) < 0.5
    raw, bits = write(tmp_path / "m.b8", sweep ^ errors), write(tmp_path / "s.01", sweep)
    found = read(EventFiles(raw, measurements=True, sweep=bits, observables=raw), circuit)
    assert np.array_equal(found, np.c_[errors[:, 0] ^ errors[:, 1], errors[:, 1]])
    with pytest.warns(UserWarning, match="--sweep"):
        read(EventFiles(raw, measurements=True), circuit)
    for shots in (sweep[:99], np.vstack([sweep, sweep])):
        with pytest.raises(ValueError, match=f"ends after {min(len(shots), 100)} shots"):
            read(EventFiles(raw, measurements=True, sweep=write(bits, shots)), circuit)


def test_circuits_and_models_as_editors_save_them(tmp_path):
    (path := tmp_path / "a.txt").write_text(str(CIRCUIT), "utf-16", newline="\r\n")
    assert read_circuit(path) == CIRCUIT
    with pytest.raises(ValueError, match="give it as --circuit"):
        read_error_model(path)
    path.write_text("error(0.1) D0\nerror(0.1 D1\n")
    with pytest.raises(ValueError, match="line 2"):
        read_error_model(path)
