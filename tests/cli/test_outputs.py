"""What the commands write, what they do if they cannot, and what they refuse at once."""

import errno
import gzip
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import stim
from devices import generated, sample

CIRCUIT = generated(rounds=2, p=0.01)
LEARN = "learn e.npz --circuit c.stim"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("c.stim")
    events, flips = sample(CIRCUIT, 2000)
    np.savez("e.npz", detectors=events, observables=flips)


def test_a_name_that_ends_in_gz_is_compressed_and_can_be_read_back(cli):
    assert cli(*LEARN.split(), "--out", "a.STIM.gz", "--csv", "a.csv.gz")[0] == 0
    circuit = stim.Circuit(gzip.decompress(Path("a.STIM.gz").read_bytes()).decode())
    assert circuit.without_noise() == CIRCUIT.without_noise()
    assert gzip.decompress(Path("a.csv.gz").read_bytes()).startswith(b"detectors,p,")
    assert cli("pfail", "a.STIM.gz", "--shots", 100)[0] == 0


@pytest.mark.parametrize(
    "command",
    [
        f"{LEARN} --out a.csv",
        f"{LEARN} --out a.stim.bz2",
        f"{LEARN} --csv a.xlsx",
        f"{LEARN} --plot a.png.gz",
        "pfail c.stim --csv a.json",
        "design --p 0.01 --code surface-3x3 --circuit a.dem",
        "report runs --sinter a.png",
    ],
)
def test_an_output_of_another_kind_than_its_name_is_refused(command, cli):
    status, out, err = cli(*command.split())
    assert (status, out) == (2, "") and f"cannot write {command.split()[-1]}" in err


@pytest.mark.parametrize(
    ("command", "key", "other"),
    [
        ("pfail c.stim --shots 500 --csv full.csv --plot b.png", "p_fail", "b.png"),
        (f"{LEARN} --csv full.csv --out b.dem --observables e.npz", "failures_after", "b.dem"),
        ("design c.stim --shots 500 --out full --plot b.png", "p_fail", "b.png"),
        ("run --estimator static --trials 64 --out full", "lifetime", None),
    ],
)
def test_a_full_disk_costs_neither_the_result_nor_the_other_files(
    command, key, other, cli, monkeypatch
):
    def replace(partial, target, real=os.replace):
        if "full" in str(Path(target).relative_to(Path.cwd())):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(partial, target)

    monkeypatch.setattr(os, "replace", replace)
    status, out, err = cli(*command.split(), "--json")
    assert status == 2 and "error: cannot write full" in err and json.loads(out)[key] > 0
    assert other is None or Path(other).stat().st_size


END = "X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]\n"


@pytest.mark.parametrize("command", ["pfail", "design", "memory", "learn e.npz --circuit"])
@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (f"{END}OBSERVABLE_INCLUDE(1000000000) rec[-1]", "50,000 observables"),
        (f"{END}H 16000000", "1,000,000 qubits"),
        (f"{END}CX sweep[16000000] 0", "1,000,000 sweep bits"),
        (END + "REPEAT 2 {\n" * 40 + "}\n" * 40, "20,000,000 targets"),
        (f"{END}REPEAT 1000000000 {{\n}}", "200?,000,000 targets"),
    ],
    ids=["observable", "qubit", "sweep", "nested", "empty"],
)
def test_a_circuit_past_a_limit_is_refused(command, text, limit, cli):
    Path("a.stim").write_text(text)
    status, out, err = cli(*command.split(), "a.stim")
    assert (status, out) == (2, "") and re.search(f"limited to {limit}", err)


@pytest.mark.parametrize("command", ["pfail", "learn e.npz --dem"])
@pytest.mark.parametrize("text", ["repeat 1000000000 {\n}", "error(0.1) D0 L1000000000"])
def test_a_model_past_a_limit_is_refused(command, text, cli):
    Path("a.dem").write_text(f"error(0.1) D0 L0\n{text}")
    status, out, err = cli(*command.split(), "a.dem")
    assert (status, out) == (2, "") and "limited to" in err
