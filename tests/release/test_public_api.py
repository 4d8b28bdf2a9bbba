"""The public names and signatures, as released. A program written against them must keep working.

public_api.txt may gain lines, and a line may gain optional arguments; nothing else may change.
``python -m release.test_public_api``, run in tests/, writes the file anew.
"""

import argparse
import inspect
from pathlib import Path

from test_docstrings import PUBLIC

import xcorrfit as xf
from xcorrfit._cli.run import build_parser

PINNED = Path(__file__).with_name("public_api.txt")


def described(name, obj):
    if isinstance(obj, property):
        return name
    if inspect.isclass(obj) and issubclass(obj, BaseException):
        return f"{name} < {obj.__base__.__name__}"
    parameters = inspect.signature(obj).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def flags(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from flags(f"{name} {command}", own)
        else:
            yield f"{name} {' '.join(action.option_strings) or action.dest}"


def surface():
    fit = xf.simulate.correlator(rng=0).mc.fit("A*exp(-E*t)", where="t >= 10")
    return [
        *sorted(described(name, obj) for name, obj, _ in PUBLIC),
        *flags("xcorrfit", build_parser()),
        *sorted(f"fit.{name}{fit[name].dims}" for name in fit.data_vars),
    ]


def test_the_public_surface_is_the_pinned_one():
    assert surface() == PINNED.read_text("utf-8").splitlines()


def test_no_module_is_public_by_accident():
    folder = Path(xf.__file__).parent
    visible = {path.stem for path in folder.iterdir() if not path.name.startswith("_")}
    assert visible - {"py"} == {name for name in xf.__all__ if inspect.ismodule(getattr(xf, name))}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()), "utf-8")
