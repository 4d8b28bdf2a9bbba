"""Polynomials in one input."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcorrfit.models._guessing import Table
from xcorrfit.models._model import Component, Known, Model, Points, Sizes, check_inputs
from xcorrfit.models._spectrum import call_text, checked_count, product, spelled


def polynomial(degree: int, x: str = "x") -> Model:
    """The polynomial ``c_0 + c_1*x + c_2*x**2 + ...``.

    Parameters
    ----------
    degree : int
        The highest power.
    x : str
        The name of the input in the data.

    Returns
    -------
    Model

    Examples
    --------
    >>> print(polynomial(2, x="a2"))
    c_0 + c_1*a2 + c_2*a2**2
    """
    model = Polynomial(checked_count(degree, "The degree", 0), x)
    check_inputs(model)
    return model


@dataclass(frozen=True, repr=False)
class Polynomial(Model):
    """What `polynomial` returns."""

    degree: int
    x: str

    def __repr__(self) -> str:
        return call_text("polynomial", [self.degree], x=self.x != "x" and self.x)

    @property
    def dims(self) -> tuple[str, ...]:
        return ()

    def _inputs(self) -> tuple[str, ...]:
        return (self.x,)

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        return tuple(f"c_{n}" for n in range(self.degree + 1))

    def _components(self, sizes: Sizes) -> list[Component]:
        x = spelled(self.x)
        if not self.degree:
            # Naming the input tells the fit which dimension to run over.
            return [((), f"c_0 + 0*{x}")]
        powers = ["", x, *(f"{x}**{n}" for n in range(2, self.degree + 1))]
        return [((), " + ".join(map(product, self._parameters(sizes), powers)))]

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        table = Table.of(points, self._inputs())
        x, weights = table.inputs[self.x][0], table.weights[0]
        unit = abs(x).max() or 1.0
        design = np.vander(x / unit, self.degree + 1, increasing=True) * weights[:, None]
        scaled = np.linalg.lstsq(design, table.values[0] * weights)[0]
        with np.errstate(all="ignore"):
            coefficients = np.nan_to_num(scaled / unit ** np.arange(self.degree + 1))
        return dict(zip(self._parameters(sizes), coefficients.tolist(), strict=True))
