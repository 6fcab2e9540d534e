"""What docs/architecture.md promises."""

import json
import re
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest

import jaxqec as jq
from jaxqec._support import parts
from jaxqec.decoders import COUNTING, Decoder


@pytest.mark.parametrize(
    "arguments", [["report", Path(__file__).parent / "fixtures" / "runs-v1"], ["code"]]
)
def test_commands_that_need_no_jax_do_not_import_it(arguments, tmp_path):
    if arguments[0] == "report":
        arguments = [*arguments, "--csv", "a.csv", "--sinter", "b.csv", "--plot", "c.png"]
    command = [sys.executable, "-X", "importtime", "-m", "jaxqec", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert "[[15,1,7/3]]" in done.stdout and "jaxlib" not in done.stderr


def test_no_two_classes_share_a_name():
    sources = (x.read_text("utf-8") for x in Path(jq.__file__).parent.rglob("*.py"))
    names = Counter(x for text in sources for x in re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert names and not [name for name, count in names.items() if count > 1]


class NeverCorrects(Decoder):
    uses = ("trials",)

    def host_log_p_fail(self, code, rates):
        return COUNTING.host_log_p_fail(jq.Code(code.n, 1, 1, 1), rates)

    def judge(self, code, tables, x, z):
        return x, z, (x | z).any()


@dataclass(frozen=True)
class NarrowGaussian(jq.GaussianFilter):
    points: int = 1


@dataclass(frozen=True)
class Stubborn:
    def __call__(self, estimator, belief, key):
        return estimator.frame(estimator.estimate(estimator.init(key)).mean)


@dataclass(frozen=True)
class Depolarising(jq.OrientedNoise):
    eccentricities: tuple = (1 / 3, 1 / 3, 1 / 3)


@pytest.mark.slow
def test_one_line_builds_a_part_in(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "jaxqec.new", sys.modules[__name__])
    monkeypatch.setattr(jq, "new", sys.modules[__name__], raising=False)
    new = {
        "decoder": NeverCorrects,
        "estimator": NarrowGaussian,
        "policy": Stubborn,
        "noise": Depolarising,
    }
    for kind, part in new.items():
        monkeypatch.setattr(part, "__module__", "jaxqec.new")
        line = (kind, f"my-{kind}", f"new:{part.__name__}")
        monkeypatch.setattr(parts, "_PARTS", (*parts._PARTS, line))
    flags = [word for kind in new for word in (f"--{kind}", f"my-{kind}")]
    row = json.loads(cli("run", "--code", "steane-7", "--points", 3, *flags, "--json")[1])
    assert [row[kind] for kind in new] == flags[1::2]
    assert row["problem"]["estimator"]["options"]["points"] == 3
    assert row["lifetime"] == pytest.approx(1 / (1 - 0.99**7), abs=4 * row["lifetime_se"])
