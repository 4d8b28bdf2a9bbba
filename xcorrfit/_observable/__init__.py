"""The duck array that carries errors, its sources and its rules."""

from xcorrfit._observable import rules  # noqa: F401 (fills the tables)
