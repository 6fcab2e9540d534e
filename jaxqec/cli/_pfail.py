"""`jaxqec pfail`."""

import math
from argparse import Namespace

from jaxqec.analysis import p_fail_and_gradient
from jaxqec.cli._shared import code_from, print_json, print_table


def pfail(arguments: Namespace) -> None:
    chosen, rates = code_from(arguments), arguments.rates
    value, gradient, log = p_fail_and_gradient(chosen, rates, arguments.decoder)
    underflows = value < 1e-300 and math.isfinite(log)
    notes = [f"p_fail is too small for a float; it is 10^{log / math.log(10):.6f}"] * bool(
        underflows
    )
    if arguments.json:
        about = {"code": str(chosen), "decoder": arguments.decoder, "rates": rates}
        print_json(
            about | {"p_fail": value, "log_p_fail": log, "gradient": gradient, "notes": notes}
        )
        return
    print_table(
        f"{chosen}, {arguments.decoder} decoder, rates {' '.join(f'{x:g}' for x in rates)}",
        {"p_fail": f"{value:.12e}", "gradient": "  ".join(f"{x:.9e}" for x in gradient)},
        notes,
    )
