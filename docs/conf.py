"""Build the manual with ``sphinx-build -W docs build/html``."""

import inspect
import pkgutil
import textwrap

from docutils import nodes
from docutils.statemachine import StringList
from sphinx.ext.napoleon import NumpyDocstring
from sphinx.util.docutils import SphinxDirective

import xcorrfit

project = "xcorrfit"
release = xcorrfit.__version__
extensions = ["myst_parser", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 120
html_theme = "furo"
html_title = f"xcorrfit {release}"
html_show_copyright = False


def members(owner):
    """The public names of a module, or those that a class itself defines, with their objects."""
    names = getattr(owner, "__all__", None) or [n for n in vars(owner) if not n.startswith("_")]
    found = {name: getattr(owner, name, None) for name in names}
    return {name: x for name, x in found.items() if callable(x) or isinstance(x, property)}


def signature(function):
    """Without `self` and annotations: the docstrings give the types in the user's terms."""
    given = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])


def entry(name, obj, config):
    """The reStructuredText that describes `obj` as `name`."""
    text = str(NumpyDocstring(inspect.getdoc(obj), config))
    if isinstance(obj, property):
        head = f"property:: {name}"
    elif not inspect.isclass(obj):
        head = f"function:: {name}{signature(obj)}"
    elif issubclass(obj, Exception):
        head = f"exception:: {name}({obj.__base__.__name__})"
    else:
        head = f"class:: {name}{signature(obj)}"
        text += "".join(f"\n\n{entry(*member, config)}" for member in members(obj).items())
    return f".. py:{head}\n\n{textwrap.indent(text, '   ')}\n\n"


class Reference(SphinxDirective):
    """``{reference} PREFIX OWNER`` describes the members of a module or class as ``PREFIX.name``.

    autodoc would show the accessors' methods under the names of their private classes.
    """

    required_arguments = 2

    def run(self):
        prefix, path = self.arguments
        owner = pkgutil.resolve_name(path)
        found = members(owner)
        if inspect.isclass(owner) and "__call__" in vars(owner):
            found = {"__call__": owner.__call__} | found
        # Functions come before the classes of errors and warnings.
        ordered = sorted(found.items(), key=lambda item: inspect.isclass(item[1]))
        text = "".join(entry(f"{prefix}.{name}", obj, self.config) for name, obj in ordered)
        node = nodes.container()
        self.state.nested_parse(StringList(text.splitlines(), path), 0, node)
        return node.children


def setup(app):
    app.add_directive("reference", Reference)
