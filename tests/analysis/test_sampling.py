import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import sinter
from runs import wait_for
from scipy import stats

import jaxqec as jq
from jaxqec._support import pool
from jaxqec.analysis import sample_p_fail

SURFACE = jq.Code.parse("surface-5x5")


def agrees(rate, expected, relative_se=0.0):
    tolerance = 4 * np.hypot(rate.p_fail_se, relative_se * expected)
    return abs(rate.p_fail - expected) < tolerance < 0.3 * expected


@pytest.mark.core
@pytest.mark.parametrize("decoder", ["matching", "bposd", sinter.BUILT_IN_DECODERS["pymatching"]])
def test_a_repetition_code_fails_as_a_majority_vote(decoder):
    rate = sample_p_fail(jq.Code.parse("surface-5x1"), (0.1, 0, 0), decoder=decoder, shots=50_000)
    assert agrees(rate, stats.binom.sf(2, 5, 0.1)) and rate.shots == 50_000


def test_bposd_on_steane_fails_at_the_exact_rate():
    code, rates = jq.Code.parse("steane-7"), (0.03, 0.01, 0.02)
    rate = sample_p_fail(code, rates, decoder="bposd", shots=50_000)
    assert agrees(rate, jq.analysis.p_fail(code, rates, decoder="lookup"))


@pytest.mark.parametrize(
    ("distance", "rates", "readout_error", "expected"),
    [
        (5, (0.0098, 1e-4, 1e-4), 0.005, 31.5e-4),
        (7, (0.0196, 2e-4, 2e-4), 0.01, 129e-4),
        (7, (0.0588, 6e-4, 6e-4), 0, 294e-4),
        (5, (0.045, 0.0015, 0.0035), 0, 201e-4),
    ],
)
def test_reference_rates_with_all_errors_on_x(distance, rates, readout_error, expected):
    code = jq.Code.parse(f"surface-{distance}x{distance}")
    rate = sample_p_fail(code, rates, readout_error=readout_error, target_error=0.05)
    assert agrees(rate, expected, 0.04) and rate.p_fail_se <= 0.05 * rate.p_fail


def test_the_bicycle_code_s_reference_rate():
    rate = sample_p_fail(
        jq.Code.parse("bb-72"), (2e-4, 2e-4, 0.0196), decoder="bposd", shots=50_000
    )
    assert agrees(rate, 114e-4, 5 / 114)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "noisy", "below", "above", "shots"),
    [((8, 16), False, 0.099, 0.107, 40_000), ((8, 14), True, 0.0275, 0.0315, 8000)],
)
def test_the_published_thresholds(sizes, noisy, below, above, shots):
    """Wang, Harrington and Preskill (quant-ph/0207088) give 10.3% and 2.9% for the toric code."""
    for p, sign in ((below, 1), (above, -1)):
        small, large = (
            sample_p_fail(
                jq.Code.parse(f"toric-{x}"), (p, 0, 0), readout_error=noisy * p, shots=shots
            )
            for x in sizes
        )
        assert sign * (small.p_fail - large.p_fail) > 2 * np.hypot(small.p_fail_se, large.p_fail_se)


def test_no_failure_gives_an_interval_and_never_zero(cli):
    arguments = ("pfail", "--code", "surface-5x5", "--decoder", "matching", "--shots", 1000)
    for rates in ((1e-6, 0, 0), (0, 0, 0)):
        row = json.loads(cli(*arguments, "--rates", *rates, "--json")[1])
        assert (row["failures"], row["shots"]) == (0, 1000) and row["p_fail_se"] > 0
        assert row["p_fail_interval"] == pytest.approx([0, 1 - 0.025 ** (1 / 1000)])
        assert 0 < row["p_fail"] < row["p_fail_interval"][1] and "interval" in row["notes"][0]
    assert "between 0 and 0.0037" in cli(*arguments, "--rates", 1e-6, 0, 0)[1]


def test_a_seed_fixes_the_result_on_any_number_of_cores(monkeypatch):
    def run(seed=0):
        return sample_p_fail(SURFACE, (0.02, 0.01, 0.01), target_error=0.05, seed=seed)

    monkeypatch.setattr(pool, "cores", lambda: 1)
    alone, other = run(), run(seed=1)
    monkeypatch.setattr(pool, "cores", lambda: 2)
    monkeypatch.setattr(pool, "_SECONDS_ALONE", 0)
    assert run() == alone != other


def test_a_decoder_that_works_through_files():
    class NoFlips(sinter.Decoder):
        def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
            obs_predictions_b8_out_path.write_bytes(bytes(num_shots))

    rate = sample_p_fail(jq.Code.parse("surface-3x1"), (0.1, 0, 0), decoder=NoFlips(), shots=5000)
    assert agrees(rate, 0.1)


def test_a_decoder_may_discard_shots():
    class Postselects(sinter.Decoder, sinter.CompiledDecoder):
        def compile_decoder_for_dem(self, *, dem):
            return self

        def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
            fired = bit_packed_detection_event_data.any(1)
            return np.c_[0 * fired, fired].astype(np.uint8)

    code = jq.Code.parse("surface-3x1")
    rate = sample_p_fail(code, (0.3, 0, 0), decoder=Postselects(), shots=20_000)
    assert agrees(rate, 0.3**3 / (0.3**3 + 0.7**3)) and rate.shots + rate.discards == 20_000
    assert "discarded" in rate.notes[0]


def test_matching_keeps_the_likelier_of_parallel_edges():
    rate = sample_p_fail(jq.Code.parse("surface-5x1"), (0.05, 1e-9, 1e-9), shots=200_000)
    assert agrees(rate, 10 * 0.05**3 * 0.95**2 + 5 * 0.05**4 * 0.95 + 0.05**5)


@pytest.mark.slow
def test_bp_osd_s_memory_is_bounded():
    script = """
import numpy as np, stim
from jaxqec.decoders import find_decoder
rng = np.random.default_rng(0)
sets = {tuple(sorted(rng.choice(200, 3, False))) for _ in range(50_000)}
model = stim.DetectorErrorModel("\\n".join("error(1e-4) D%d D%d D%d L0" % x for x in sets))
find_decoder("bposd", "shots").compile_model(model)(np.eye(1, 25, dtype=np.uint8) * 63)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 600_000


def test_sampling_needs_no_jax_and_ctrl_c_leaves_nothing_running():
    line = "pfail --code surface-9x9 --decoder matching --rates 0.01 0 0 --shots 1e9"
    command = [sys.executable, "-m", "jaxqec", *line.split()]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        try:
            parent = psutil.Process(run.pid)
            wait_for(lambda: any(sum(x.cpu_times()[:2]) > 3 for x in [parent, *parent.children()]))
            children = parent.children()
            assert not any(
                "jaxlib" in x.path for each in [parent, *children] for x in each.memory_maps()
            )
            os.killpg(run.pid, signal.SIGINT)
            assert "Traceback" not in run.communicate(timeout=30)[1]
        finally:
            run.kill()
    assert run.returncode == 130
    wait_for(lambda: not any(x.is_running() and x.status() != "zombie" for x in children))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pfail --rates 0.01 0 0 --code bb-72 --decoder matching", "use the bposd"),
        ("design --p 0.01 --code steane-7 --decoder matching", "use the bposd"),
        ("pfail --rates 0.01 0 0 --code 25,1,5 --decoder matching", "needs check matrices"),
        ("pfail --rates 0.01 0 0 --readout-error 0.01", "only to a memory experiment"),
        ("pfail --rates 0.01 0 0 --decoder bposd --shots 0", "at least 1"),
        ("design --p 0.01 --shots 10", "only to a memory experiment"),
        ("design --p 0.01 --decoder ml", "not ml"),
        ("design --p 0.01 --decoder bposd --circuit missing/a.stim", "cannot write"),
        ("run --decoder matching", "`pfail`, `design` and `memory`"),
        ("code --code toric-32", "limited"),
    ],
)
def test_refusals(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "") and message in err


def test_more_logicals_than_fit_a_word():
    one = jq.Code.parse("surface-3x3")
    many = jq.Code.from_checks(*(np.kron(np.eye(40), h) for h in (one.hx, one.hz)))
    alone, together = (
        sample_p_fail(x, (0.01, 0.005, 0.01), target_error=0.04) for x in (one, many)
    )
    assert agrees(together, 1 - (1 - alone.p_fail) ** 40, 0.04)
