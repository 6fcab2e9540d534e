"""`jaxqec code`."""

from argparse import Namespace

import numpy as np

from jaxqec.cli._shared import code_from, print_json, print_table


def code(arguments: Namespace) -> None:
    chosen = code_from(arguments)
    row: dict = {name: getattr(chosen, name) for name in ("n", "k", "dx", "dz")}
    row["distances"] = "exact" if chosen._distances_known else "given"
    operators = {}
    if chosen._checks is not None:
        row |= {"x_checks": len(chosen.hx), "z_checks": len(chosen.hz)}
        for letter, logicals in zip("XZ", chosen.logicals, strict=True):
            strings = ["".join(np.where(logical, letter, "I")) for logical in logicals]
            operators[f"logical_{letter.lower()}"] = strings
    if arguments.json:
        print_json({"code": str(chosen)} | row | operators)
        return
    rows = row | {name: "\n".join(strings) for name, strings in operators.items()}
    print_table(str(chosen), {name.replace("_", " "): value for name, value in rows.items()})
