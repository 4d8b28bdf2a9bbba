"""Predefined fit models: correlators with QMBF's parameter names, and polynomials."""

from xcorrfit.models._model import Model
from xcorrfit.models._polynomial import polynomial
from xcorrfit.models._qmbf import from_qmbf
from xcorrfit.models._three_point import three_point
from xcorrfit.models._two_point import two_point

__all__ = ["Model", "from_qmbf", "polynomial", "three_point", "two_point"]
