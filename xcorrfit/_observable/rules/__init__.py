"""How observables go through NumPy's functions. Importing a module registers its rules."""

from xcorrfit._observable.rules import (  # noqa: F401
    calculus,
    elementwise,
    inspection,
    linalg,
    order,
    products,
    reductions,
    spectra,
    structure,
)
