"""A circuit with fewer rounds, which stands in for a long one."""

import dataclasses
import re
from collections.abc import Iterator

from jaxqec.circuits._device import count_gauges
from jaxqec.circuits._steps import Repeat, Step, Steps, gate_of, rewritten

_FEWEST, _LONGEST_PERIOD = 4, 6
_RECORD = re.compile(r"rec\[-(\d+)\]")


def shortened(steps: Steps) -> Steps:
    """Return the steps with few passes through each block, if Stim still accepts them."""
    for most in range(_FEWEST, _FEWEST + _LONGEST_PERIOD):
        try:
            count_gauges(rewritten(short := list(_cut(steps, most))))
        except ValueError:
            continue
        return short
    return steps


def _results(steps: Steps) -> int:
    return sum(
        x.times * _results(x.body)
        if isinstance(x, Repeat)
        else gate_of(x.name).produces_measurements
        for x in steps
    )


def _cut(steps: Steps, most: int) -> Iterator[Step | Repeat]:
    """Passes go from a block's middle. A record that reaches back past them is corrected."""
    cuts: list[tuple[int, int]] = []
    done = 0

    def corrected(record: re.Match) -> str:
        back = int(record[1])
        return f"rec[-{back - sum(lost for start, lost in cuts if done - back < start)}]"

    for step in steps:
        if isinstance(step, Repeat):
            short = step._replace(times=min(step.times, most), body=list(_cut(step.body, most)))
            cuts.append((done + _results(step.body), _results([step]) - _results([short])))
            yield short
        elif step.acts or "rec" not in step.targets:
            yield step
        else:
            targets = _RECORD.sub(corrected, step.targets)
            yield step if targets == step.targets else dataclasses.replace(step, targets=targets)
        done += _results([step])
