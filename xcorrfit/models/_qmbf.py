"""QMBF's 86 model classes by name and code, and models laid out as in its data files."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from xcorrfit._errors import ModelError, listing, suggestion
from xcorrfit.models._model import Component, Known, Model, Points, Sizes, component_sizes
from xcorrfit.models._spectrum import Tower, call_text, checked_count
from xcorrfit.models._three_point import three_point
from xcorrfit.models._two_point import two_point

FUNCTION_DIM = "function"
RETIRED_CODES = frozenset({8, 10, 18, 20, 38, 40, 42, 44, 47, 49, 52, 54, 57, 59, 62, 64})

# The star stands for the variant. Codes come in the order of the product of variants and endings.
_VARIANTS = ("", "_Asqr", "_expE", "_Asqr_expE")
_ENDINGS = ("", "_BC", "_const", "_BC_const")
_SCALARS_AND_VECTORS = {
    "multi_exp*": "1 45 400 412  7 46 401 413  37 48 402 414  101 102 424 425",
    "multi_alt_exp*": "4 50 403 415  9 51 404 416  39 53 405 417  103 104 426 427",
    "multi_exp*_vec": "2 55 406 418  17 56 407 419  41 58 408 420  105 106 428 429",
    "multi_alt_exp*_vec": "5 60 409 421  19 61 410 422  43 63 411 423  107 108 430 431",
}
# These have only the plain variant and `_expE`.
_OTHERS = {
    "multi_exp*_mat": (3, 27),
    "multi_exp*_mat_II": (500, 501),
    "multi_exp*_nonsym_mat": (303, 304),
    "multi_exp*_mat_upper": (603, 627),
    "multi_exp*_mat_II_upper": (600, 601),
    "multi_alt_exp*_mat": (6, 30),
    "multi_alt_exp*_nonsym_mat": (305, 306),
    "threept_multi_exp*": (70, 180),
    "threept_multi_exp*_vec": (170, 182),
    "threept_multi_alt_exp*": (75, 181),
    "threept_multi_alt_exp*_vec": (175, 183),
}


@dataclass(frozen=True)
class QmbfClass:
    """One of QMBF's model classes. The words of its name say what it is."""

    name: str
    code: int

    def has(self, word: str) -> bool:
        return word in self.name.split("_")

    @property
    def dialog(self) -> str:
        """The prefix of its size keys in a fit file."""
        words = ("threept", "multi", "alt", "exp", "vec", "mat", "upper")
        return "".join(filter(self.has, words)) + "dialog"

    @property
    def count_keys(self) -> tuple[str, ...]:
        """The keys for the numbers of states."""
        kinds = ("nexp", "mexp") if self.has("alt") else ("nexp",)
        sides = ("initial", "final") if self.has("threept") else ("",)
        return tuple(kind + side for kind in kinds for side in sides)

    @property
    def dimension_keys(self) -> tuple[str, ...]:
        """The keys for the numbers of components."""
        if self.has("mat"):
            return ("dim",) if self.has("upper") else ("dim1", "dim2")
        return ("nvec",) if self.has("vec") else ()


def _all_classes() -> Iterator[QmbfClass]:
    for pattern, codes in _SCALARS_AND_VECTORS.items():
        kinds = itertools.product(_VARIANTS, _ENDINGS)
        for (variant, ending), code in zip(kinds, codes.split(), strict=True):
            yield QmbfClass(f"{pattern.replace('*', variant)}{ending}_model", int(code))
    for pattern, pair in _OTHERS.items():
        for variant, number in zip(("", "_expE"), pair, strict=True):
            yield QmbfClass(f"{pattern.replace('*', variant)}_model", number)


CLASSES = tuple(_all_classes())


def find_class(key: str | int) -> QmbfClass:
    """The class with this name or code."""
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise ModelError(f"A QMBF model is found by its class name or its code, not by {key!r}.")
    for found in CLASSES:
        if key in (found.code, found.name, found.name.removesuffix("_model")):
            return found
    if key in RETIRED_CODES:
        raise ModelError(
            f"Model code {key} (exponentiated amplitudes) is retired, and QMBF 5.67 cannot fit it "
            "either. Choose a model with squared amplitudes instead."
        )
    if isinstance(key, str):
        names = [found.name for found in CLASSES]
        raise ModelError(f"QMBF has no model class {key!r}. {suggestion(key, names)}")
    raise ModelError(f"QMBF has no predefined model with the code {key}.")


def from_qmbf(
    model: str | int,
    *,
    period: float | str | None = None,
    vector: str | None = None,
    matrix: tuple[str, str] | None = None,
    **sizes: int,
) -> Model:
    """One of QMBF's 86 predefined models.

    Its components lie along the dimension ``function`` in the order of QMBF's data files, as
    `xcorrfit.open_dataset` reads them, unless `vector` or `matrix` names other dimensions.

    Parameters
    ----------
    model : str or int
        The name of QMBF's class, or its code (``currentmodel`` in a fit file).
    period : float or str, optional
        The time extent that the ``_BC`` models need, or the name of a coordinate that holds it.
    vector : str, optional
    matrix : (str, str), optional
        The dimensions of the data that hold the components, and so give their number.
    **sizes : int
        The sizes under the names they have in fit files. The numbers of states are ``nexp`` and
        ``mexp``, or ``nexpinitial``, ``nexpfinal``, ``mexpinitial`` and ``mexpfinal``, and
        default to 1. The numbers of components are ``nvec``, ``dim1`` and ``dim2``, or ``dim``,
        and default to 2.

    Returns
    -------
    Model

    Examples
    --------
    >>> from_qmbf("multi_alt_exp_Asqr_BC_model", nexp=3, mexp=2, period=64)
    two_point(3, oscillating=2, period=64, squared=True)
    >>> from_qmbf(603, nexp=2, matrix=("sink", "source"))
    two_point(2, matrix=('sink', 'source'), triangular=True)
    """
    found = find_class(model)
    _check_options(found, period=period, vector=vector, matrix=matrix)
    labelled = vector is not None or matrix is not None
    keys = found.count_keys + (() if labelled else found.dimension_keys)
    for key in sizes:
        if key in found.dimension_keys and labelled:
            raise ModelError(f"The data's dimensions give the components; leave out {key}.")
        if key not in keys:
            raise ModelError(f"{found.name} has no size {key!r}. Its sizes are {listing(keys)}.")
    checked = {key: checked_size(found, key, sizes.get(key)) for key in keys}
    if labelled or not found.dimension_keys:
        return _build(found, checked, period, vector, matrix)
    shape = tuple(checked[key] for key in found.dimension_keys) * (2 if found.has("upper") else 1)
    dims = ("_row", "_column")
    inner = _build(found, checked, period, *((None, dims) if found.has("mat") else (dims[0], None)))
    functions = math.comb(shape[0] + 1, 2) if found.has("upper") else math.prod(shape)
    call = call_text("from_qmbf", [found.name], period=period, **checked)
    return Flattened(inner, shape, functions, call)


def checked_size(found: QmbfClass, key: str, value: object) -> int:
    """The size that QMBF uses for `key`, given its `value` or None."""
    if value is None:
        return 2 if key in found.dimension_keys else 1
    size = checked_count(value, key, 0 if key in ("mexpinitial", "mexpfinal") else 1)
    return max(size, 2) if key == "dim1" and found.has("nonsym") else size


def _check_options(found: QmbfClass, **options: object) -> None:
    for (option, value), word in zip(options.items(), ("BC", "vec", "mat"), strict=True):
        if value is not None and not found.has(word):
            raise ModelError(f"{option} applies only to models with _{word}, not to {found.name}.")
    if found.has("BC") and options["period"] is None:
        raise ModelError(f"{found.name} needs the time extent, QMBF's constant T, as period=.")


def _build(
    found: QmbfClass, sizes: Mapping[str, int], period: Any, vector: Any, matrix: Any
) -> Model:
    if found.has("threept"):
        return three_point(
            sizes["nexpinitial"],
            sizes["nexpfinal"],
            oscillating=(sizes["mexpinitial"], sizes["mexpfinal"]) if found.has("alt") else None,
            log_energies=found.has("expE"),
            vector=vector,
        )
    form: Any = "nonsymmetric" if found.has("nonsym") else "symmetric"
    return two_point(
        sizes["nexp"],
        oscillating=sizes.get("mexp", 0),
        period=period,
        squared=found.has("Asqr"),
        log_energies=found.has("expE"),
        constant=found.has("const"),
        vector=vector,
        matrix=matrix,
        form="type_II" if found.has("II") else form,
        triangular=found.has("upper"),
    )


def function_dims(count: int) -> tuple[str, ...]:
    """The component dimensions of QMBF data with `count` functions."""
    return (FUNCTION_DIM,) if count > 1 else ()


def _along_function(formulas: list[str], sizes: Sizes) -> list[Component]:
    dims = function_dims(len(formulas))
    if not dims:
        return [((), formulas[0])]
    (count,) = component_sizes(dims, sizes)
    if count != len(formulas):
        raise ModelError(
            f"The model has {len(formulas)} functions, but the data have {count} along "
            f"{FUNCTION_DIM!r}."
        )
    return [((k,), text) for k, text in enumerate(formulas)]


@dataclass(frozen=True, repr=False)
class Flattened(Model):
    """A vector or matrix `model` of a given `shape`, with its components row by row."""

    model: Model
    shape: tuple[int, ...]
    functions: int
    call: str

    def __repr__(self) -> str:
        return self.call

    @property
    def _inner_sizes(self) -> dict[str, int]:
        return dict(zip(self.model.dims, self.shape, strict=True))

    @property
    def dims(self) -> tuple[str, ...]:
        return function_dims(self.functions)

    def _example_sizes(self) -> dict[str, int]:
        return dict.fromkeys(self.dims, self.functions)

    def _inputs(self) -> tuple[str, ...]:
        return self.model._inputs()

    def _towers(self) -> tuple[Tower, ...]:
        return self.model._towers()

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        return self.model._parameters(self._inner_sizes)

    def _components(self, sizes: Sizes) -> list[Component]:
        formulas = [text for _, text in self.model._components(self._inner_sizes)]
        return _along_function(formulas, sizes)

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        return self.model._guess(self._inner_sizes, points, known)


@dataclass(frozen=True, repr=False)
class UserDefined(Model):
    """The `formulas` of a fit file's user-defined model, one for each function."""

    formulas: tuple[str, ...]
    parameter_names: tuple[str, ...]
    variables: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<user-defined QMBF model {listing(self.formulas)}>"

    @property
    def dims(self) -> tuple[str, ...]:
        return function_dims(len(self.formulas))

    def _example_sizes(self) -> dict[str, int]:
        return dict.fromkeys(self.dims, len(self.formulas))

    def _inputs(self) -> tuple[str, ...]:
        return self.variables

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        return self.parameter_names

    def _components(self, sizes: Sizes) -> list[Component]:
        return _along_function(list(self.formulas), sizes)

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        # A fit file always brings its own start values.
        return {name: (known or {}).get(name, 1.0) for name in self.parameter_names}
