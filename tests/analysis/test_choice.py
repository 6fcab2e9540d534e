"""Checks that are seldom measured, and the choice of a code."""

import itertools
import json

import numpy as np
import plain
import pytest
from scipy.stats import binom

import jaxqec as jq
from jaxqec import analysis
from jaxqec.analysis.exact._periods import bound_by_period

SMALL = jq.Code.parse("reed-muller-15")
BIASED = jq.Channel.from_eccentricities(1e-3, (0.98, 0.01, 0.01))


def every_history(code, rates, period):
    """Return the chance that a period fails, following which qubits hold a Z error."""
    alive = np.eye(2**code.n)[0]
    chances = np.column_stack([1 - rates.sum(1), rates])
    for _ in range(period):
        before, alive = alive, np.zeros_like(alive)
        for kinds in itertools.product(range(4), repeat=code.n):
            if sum(x in (1, 2) for x in kinds) <= code.tx:
                flips = sum(1 << q for q, x in enumerate(kinds) if x >= 2)
                alive += (
                    chances[range(code.n), kinds].prod() * before[np.arange(len(alive)) ^ flips]
                )
    return 1 - alive[np.bitwise_count(np.arange(len(alive))) <= code.tz].sum()


@pytest.mark.parametrize("period", [1, 2, 7])
def test_the_rate_is_that_of_every_history(period):
    code, mirror, rates = jq.Code(6, 1, 3, 4), jq.Code(6, 1, 4, 3), np.array([0.05, 0.03, 0.08])
    expected = 1 - (1 - every_history(code, np.tile(rates, (6, 1)), period)) ** (1 / period)
    assert analysis.periodic_p_fail(code, rates, (period, 1)) == pytest.approx(expected, rel=1e-10)
    assert analysis.periodic_p_fail(mirror, rates[::-1], (1, period)) == pytest.approx(expected)
    unlike = rates * np.linspace(0.02, 0.3, 6)[:, None]
    exact = 1 - (1 - every_history(code, unlike, period)) ** (1 / period)
    assert exact < bound_by_period(code, unlike, "X")(period) < 1.2 * exact


def test_small_rates_and_large_codes_keep_their_digits():
    assert analysis.periodic_p_fail(SMALL, (1e-7, 0, 0), (1, 1)) == pytest.approx(
        1.364998798801e-25, rel=1e-9, abs=0
    )
    code, period = jq.Code(225, 1, 15, 15), 1000
    failure = binom.sf(7, 225, -np.expm1(period * np.log1p(-2e-6)) / 2)
    found = analysis.periodic_p_fail(code, (0, 0, 1e-6), (period, 1))
    assert found == pytest.approx(failure / period, rel=1e-8, abs=0)


def test_the_longest_periods_just_meet_the_target():
    rates = (1e-3, 1e-6, 2e-6)
    x, z = analysis.longest_periods(SMALL, rates, 1e-7)
    for last, next_one in (((x, 1), (x + 1, 1)), ((1, z), (1, z + 1))):
        meets, misses = (analysis.periodic_p_fail(SMALL, rates, x) for x in (last, next_one))
        assert meets <= 1e-7 < misses
    assert analysis.longest_periods(SMALL, rates, 1e-12) == (0, 0)
    assert analysis.longest_periods(SMALL, (1e-3, 0, 0), 1e-7)[0] == 10**6
    with pytest.raises(ValueError, match="every cycle"):
        analysis.periodic_p_fail(SMALL, rates, (2, 2))


def test_no_period_is_given_to_checks_that_do_not_exist_or_that_would_surely_fail():
    (choice,) = analysis.choose_codes(BIASED, 1.001e-4, codes=["surface-5x1"])
    assert choice.periods[0] == 1 and choice.p_fail >= choice.p_fail_every_cycle
    period, _ = analysis.longest_periods("4,2,2", (0, 0, 1e-4), 1e-3)
    assert 1000 < period < 3000


def test_the_best_frames_are_those_of_the_reference():
    dephasing = jq.Channel.from_rates((0, 0, 1e-2))
    (choice,) = analysis.choose_codes(dephasing, 1e-3, codes=["bch-31"])
    assert choice.p_fail_every_cycle == pytest.approx(1.429080e-4, rel=1e-5)
    rates = dephasing.rates(choice.frames)
    assert choice.p_fail == pytest.approx(analysis.periodic_p_fail("bch-31", rates, choice.periods))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steane-7", "surface-5x3"])
def test_unlike_qubits_do_as_well_as_by_gradient_descent(name):
    code, rng = jq.Code.parse(name), np.random.default_rng(0)
    axes = plain.haar(rng, code.n)
    channel = jq.Channel.from_eccentricities(
        rng.uniform(1e-3, 2e-2, code.n), (0.9, 0.07, 0.03), rotation=axes
    )
    (choice,) = analysis.choose_codes(channel, 0.5, codes=[code])
    exact = analysis.p_fail(code, channel.rates(choice.frames), per_qubit=True)
    assert choice.p_fail_every_cycle == pytest.approx(exact, rel=1e-9)
    assert exact < 1.005 * analysis.design_frames(code, channel).p_fail


def test_a_belief_is_cautious_until_it_has_learned():
    codes, rng = ["surface-5x3", "surface-5x5", "surface-9x9"], np.random.default_rng(0)
    tracker = jq.Tracker(SMALL)
    with pytest.warns(UserWarning, match="no code meets"):
        assert analysis.choose_codes(tracker, 1e-6, codes=codes) == []
    chosen = []
    for blocks, cycles in ((4, 250), (100, 2000)):
        for _ in range(blocks):
            rates = np.tile(BIASED.rates(tracker.frame), (cycles, 1))
            tracker.update(plain.syndromes(SMALL, rates, rng))
        chosen.append(analysis.choose_codes(tracker, 1e-6, codes=codes)[0])
    assert [x.name for x in chosen] == ["surface-9x9", "surface-5x3"]
    assert analysis.p_fail(chosen[1].code, BIASED.rates(chosen[1].frames)) < 1e-6


def test_the_command(cli, tmp_path):
    flags = ("choose", "--p", 1e-3, "--eccentricities", 0.98, 0.01, 0.01)
    status, text, _ = cli(*flags, "--target", 1e-6, "--json")
    rows = [json.loads(line) for line in text.splitlines()]
    assert status == 0 and [x["n"] for x in rows] == sorted(x["n"] for x in rows)
    assert all(x["p_fail_every_cycle"] <= x["p_fail"] <= 1e-6 and 1 in x["periods"] for x in rows)
    first = rows[0]
    assert (first["code"], first["n"]) == ("[[15,1,7/3]]", 15)
    assert first["checks_per_cycle"] == 4 / first["periods"][0] + 10 / first["periods"][1]

    (file := tmp_path / "mine.txt").write_text("XXXX\nZZZZ\n")
    text = cli(*flags, "--target", 0.1, "--codes", "25,1,5", file)[1]
    assert text.index("mine.txt") < text.index("25,1,5") and "unknown" in text
    status, text, _ = cli(*flags, "--target", 1e-30, "--codes", "steane-7", "golay-23")
    assert status == 0 and "no code meets" in text and "nearest is golay-23" in text
    assert "nearest" in cli(*flags, "--target", 1e-30, "--codes", "steane-7", "--json")[2]
    for more, cause in (
        (("--target", 2), "target"),
        (("--target", 0.1, "--shots", 5), "--shots"),
        (("--target", 0.1, "--decoder", "ml"), "not ml"),
        (("--target", 1e-9, "--decoder", "matching", "--method", "shots"), "shots"),
    ):
        status, _, errors = cli(*flags, *more)
        assert status == 2 and cause in errors


@pytest.mark.slow
def test_a_real_decoder_chooses_by_shots():
    channel = jq.Channel.from_eccentricities(0.05, (0.9, 0.07, 0.03))
    codes = ["surface-5x5", "surface-3x3"]
    (choice,) = analysis.choose_codes(channel, 8e-3, codes=codes, decoder="matching")
    assert choice.name == "surface-5x5" and choice.periods == (1, 1)
    assert abs(choice.p_fail - 42.4e-4) < 4 * choice.p_fail_se  # From a separate designer.
