"""The correlation matrix, and its eigenvalues with the modes that a choice of weights alters."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit import weights as recipes
from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, matplotlib, split_options
from xcorrfit._display.curves import matcher
from xcorrfit._display.slices import (
    VARIABLE,
    label_text,
    parameter_names,
    scalar_place,
    single_fits,
    slices,
    variable_place,
)
from xcorrfit._display.text import literal
from xcorrfit._errors import DataError, FileFormatError
from xcorrfit._fitting import stored
from xcorrfit._statistics import covariance, decompositions
from xcorrfit._statistics.roles import Labelled

_MOST_WRITTEN = 8
_MOST_NAMED = 24
_CUTS = {
    recipe.__name__: recipe
    for recipe in (recipes.SVDCut, recipes.SVDFloor, recipes.Modified, recipes.EigenmodeShift)
}


class Matrix(NamedTuple):
    values: np.ndarray
    labels: list[str]
    axis: str
    numeric: bool


def _data_matrices(obj: Labelled, dim: Any, method: str, settings: Mapping) -> Iterator[Item]:
    for name, points in covariance.points_of(obj, dim, settings, method).items():
        found = covariance.correlation_of(points.analysis.covariance(method))
        frame = points.points.array(np.zeros(points.points.size))
        every = itertools.product(*(frame[own].values for own in frame.dims))
        labels = [", ".join(map(label_text, own)) for own in every]
        axis = ", ".join(str(own) for own in frame.dims if own != VARIABLE)
        numeric = all(marks.is_number(frame[own]) for own in frame.dims)
        numbers = points.batch.dataset({"number": np.arange(points.batch.size)})
        for at, one in slices(numbers, points.batch.dims):
            place = {**variable_place(name), **scalar_place(obj), **at}
            yield Item(place, Matrix(found[int(one["number"])], labels, axis, numeric))


def _parameter_matrices(fit: xr.Dataset) -> Iterator[Item]:
    names = parameter_names(fit)
    for at, one, _ in single_fits(fit):
        square = one["cov"].sel(param_2=names).transpose(..., "param_2").values
        found = covariance.correlation_of(square.reshape(len(names), len(names)))
        yield Item({**scalar_place(fit), **at}, Matrix(found, names, "", False))


def _matrix(pen: Pen, matrix: Matrix) -> None:
    ax, kept = pen.ax, np.flatnonzero(np.isfinite(matrix.values.diagonal()))
    values, n = matrix.values[np.ix_(kept, kept)], len(kept)
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label="correlation")
    ticks = np.arange(n)
    if n > (12 if matrix.numeric else _MOST_NAMED):
        locator = matplotlib("ticker").MaxNLocator(8, integer=True, steps=[1, 2, 4, 5, 8, 10])
        ticks = ticks[np.isin(ticks, locator.tick_values(0, n - 1))]
    labels = [literal(matrix.labels[i]) for i in kept[ticks]]
    ax.set_xticks(ticks, labels, rotation=90 if sum(map(len, labels)) > 30 else 0)
    ax.set_yticks(ticks, labels)
    ax.set(xlabel=literal(matrix.axis), ylabel=literal(matrix.axis))
    for (i, j), value in np.ndenumerate(values) if n <= _MOST_WRITTEN else ():
        color, size = "white" if abs(value) > 0.6 else "black", "small" if n < 7 else "x-small"
        text = f"{value:.2f}".replace("-", "−")
        ax.text(j, i, text, fontsize=size, color=color, ha="center", va="center")


def corr(obj: Labelled, dim: Any, method: str, given: Mapping[str, Any]) -> Any:
    of_fit = isinstance(obj, xr.Dataset) and stored.is_fit(obj)
    options, settings = split_options(given, settings=not of_fit)
    if of_fit and (dim is not None or method != "scaled"):
        raise DataError("A fit shows its stored cov. For dim= or method=, plot fit.mc.params.")
    found = _parameter_matrices(obj) if of_fit else _data_matrices(obj, dim, method, settings)  # type: ignore[arg-type]
    items = [item for item in found if np.isfinite(item.data.values).any()]
    return draw(items, _matrix, Kind(None, size=(5.2, 4.2)), options)


class Spectrum(NamedTuple):
    modes: xr.Dataset
    of: str
    recipe: Any


def _recipe_of(title: str) -> Any:
    """The weights of a fit from their repr, if they single out eigenmodes."""
    if (recipe := _CUTS.get(title.partition("(")[0])) is None:
        return None
    try:
        call: Any = ast.parse(title, mode="eval").body
        # A NumPy number prints as a call, such as np.float64(0.1).
        given = {
            k.arg: k.value.args[0] if isinstance(k.value, ast.Call) else k.value
            for k in call.keywords
        }
        return recipe(**{name: ast.literal_eval(value) for name, value in given.items()})
    except (SyntaxError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise FileFormatError(f"The weights of this fit are damaged: {title!r}.") from error


def _matrix_of(recipe: Any, of: str | None) -> str:
    if recipe is None:
        return of or "corr"
    own = getattr(recipe, "of", "cov" if isinstance(recipe, recipes.EigenmodeShift) else "corr")
    if of not in (None, own):
        raise DataError(f"{recipe!r} acts on the modes of {own!r}, so of={of!r} cannot show it.")
    return own


def _altered(recipe: Any, values: np.ndarray) -> tuple[np.ndarray, float | None, str]:
    """The modes that `recipe` alters, the eigenvalue below which it does, and its verb."""
    rank = np.arange(len(values))[::-1]
    if isinstance(recipe, recipes.EigenmodeShift):
        return rank < recipe.modes, None, "shifted"
    if isinstance(recipe, recipes.SVDCut) and recipe.drop is not None:
        return rank < recipe.drop, None, "dropped"
    if isinstance(recipe, recipes.Modified):
        return values < recipe.cut, recipe.cut, "dropped"
    least = recipe.below if recipe.ratio is None else recipe.ratio * values[0]
    return values < least, least, "raised" if isinstance(recipe, recipes.SVDFloor) else "dropped"


def _spectrum(pen: Pen, spectrum: Spectrum) -> None:
    ax, modes = pen.ax, spectrum.modes.dropna("mode", subset=["eigenvalue"])
    x, values, error = (modes[name].values for name in ("mode", "eigenvalue", "eigenvalue_error"))
    altered, least, verb = np.zeros(len(x), bool), None, ""
    if spectrum.recipe is not None:
        altered, least, verb = _altered(spectrum.recipe, values)
    null = values <= 0
    if spectrum.of == "corr":
        null = values <= 4 * len(x) * np.finfo(float).eps
    ax.set_yscale("log")
    for chosen, look, text in (
        (~altered, {}, pen.name),
        (altered, marks.EXCLUDED, pen.named(f"{altered.sum()} {verb}")),
    ):
        if (own := chosen & ~null).any():
            pen.explain(marks.points(ax, x[own], values[own], error[own], pen.style | look), text)
    if spectrum.recipe is not None and (least or altered.any()):
        line = ax.axhline(least) if least else ax.axvline(x[altered][0] - 0.5)
        line.set(color=pen.accent, linestyle="--", linewidth=1, gid="cut")
        pen.explain(line, "floor" if verb == "raised" else "cut")
    if null.any():
        pen.explain(marks.blank(), pen.named(f"{null.sum()} at zero, not shown"))
    matrix = "correlation" if spectrum.of == "corr" else "covariance"
    ax.set(xlabel="mode", ylabel=f"eigenvalue of the {matrix}")
    marks.whole_ticks(ax)


def _modes(array: Labelled, dim: Any, settings: Mapping[str, Any], of: str) -> xr.Dataset:
    choices = {"errors": "gamma", "n": 1000, "bin_size": None, "n_samples": None, "rng": 0}
    return decompositions.eigenmodes(array, dim, "scaled", settings, of=of, **choices)  # type: ignore[arg-type]


def _data_spectra(
    obj: Labelled, dim: Any, recipe: Any, of: str, settings: Mapping
) -> Iterator[Item]:
    for name, (array, dims) in covariance.vectors_of(obj, dim, settings).items():
        modes = _modes(array, dims, {}, of)[["eigenvalue", "eigenvalue_error"]]
        for at, one in slices(modes, [own for own in modes.dims if own != "mode"]):
            yield Item(
                {**variable_place(name), **scalar_place(obj), **at}, Spectrum(one, of, recipe)
            )


def _fit_spectra(fit: xr.Dataset, data: Any, of: str | None, settings: Mapping) -> Iterator[Item]:
    find = matcher(fit, data, settings)
    for at, one, specification in single_fits(fit):
        recipe, parts = _recipe_of(specification["weights"]), []
        for own in specification["variables"]:
            array = find(one, at, own)
            used = (one[own["prefix"] + "fitted"] == 1).transpose(*array.dims).values
            parts.append(array.data.reshape(-1)[np.flatnonzero(used)])
        points, matrix = xr.DataArray(np.concatenate(parts), dims="point"), _matrix_of(recipe, of)
        if points.size:
            spectrum = Spectrum(_modes(points, "point", {}, matrix), matrix, recipe)
            yield Item({**scalar_place(fit), **at}, spectrum)


def eigenvalues(
    obj: Labelled, data: Any, dim: Any, weights: Any, of: str | None, given: Mapping[str, Any]
) -> Any:
    options, settings = split_options(given, settings=True)
    if isinstance(obj, xr.Dataset) and stored.is_fit(obj):
        if dim is not None or weights is not None:
            raise DataError("A fit knows its points and its weights. Leave out dim= and weights=.")
        return draw(list(_fit_spectra(obj, data, of, settings)), _spectrum, Kind(), options)
    if data is not None:
        raise DataError("Only a fit takes data. Name the dimension of the points with dim=.")
    if weights is not None and type(weights) not in _CUTS.values():
        raise DataError(f"weights={weights!r} has no cut. Give xf.weights.{', '.join(_CUTS)}.")
    items = list(_data_spectra(obj, dim, weights, _matrix_of(weights, of), settings))
    return draw(items, _spectrum, Kind(), options)
