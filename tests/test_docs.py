import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if EXAMPLE.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
def test_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), {"__name__": __name__})


def test_links_lead_somewhere_and_commands_parse():
    from jaxqec.cli._arguments import parser

    for page in PAGES:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for command in re.findall(
            r"^jaxqec ((?:run|report|design|pfail|track|code|learn|memory|choose)\b[^#\n]*)",
            text,
            re.M,
        ):
            assert parser().parse_args(command.split()).command


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sorted(
        {x.stem for x in (ROOT / "experiments").glob("*.py")}
        - {"common", "density_matrix", "run_all"}
    ),
)
def test_each_experiment_runs_at_a_tiny_size(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, "--size", "tiny", "--out", str(tmp_path)])
    assert name in __import__("run_all").EXPERIMENTS
    __import__(name).main()
    made = [*tmp_path.glob("*.png"), *tmp_path.glob("*.csv")]
    assert made and not any("nan" in table.read_text() for table in tmp_path.glob("*.csv"))
