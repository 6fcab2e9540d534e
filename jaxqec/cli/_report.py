"""`jaxqec report`."""

from argparse import Namespace
from typing import Any

import jaxqec as jq
from jaxqec import io
from jaxqec.cli._outputs import FIGURE, TABLE, check_output, write_each
from jaxqec.cli._shared import print_json
from jaxqec.cli._summaries import conclude, plot_results

EXAMPLES = {
    "runs --plot lifetimes.png": "Print and draw what was stored with --out runs.",
}
JSON_KEYS = """
Those of `run` or of `memory`.
"""


def add_flags(add: Any) -> None:
    add("directories DIR", "written by run or memory with --out", nargs="+")
    add("--csv FILE", "write a row for each trial")
    add("--sinter FILE", "write sinter's statistics")
    add("--plot FILE", "plot lifetimes and survival, or learning curves")


def report(arguments: Namespace) -> None:
    from jaxqec.results import headings, sweeps

    for path in (arguments.csv, arguments.sinter):
        check_output(path, TABLE)
    check_output(arguments.plot, FIGURE)
    results: list[Any] = [
        result for sweep in sweeps(jq.load_results(*arguments.directories)) for result in sweep
    ]
    lifetimes = [x for x in results if isinstance(x, jq.Result)]
    memories = [x for x in results if isinstance(x, jq.MemoryResult)]
    if lifetimes and memories and (arguments.csv or arguments.plot):
        raise ValueError(
            "these directories hold runs of both `run` and `memory`, which cannot share a table or "
            "a figure; store them apart for --csv and --plot"
        )
    if not arguments.json:
        for result, heading in zip(results, headings([x.problem for x in results]), strict=True):
            print(heading, *str(result).splitlines()[1:], sep="\n")
    conclude(lifetimes, lifetimes, arguments.json)
    for result in memories if arguments.json else []:
        print_json(result.to_dict())
    write_table = io.write_memory_csv if memories else io.write_csv
    write_each(
        [
            (arguments.csv, lambda path: write_table(results, path)),
            (arguments.sinter, lambda path: io.write_sinter(results, path)),
            (arguments.plot, lambda path: plot_results(results, path)),
        ]
    )
