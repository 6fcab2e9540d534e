import re
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def is_followed_whole(page):
    return page.name == "README.md" or page.parent.name == "tutorials"


def labels(output):
    """Return how the lines begin. Their figures vary with Stim's version and the processor."""
    return {line.split()[0] for line in output.splitlines()} - {"Note:"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if is_followed_whole(x) or "```python" in x.read_text("utf-8")],
    ids=lambda x: x.name,
)
def test_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text, names, printed = page.read_text("utf-8"), {"__name__": __name__}, ""
    for language, block in BLOCK.findall(text):
        if language == "python":
            exec(block, names)
        elif language == "console" and is_followed_whole(page):
            runs = [cli(*line.split()[1:]) for line in block.splitlines()]
            assert not any(status for status, *_ in runs), runs
            printed = "".join(output for _, output, _ in runs)
        elif language == "text" and is_followed_whole(page):
            assert printed.splitlines()[0] == block.splitlines()[0]
            assert labels(printed) == labels(block)
    if page.parent.name == "tutorials":
        pictures = re.findall(r"!\[.*\]\((.*)\)", text)
        assert pictures and all(Path(x).stat().st_size > 10_000 for x in pictures)


def test_the_reference_is_up_to_date():
    from write_reference import PAGES

    for path, text in PAGES.items():
        assert path.read_text("utf-8") == text(), "run python docs/write_reference.py"


def test_each_command_s_help_starts_with_an_example(cli):
    from jaxqec.cli._commands import PURPOSES, parser

    for command in [(), *zip(PURPOSES)]:
        label, program, *arguments = cli(*command, "--help")[1].splitlines()[0].split()
        assert (label, program) == ("example:", "jaxqec")
        assert parser().parse_args(arguments).command == (*command, "run")[0]


def test_links_lead_somewhere_and_commands_parse():
    from jaxqec.cli._commands import parser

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
        - {"common", "density_matrix", "gate_level", "run_all"}
    ),
)
def test_each_experiment_runs_at_a_tiny_size(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, "--size", "tiny", "--out", str(tmp_path)])
    assert name in __import__("run_all").EXPERIMENTS
    __import__(name).main()
    made = [*tmp_path.glob("*.png"), *tmp_path.glob("*.csv")]
    assert made and not any("nan" in table.read_text() for table in tmp_path.glob("*.csv"))
