"""What is listed in fixtures/public*.txt is released: add to it, but change and remove nothing."""

import argparse
import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import jaxqec as jq
from jaxqec.cli._commands import parser


def signature(function):
    bare = inspect.signature(function)
    parameters = [
        x.replace(annotation=x.empty) for x in bare.parameters.values() if x.name[0] != "_"
    ]
    return str(inspect.Signature(parameters))


def public_interface():
    for module in (jq, jq.analysis, jq.plot):
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (
                signature(thing) if callable(thing) and name not in ("Noise", "Policy") else ""
            )
            if inspect.isclass(thing):
                fields = (
                    [x.name for x in dataclasses.fields(thing)]
                    if dataclasses.is_dataclass(thing)
                    else []
                )
                for member in sorted(x for x in {*vars(thing), *fields} if x[0] != "_"):
                    value = getattr(thing, member, None)
                    yield f"{path}.{member}" + (
                        signature(value) if inspect.isfunction(value) else ""
                    )
    (commands,) = (x for x in parser()._actions if isinstance(x, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions[1:]:
            yield " ".join(
                [
                    "jaxqec",
                    name,
                    *(action.option_strings or [action.metavar]),
                    *(action.choices or []),
                ]
            )


def parameters(line):
    """Return each parameter's name, default and whether it is positional, from a signature."""
    tree = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    defaults = [None] * (len(tree.args) - len(tree.defaults)) + tree.defaults + tree.kw_defaults
    return [
        (x.arg, default and ast.unparse(default), x in tree.args)
        for x, default in zip(tree.args + tree.kwonlyargs, defaults, strict=True)
    ]


def still_works(released, now):
    """A release may add choices, defaults, and parameters that have one."""
    if "(" not in released:
        return set(released.split()) <= set(now.split())
    old, new = parameters(released), {name: rest for name, *rest in parameters(now)}
    positional = [name for name, _, is_positional in old if is_positional]
    return (
        [name for name in new if new[name][1]][: len(positional)] == positional
        and all(name in new and default in (None, new[name][0]) for name, default, _ in old)
        and all(new[name][0] for name in set(new) - {name for name, *_ in old})
        and ("**" in now or "**" not in released)
    )


def test_every_released_name_and_signature_still_works():
    def name(line):
        return " ".join(line.split("(")[0].split()[:3])

    current = {name(line): line for line in public_interface()}
    for release in (Path(__file__).parent / "fixtures").glob("public*.txt"):
        for line in release.read_text().splitlines():
            assert still_works(line, current[name(line)]), line
    assert not still_works("f(a, b=1)", "f(a, b=2)") and not still_works("f(a)", "f(a, b)")


def test_the_user_s_jax_configuration_is_left_alone():
    script = """
import jax
before = dict(jax.config.values)
import jaxqec as jq
assert jq.analysis.log_p_fail(jq.Code(5, 1, 3, 3), (0.1, 0, 0)).dtype == "float64"
[getattr(jq, name) for name in jq.__all__]
assert all(jax.config.values[key] == value for key, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
