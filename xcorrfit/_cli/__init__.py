"""The command ``xcorrfit``."""

from xcorrfit._cli.run import main

__all__ = ["main"]
