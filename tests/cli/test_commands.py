import json
import subprocess
import sys

import numpy as np
import pytest

import jaxqec as jq

RUN_KEYS = """code noise estimator p trials censored lifetime lifetime_se static_lifetime
oracle_lifetime gain gain_se frobenius_error error_cycles seconds compile_seconds device"""


def test_a_sweep_prints_a_line_for_each_p_and_compiles_once(cli):
    from jaxqec.engine.devices._program import _compile

    cli("run", "--points", 10, "--trials", 5)
    compiled = _compile.cache_info().misses
    status, out, _ = cli(
        "run", "--points", 10, "--p", 0.02, 0.01, 0.005, "--trials", "2e2", "--json"
    )
    rows = [json.loads(line) for line in out.splitlines()]
    assert status == 0 and _compile.cache_info().misses == compiled
    assert [row["p"] for row in rows] == [0.02, 0.01, 0.005]
    assert set(RUN_KEYS.split()) <= set(rows[0])
    assert rows[0]["exponent"] == pytest.approx(2, abs=0.3)


def test_estimators_are_compared_in_pairs(cli):
    out = cli("run", "--points", 10, "--estimator", "grid", "oracle", "--json")[1]
    grid, oracle = map(json.loads, out.splitlines())
    assert oracle["ratio"] == pytest.approx(oracle["lifetime"] / grid["lifetime"])
    assert oracle["ratio_se"] > 0


@pytest.mark.core
def test_pfail(cli):
    row = json.loads(
        cli("pfail", "--code", "[[15,1,7/3]]", "--rates", 7e-4, 1e-4, 2e-4, "--json")[1]
    )
    assert row["p_fail"] == pytest.approx(9.42597409045e-6, rel=1e-10, abs=0)
    np.testing.assert_allclose(
        np.divide(row["gradient"], row["p_fail"]),
        (0.2811588893, 6657.836252, 6657.639743),
        rtol=1e-9,
    )


@pytest.mark.slow
def test_design_gives_each_calibrated_qubit_its_frame(cli, tmp_path):
    t1, t2 = np.random.default_rng(0).uniform([[200], [20]], [[400], [150]], (2, 15))
    np.savetxt(
        tmp_path / "c.csv",
        np.column_stack([range(15), t1, t2]),
        "%.6f",
        ",",
        header="qubit,t1_us,t2_us",
        comments="",
    )
    arguments = ("design", "--calibration", tmp_path / "c.csv", "--cycle-time", 1e-6)
    row = json.loads(cli(*arguments, "--json")[1])
    channel = jq.Channel.from_t1_t2(t1, t2, 1)
    choices = np.stack([channel.rates(), channel.rates()[:, ::-1], channel.rates(row["frames"])])
    unrotated, swapped, designed = jq.analysis.p_fail(jq.Code(15, 1, 7, 3), choices, per_qubit=True)
    np.testing.assert_allclose(
        [row["p_fail_unrotated"], row["p_fail"], designed], [unrotated, swapped, swapped], rtol=1e-6
    )
    assert "15 rows, but the code has 7" in cli(*arguments, "--code", "steane-7")[2]


def test_code(cli):
    row = json.loads(cli("code", "--code", "bch-31", "--json")[1])
    assert [row[key] for key in ("n", "k", "dx", "dz", "distances")] == [31, 6, 7, 5, "exact"]
    assert "given" in cli("code", "--code", "100,2,9")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --p 0", "between 0 and 1"),
        ("run --p 0.01 -1e-3", "between 0 and 1"),
        ("run --p nan", "finite"),
        ("run --eccentricities 0.7 0.2 0.2", "sums to 1.1"),
        ("run --eccentricities 1.1 -0.1 0", "negative"),
        ("run --code 5,1,7", "Singleton"),
        ("run --trials 0", "at least 1"),
        ("run --points 1e12", "limited"),
        ("run --drift -1", "negative"),
        ("run --estimator gaussian --points 5", "applies only"),
        ("run --code surface-9x9 --decoder lookup", "limited"),
        ("run --plot missing/a.png", "not a writable directory"),
        ("run --hx a.npy", "go together"),
        ("code --hx missing --hz missing", "missing"),
        ("report missing", "no stored runs"),
        ("design", "--calibration"),
        ("pfail --rates 0.5 0.5 0.5", "at most 1"),
    ],
)
def test_bad_input_exits_with_status_two(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "") and message in err


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxqec", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--target-error" in done.stdout and "numpy" not in done.stderr


def test_a_repeated_flag_adds_up_or_warns(capsys):
    from jaxqec.cli._commands import parser

    line = "run --p 1e-2 --estimator smc --p 2e-2 3e-2 --estimator oracle --trials 5 --trials 6"
    run = parser().parse_args(line.split())
    assert (run.p, run.estimator, run.trials) == ([1e-2, 2e-2, 3e-2], ["smc", "oracle"], 6)
    assert "--trials is given again" in capsys.readouterr().err
    design = parser().parse_args(["design", "--qubits", "0-2,20", "--qubits", "7-5"])
    assert design.qubits == [0, 1, 2, 20, 7, 6, 5]
