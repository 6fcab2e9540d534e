"""`jaxqec report`."""

from argparse import Namespace

from jaxqec.campaign import load_results
from jaxqec.cli._shared import FIGURE_FORMATS, check_output
from jaxqec.cli._summaries import conclude, plot_results
from jaxqec.io import write_csv, write_sinter
from jaxqec.results import sweeps


def report(arguments: Namespace) -> None:
    for path in (arguments.csv, arguments.sinter):
        check_output(path)
    check_output(arguments.plot, FIGURE_FORMATS)
    results = [result for sweep in sweeps(load_results(*arguments.directories)) for result in sweep]
    if not arguments.json:
        print(*results, sep="\n")
    conclude(results, results, arguments.json)
    if arguments.csv:
        write_csv(results, arguments.csv)
    if arguments.sinter:
        write_sinter(results, arguments.sinter)
    plot_results(results, arguments.plot)
