"""Everything public has a docstring with an example, and a place in the API reference."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import xcorrfit as xf

DOCS = Path(__file__).parents[1] / "docs"
ACCESSOR = xr.DataArray(0.0).mc
PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n---|\Z)", re.M | re.S)


def public(prefix, owner):
    """(public name, object, its owner) for the functions, classes and methods under `owner`."""
    names = owner.__all__ if inspect.ismodule(owner) else dir(owner)
    for name in names:
        found = getattr(owner, name, None)
        if name.startswith("_") and name != "__call__":
            continue
        if inspect.ismodule(found):
            yield from public(f"{prefix}.{name}", found)
        elif inspect.isclass(found):
            yield f"{prefix}.{name}", found, owner
            yield from public(f"{prefix}.{name}", found)
        elif inspect.isfunction(found) or isinstance(found, property):
            yield f"{prefix}.{name}", found, owner


PUBLIC = [
    *public("xf", xf),
    *public("mc", type(ACCESSOR)),
    *public("mc.plot", type(ACCESSOR.plot)),
]


def lacks_example(name, obj):
    if isinstance(obj, property) and name.startswith("xf."):  # the class has the example
        return not obj.__doc__
    return not doctest.DocTestParser().get_examples(obj.__doc__ or "")


def test_everything_public_has_an_example():
    assert {"xf.gaussian", "xf.models.Model.rename", "mc.params", "mc.plot.budget"} <= {
        name for name, _, _ in PUBLIC
    }
    assert [name for name, obj, _ in PUBLIC if lacks_example(name, obj)] == []


@pytest.mark.parametrize("container", [pd.Series([1.0]), pd.DataFrame(), xr.DataTree()], ids=type)
def test_other_containers_have_the_same_help(container):
    found = list(public("mc", type(container.mc)))
    assert {name for name, _, _ in found} == {name for name, _, _ in public("mc", type(ACCESSOR))}
    assert [name for name, obj, _ in found if lacks_example(name, obj)] == []


def test_documented_parameters_exist():
    wrong = []
    for name, obj, _ in PUBLIC:
        section = PARAMETERS.search(inspect.getdoc(obj))
        if section and not isinstance(obj, property):
            known = inspect.signature(obj).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
                lines = re.findall(r"^[\w*][^:\n]*", section[1], re.M)
                words = re.findall(r"\w+", " ".join(lines))
                wrong += [f"{name}: {word}" for word in words if word not in known]
    assert wrong == []


def test_the_api_reference_covers_everything():
    pages = "".join(page.read_text("utf-8") for page in (DOCS / "api").glob("*.md"))
    listed = set()
    for prefix, path in re.findall(r"^\.\. reference:: (\S+) (\S+)$", pages, re.M):
        listed |= {f"{prefix}.{name}" for name in vars(pkgutil.resolve_name(path))}
    # A class brings its own methods.
    wanted = {
        name for name, _, owner in PUBLIC if inspect.ismodule(owner) or name.startswith("mc.")
    }
    assert wanted - listed == set()
