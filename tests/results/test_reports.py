import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from runs import PROBLEM

import jaxqec as jq
from jaxqec.results import headings, labels

FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs-v1"


def test_labels_and_metadata_tell_any_two_problems_apart():
    from jaxqec.engine._description import describe
    from jaxqec.engine._problem import make_problem

    noises = [jq.OrientedNoise(0.01, (0.7 + x, 0.2 - x, 0.1)) for x in (0, 1e-6, 2e-6, 0.1)]
    noises += [jq.GivenNoise(jq.Channel.from_rates(x)) for x in np.eye(3) / 100]
    priors = [jq.Prior([np.diag(x)]) for x in np.eye(3)]
    filters = [jq.BlochGrid(10), jq.BlochGrid(11), jq.GaussianFilter(drift=0), jq.GaussianFilter()]
    filters += [jq.GaussianFilter(prior=prior) for prior in priors]
    options = [{}, {"max_cycles": 5}, {"precision": "float64"}, {"decoder": "lookup"}]
    options += [{"policy": jq.Thompson(1)}, {"policy": jq.Thompson(1, warm_up=5)}]
    problems = [
        describe(make_problem(PROBLEM[0], noise, estimator, **chosen))
        for noise in noises
        for estimator in filters
        for chosen in options
    ]
    assert len({tuple(labels(problem).values()) for problem in problems}) == len(problems)
    assert len(set(headings(problems))) == len(problems)
    assert not any("#" in x for x in headings(problems))
    assert headings(problems[-2:-1] * 2) == 2 * [
        "[[15,1,7/3]], given noise, gaussian, thompson policy (temperature 1, warm_up 50), p = 0.01"
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_on_any_console(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(*jq.load_results(FIXTURE), flush=True)
    assert b"at least" in sys.stdout.buffer.getvalue()


@pytest.mark.slow
def test_a_sweep_stays_whole_where_the_best_frame_changes(cli):
    text = cli("run", "--p", 0.03, 0.01, "--estimator", "gaussian", "--trials", 256, "--json")[1]
    high, low = map(json.loads, text.splitlines())
    assert "steering" in high["problem"] and "steering" not in low["problem"]
    assert high["exponent"] == low["exponent"] > 2
    assert "variant" not in "".join(headings([high["problem"], low["problem"]]))


@pytest.mark.parametrize(("p", "trials"), [(1e-6, 1000), (1e-3, 1000), (1e-2, 1000)])
def test_error_bars_cover_unless_a_note_says_that_a_few_trials_rule(p, trials):
    noise = jq.DephasingNoise(p)
    runs = [jq.simulate("15,1,7/3", noise, jq.Static(), trials=trials, seed=x) for x in range(100)]
    silent = [x for x in runs if not any("a few trials rule" in note for note in x.notes)]
    assert len(silent) == (100 if p == 1e-2 else 0)
    assert sum(abs(x.gain - 1) > 1.96 * x.gain_se for x in silent) <= 5 + 3 * 4.75**0.5
