"""How observables go through NumPy's functions. Importing a module registers its rules."""

from xcorrfit._observable.rules import elementwise, reductions, structure  # noqa: F401
