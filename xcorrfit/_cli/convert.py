"""``xcorrfit convert``."""

from __future__ import annotations

import argparse

from xcorrfit._cli import loading, saving
from xcorrfit._cli.arguments import Group, UsageError
from xcorrfit._cli.printing import Outcome, printable
from xcorrfit._errors import FileFormatError
from xcorrfit._io.open import FORMATS, format_of_suffix, write
from xcorrfit._io.text import quoted

_WRITTEN = {name: entry.suffixes for name, entry in FORMATS.items() if entry.write}
HELP = "write a file in another format"
DESCRIPTION = """\
Read IN and write it, or a part of it, to OUT. Only netCDF and zarr keep everything."""
EXAMPLES = """\
formats that can be written, and their suffixes (text may end in .gz too):
{}

examples:
  xcorrfit convert mesons.data mesons.nc
  xcorrfit convert run.nc pion.dat --to qmbf --var pion --select ensemble=A
""".format("\n".join(f"  {name:16}{' '.join(own)}" for name, own in _WRITTEN.items()))
HINTS = loading.HINTS


def add_arguments(parser: argparse.ArgumentParser) -> Group:
    parser.usage = "%(prog)s IN OUT [options]"
    parser.add_argument("file", type=saving.path, metavar="IN", help="data in any format")
    parser.add_argument("output", type=saving.path, metavar="OUT", help="the file to write")
    loading.add_arguments(parser, "the variables to write; by default all")
    group = parser.add_argument_group("output")
    group.add_argument(
        "--to",
        choices=list(_WRITTEN),
        metavar="FORMAT",
        help="the format of OUT; by default its suffix decides",
    )
    return group


def run(args: argparse.Namespace) -> Outcome:
    try:
        name = args.to or format_of_suffix(args.output)
    except FileFormatError as error:
        raise UsageError(str(error).replace("format=", "--to")) from None
    saving.check_writable(args.output, [args.file])
    dataset = loading.prepared(loading.chosen(loading.read(args.file, args), args), args)
    write(dataset, args.output, name)
    variables = {key: dict(array.sizes) for key, array in dataset.data_vars.items()}
    lines = [f"Wrote {quoted(args.output)} as {name}:"] + [
        f"  {key}({', '.join(f'{dim}: {size}' for dim, size in sizes.items())})"
        for key, sizes in variables.items()
    ]
    data = {"files": [args.output], "format": name, "variables": variables}
    return Outcome("\n".join(map(printable, lines)), data)
