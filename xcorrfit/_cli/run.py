"""Running a command: its output, its warnings and errors as plain lines, and its exit status."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Mapping, Sequence

from xcorrfit._cli import convert, fit, mbf, summary
from xcorrfit._cli.arguments import Parser, UsageError
from xcorrfit._cli.printing import Outcome, as_json, printable
from xcorrfit._errors import XcorrfitError, XcorrfitWarning
from xcorrfit._io.text import quoted

_FAILURE, _USAGE, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141
_COMMANDS = {"summary": summary, "fit": fit, "mbf": mbf, "convert": convert}
_EPILOG = """\
'xcorrfit COMMAND --help' lists the options of a command, with examples.

exit status:
  0  done                        2  the command line is wrong
  1  bad input, or no result     3  some fits of a batch failed; the others are reported
"""


def build_parser() -> Parser:
    parser = Parser(
        prog="xcorrfit",
        description="Analyse and fit Monte Carlo data, with errors that allow for autocorrelation.",
        epilog=_EPILOG,
    )
    version = sys.modules["xcorrfit"].__version__
    parser.add_argument("--version", action="version", version=f"xcorrfit {version}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.HELP, description=module.DESCRIPTION, epilog=module.EXAMPLES
        )
        output = module.add_arguments(command)
        output.add_argument("--json", action="store_true", help="print JSON instead of text")
        output.add_argument(
            "--traceback", action="store_true", help="show where in Python an error arose"
        )
        command.set_defaults(command=module)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of the process, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        print(end="", flush=True)
        return status
    except KeyboardInterrupt:
        _say("error", "interrupted.")
        return _INTERRUPTED
    except OSError as error:
        # Python flushes again as it exits, and would fail again with a message of its own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        _say("error", f"The output could not be printed: {error.strerror}.")
        return _FAILURE


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
        if "command" not in args:
            parser.error(f"a command is needed: {', '.join(_COMMANDS)}")
    except UsageError as error:
        _say("error", str(error))
        return _USAGE
    except SystemExit:  # after --help or --version
        return 0
    outcome, messages = _attempt(args)
    for message in messages:
        _say("warning", message)
    if isinstance(outcome, Outcome):
        print(as_json({**outcome.data, "warnings": messages}) if args.json else outcome.text)
        return outcome.status
    if args.traceback:
        traceback.print_exception(outcome)
    _say("error", _with_hints(_explained(outcome), args.command.HINTS))
    return _USAGE if isinstance(outcome, UsageError) else _FAILURE


def _attempt(args: argparse.Namespace) -> tuple[Outcome | Exception, list[str]]:
    """What a command gives or raises, and its distinct warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", XcorrfitWarning)
        try:
            outcome = args.command.run(args)
        except Exception as error:
            outcome = error
    texts = dict.fromkeys(str(warning.message) for warning in caught)
    # A fit that fails says why in a warning too.
    repeated = [text for text in texts if isinstance(outcome, Exception) and str(outcome) in text]
    return outcome, [_with_hints(t, args.command.HINTS) for t in texts if t not in repeated]


def _explained(error: Exception) -> str:
    place = "".join(f"{note}: " for note in getattr(error, "__notes__", ()))
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{quoted(os.fsdecode(error.filename))}: {error.strerror}."
    if isinstance(error, XcorrfitError | UsageError | OSError | ImportError):
        return f"{place}{error}"
    if isinstance(error, MemoryError):
        return f"{place}There is not enough memory. {error}"
    return f"{place}unexpected {type(error).__name__}: {error} (--traceback shows where it arose)"


def _with_hints(message: str, hints: Mapping[str, str]) -> str:
    """Add what the Python names in a message are called in this command."""
    found = [ours for pattern, ours in hints.items() if re.search(rf"(?<![\w-]){pattern}", message)]
    return f"{message} (Here: {', '.join(dict.fromkeys(found))}.)" if found else message


def _say(kind: str, message: str) -> None:
    # A caret that points into the line above means nothing on one line.
    parts = [part.strip() for part in message.splitlines()]
    line = printable(" ".join(part for part in parts if part.strip("^")))
    if sys.stderr is not None:
        print(f"xcorrfit: {kind}: {line}", file=sys.stderr)
