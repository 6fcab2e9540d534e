"""`jaxqec pfail`."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import jaxqec as jq
from jaxqec import analysis
from jaxqec._xla import keep_programs, private_directory
from jaxqec.cli._arguments import add_code, add_memory
from jaxqec.cli._shared import (
    MEMORY_FLAGS,
    SAMPLING_FLAGS,
    code_from,
    given,
    is_sampled,
    print_json,
    print_table,
    rate_keys,
)

EXAMPLE = "--code surface-5x5 --decoder matching --rates 0.001 0.001 0.02"


def add_flags(add: Any) -> None:
    add_code(add)
    add("--rates PX PY PZ", "of a qubit in a cycle", type=float, required=True)
    add_memory(add)


def pfail(arguments: Namespace) -> None:
    sampled = is_sampled(arguments)
    code = code_from(arguments, needs_distances=not sampled)
    row, lines = (_sampled if sampled else _exact)(arguments, code)
    if arguments.json:
        print_json(
            {"code": str(code), "decoder": arguments.decoder, "rates": arguments.rates} | row
        )
        return
    rates = " ".join(f"{x:g}" for x in arguments.rates)
    print_table(f"{code}, {arguments.decoder} decoder, rates {rates}", lines, row["notes"])


def _exact(arguments: Namespace, code: jq.Code) -> tuple[dict[str, Any], dict[str, Any]]:
    from jaxqec.analysis.exact import p_fail_and_gradient

    if arguments.is_program:  # JAX is imported only now, as sampling does without it.
        keep_programs(private_directory())
    value, gradient, log = p_fail_and_gradient(code, arguments.rates, arguments.decoder)
    notes = []
    if value < 1e-300 and math.isfinite(log):
        notes.append(f"p_fail is too small for a float; it is 10^{log / math.log(10):.6f}")
    row = {"p_fail": value, "log_p_fail": log, "gradient": gradient, "notes": notes}
    lines = {"p_fail": f"{value:.12e}", "gradient": "  ".join(f"{x:.9e}" for x in gradient)}
    return row | {"p_fail_se": 0.0, "shots": None}, lines


def _sampled(arguments: Namespace, code: jq.Code) -> tuple[dict[str, Any], dict[str, Any]]:
    from jaxqec.circuits import checked_rounds

    options = given(arguments, *MEMORY_FLAGS, *SAMPLING_FLAGS)
    rate = analysis.sample_p_fail(
        code, arguments.rates, decoder=arguments.decoder, progress=True, **options
    )
    flip, rounds = checked_rounds(code, arguments.readout_error or 0, arguments.rounds)
    row = rate_keys("p_fail", rate) | {"log_p_fail": math.log(rate.p_fail), "gradient": None}
    row |= {name: getattr(rate, name) for name in ("shots", "failures", "seconds", "notes")}
    lines = {
        "p_fail": rate,
        "rounds": rounds,
        "readout error": f"{flip:g}",
        "time": f"{rate.seconds:.1f} s",
    }
    return row | {"readout_error": flip, "rounds": rounds}, lines
