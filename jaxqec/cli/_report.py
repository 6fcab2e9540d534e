"""`jaxqec report`."""

from argparse import Namespace
from typing import Any

from jaxqec.campaign import load_results
from jaxqec.cli._shared import FIGURE_FORMATS, check_output, print_json
from jaxqec.cli._summaries import conclude, plot_results
from jaxqec.io import write_csv, write_memory_csv, write_sinter
from jaxqec.results import MemoryResult, Result, sweeps


def report(arguments: Namespace) -> None:
    for path in (arguments.csv, arguments.sinter):
        check_output(path)
    check_output(arguments.plot, FIGURE_FORMATS)
    results: list[Any] = [
        result for sweep in sweeps(load_results(*arguments.directories)) for result in sweep
    ]
    lifetimes = [x for x in results if isinstance(x, Result)]
    memories = [x for x in results if isinstance(x, MemoryResult)]
    if lifetimes and memories and (arguments.csv or arguments.plot):
        raise ValueError(
            "these directories hold runs of both `run` and `memory`, which cannot share a table or "
            "a figure; store them apart for --csv and --plot"
        )
    if not arguments.json:
        print(*results, sep="\n")
    conclude(lifetimes, lifetimes, arguments.json)
    for result in memories if arguments.json else []:
        print_json(result.to_dict())
    if arguments.csv:
        (write_memory_csv if memories else write_csv)(results, arguments.csv)
    if arguments.sinter:
        write_sinter(results, arguments.sinter)
    plot_results(results, arguments.plot)
