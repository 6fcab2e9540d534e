"""Write the reference pages, from the docstrings and the parser. A test keeps them up to date."""

import argparse
import inspect
from pathlib import Path

import jaxqec as jq
from jaxqec.cli._commands import parser

NOTICE = "<!-- Written by docs/write_reference.py. -->"
TOPICS = {
    "Running trials": ("campaign", "engine", "results"),
    "Codes, noise and frames": ("codes", "noise", "geometry"),
    "Estimators and policies": ("filters", "steering"),
    "Your own data": ("learning", "tracking", "memory", "io"),
    "Analysis": ("analysis",),
    "Figures": ("plot",),
}


def _flag(action):
    values = action.metavar or action.dest.upper()
    if action.choices:
        values = "{" + ",".join(action.choices) + "}"
    values = " ".join(values) if isinstance(values, tuple) else values + "…" * (action.nargs == "+")
    return " ".join([*action.option_strings, values * (action.nargs != 0)]).strip()


def commands():
    top = parser()
    (choices,) = (x.choices for x in top._actions if isinstance(x, argparse._SubParsersAction))
    lines = [NOTICE, "", "# Commands", ""]
    lines += ["`--help` prints the same. [The interface](../interface.md) has the JSON keys."]
    for name, command in choices.items():
        lines += ["", f"## {name}", "", command.description, ""]
        lines += ["```console", command.example, "```", "", "| Argument | Meaning |", "|---|---|"]
        for action in command._actions[1:]:
            meaning = action.help.replace("[[n,k,d]]", "`[[n,k,d]]`")
            lines.append(f"| `{_flag(action).replace(',', ', ')}` | {meaning} |")
    return "\n".join(lines) + "\n"


def python():
    rows = {}
    for module in (jq, jq.analysis, jq.plot):
        for name in sorted(module.__all__, key=str.lower):
            if callable(thing := getattr(module, name)):
                summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split())
                room = thing.__module__.split(".")[1]
                rows.setdefault(room, []).append((f"{module.__name__}.{name}", summary))
    rows["plot"].append(("jaxqec.plot.COLOURS", "The colours that the figures use, in order."))
    lines = [NOTICE, "", "# Python", ""]
    lines += [
        "These are all the public names, with `jaxqec.__version__`. `help()` gives each one's",
        "arguments and members, as does this page on the site that `make docs` builds.",
    ]
    for topic, rooms in TOPICS.items():
        lines += ["", f"## {topic}", "", "| Name | What it is or does |", "|---|---|"]
        lines += [f"| `{name}` | {text} |" for room in rooms for name, text in rows.pop(room)]
    if rows:
        raise ValueError(f"TOPICS has no place for {rows}")
    return "\n".join(lines) + "\n"


PAGES = {Path(__file__).parent / "reference" / f"{x.__name__}.md": x for x in (commands, python)}

if __name__ == "__main__":
    for path, text in PAGES.items():
        path.write_text(text(), encoding="utf-8")
