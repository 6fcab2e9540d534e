import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import sinter
from runs import PROBLEM

import jaxqec as jq

FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs-v1"


def test_report_exports(cli, tmp_path):
    files = {
        name: tmp_path / f"{name}.{suffix}"
        for name, suffix in (("csv", "csv"), ("sinter", "csv"), ("plot", "png"))
    }
    status, out, _ = cli(
        "report", FIXTURE, "--json", *(x for k, v in files.items() for x in (f"--{k}", v))
    )
    rows = [json.loads(line) for line in out.splitlines()]
    assert status == 0 and files["plot"].stat().st_size > 10_000
    with open(files["csv"]) as file:
        total = sum(int(row["lifetime"]) for row in csv.DictReader(file))
    statistics = sinter.read_stats_from_csv_files(files["sinter"])
    assert (
        total
        == sum(x.shots for x in statistics)
        == round(sum(x["lifetime"] * x["trials"] for x in rows))
    )
    assert sum(x.errors for x in statistics) == sum(x["trials"] - x["censored"] for x in rows)
    arguments = ["--in", files["sinter"], "--x_func", "m.p", "--out", tmp_path / "s.png"]
    subprocess.run([Path(sys.executable).with_name("sinter"), "plot", *arguments], check=True)
    assert (tmp_path / "s.png").exists()


@pytest.mark.slow
def test_names_stay_text_and_all_censored_trials_plot(tmp_path):
    from jaxqec.io._export import write_csv

    result = jq.simulate(PROBLEM[0], jq.OrientedNoise(1e-5), PROBLEM[2], trials=1, max_cycles=3)
    assert result.censored == 1 and result.to_dict()["lifetime_se"] is None
    result.problem["estimator"]["name"] = r"=SUM($\bad$)"
    jq.plot.summary(result).savefig(tmp_path / "a.png")
    write_csv([result], tmp_path / "a.csv")
    assert ",'=SUM" in (tmp_path / "a.csv").read_text()


def test_sinter_never_counts_a_trial_twice(tmp_path, cli):
    for name, trials, seed in (("a", 20, 0), ("b", 40, 0), ("c", 40, 0), ("d", 30, 1)):
        jq.simulate(*PROBLEM, trials=trials, seed=seed, out=tmp_path / name)
        cli("report", tmp_path / name, "--sinter", tmp_path / f"{name}.csv")
    a, b, c, d = sorted(tmp_path.glob("*.csv"))
    for overlapping in ((a, b), (b, c)):
        with pytest.raises(ValueError, match="jaxqec report"):
            sinter.read_stats_from_csv_files(*overlapping)
    apart = sinter.read_stats_from_csv_files(b, d)
    assert sum(row.errors for row in apart) == 70
    metadata = apart[0].json_metadata
    assert (metadata["points"], metadata["eccentricities"]) == (10, [0.7, 0.2, 0.1])
