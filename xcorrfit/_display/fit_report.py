"""What a fit, or a batch of fits, has to say to a person."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._display.document import Report, Table
from xcorrfit._display.slices import (
    POOR_P_VALUE,
    batch_dims,
    batch_size,
    chi2_text,
    label_text,
    p_text,
    parameter_names,
    place_of,
    place_text,
    positions_of,
    scalar_place,
    specification_of,
)
from xcorrfit._errors import DataError
from xcorrfit._fitting import stored
from xcorrfit._observable.notation import with_error
from xcorrfit._observable.printing import texts
from xcorrfit._statistics.labels import spread

_NOTABLE_INFLATION = 1.02
_MOST_WARNINGS = 10
_MOST_RANGES = 3
_GAP = "..."

Facts = dict[str, str]
Specification = Mapping[str, Any]


def _number(fit: xr.Dataset, name: str) -> float:
    return float(fit[name]) if name in fit else np.nan


def _prior_text(prior: Sequence[float] | None) -> str:
    return "given as an array or observable" if prior is None else with_error(prior[0], prior[1])


def _setup(specification: Specification) -> Facts:
    variables = specification["variables"]
    facts = {
        "model" if len(variables) == 1 else f"model of {own['name']}": own["model"]
        for own in variables
    }
    facts |= {key: specification[key] for key in ("weights", "penalty", "t0", "resample")}
    facts |= {
        key: specification[key]
        for key, default in (("hessian", "exact"), ("estimator", "f"))
        if specification[key] != default
    }
    facts["settings"] = ", ".join(
        f"{name}={label_text(value)}" for name, value in specification["settings"].items()
    )
    return {name: text for name, text in facts.items() if text}


def _ranges(fit: xr.Dataset, own: Specification) -> str:
    """The fitted labels along each dimension of a variable where not all are fitted."""
    fitted, found = fit[own["prefix"] + "fitted"] == 1, []
    for dim in (dim for dim in own["over"] if dim in fitted.dims):
        used = fitted.any([other for other in fitted.dims if other != dim]).values
        if used.all() or not used.any():
            continue
        labels = fit[dim].values
        edges = np.flatnonzero(np.diff(np.r_[False, used, False])).reshape(-1, 2)
        ends = [dict.fromkeys(map(label_text, labels[[start, stop - 1]])) for start, stop in edges]
        if len(ends) <= _MOST_RANGES:
            found.append(f"{dim} = " + " and ".join(" to ".join(pair) for pair in ends))
    return ", ".join(found)


def _points(fit: xr.Dataset, specification: Specification) -> str:
    used, cut = _number(fit, "n_points"), _number(fit, "n_cut")
    ranges = {own["name"]: _ranges(fit, own) for own in specification["variables"]}
    parts = {f"{name}: {text}" for name, text in ranges.items() if text}
    where = "; ".join(sorted(parts) if len({*ranges.values()}) > 1 else {*ranges.values()})
    if not used > 0:
        return where
    count = f"{used:.0f} of {used + cut:.0f}" if cut else f"{used:.0f}"
    return f"{count} ({where})" if where else count


def _by_parameter(fit: xr.Dataset, name: str) -> dict[str, float]:
    values = np.atleast_1d(fit[name].values)
    return dict(zip(parameter_names(fit), values.tolist(), strict=True))


def _free(fit: xr.Dataset, error: str = "error") -> Facts:
    """Each parameter that this fit has, with the error of that name."""
    if error not in fit:
        return {}
    errors = _by_parameter(fit, error)
    values = _by_parameter(fit, "value").items()
    return {name: with_error(value, errors[name]) for name, value in values if not np.isnan(value)}


def _fixed(fit: xr.Dataset) -> Facts:
    free = _free(fit)
    return {
        name: str(texts(variable.data).item()).removesuffix("(0)")
        for name, variable in stored.entries(fit).items()
        if name not in free and not np.isnan(variable.data.value)
    }


def _intervals(fit: xr.Dataset) -> Facts:
    if "resampled_interval" not in fit or fit.sizes.get("bound") != 2:
        return {}
    lower, upper = (_by_parameter(fit.isel(bound=i), "resampled_interval") for i in (0, 1))
    values = _by_parameter(fit, "value")
    return {
        name: f"{lower[name] - value:+#.2g} {upper[name] - value:+#.2g}"
        for name, value in values.items()
        if np.isfinite(lower[name] + value)
    }


def _parameters(fit: xr.Dataset, specification: Specification) -> Table:
    free, fixed, priors = _free(fit), _fixed(fit), specification["priors"]
    # A prior on a name holds for all entries of that name.
    keys = {
        name: name if name in priors else specification["entries"].get(name, [name])[0]
        for name in free
    }
    own = {name: priors[key] for name, key in keys.items() if key in priors}
    own |= {key: prior for key, prior in priors.items() if key not in keys.values()}
    columns = {
        "value": free | {name: f"{text} (fixed)" for name, text in fixed.items()},
        "prior": {name: _prior_text(prior) for name, prior in own.items()},
        "resampled": _free(fit, "resampled_error"),
        "68% interval": _intervals(fit),
    }
    columns = {title: column for title, column in columns.items() if column}
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return Table(rows, ["parameter", *columns])


def _figures(fit: xr.Dataset) -> Facts:
    """The figures of quality that every fit shows."""
    if np.isnan(chi2 := _number(fit, "chi2")):
        return {}
    expected, error = _number(fit, "chi2_expected"), _number(fit, "chi2_expected_error")
    p_value, inflation = _number(fit, "p_value"), _number(fit, "error_inflation")
    facts = {
        "χ²": chi2_text(chi2),
        "expected χ²": with_error(expected, error) if error > 0 else f"{expected:.4g}",
        "dof": f"{_number(fit, 'dof'):.0f}",
        "p-value": "none" if np.isnan(p_value) else p_text(p_value),
    }
    if inflation > _NOTABLE_INFLATION:
        facts["error inflation"] = f"{inflation:.2f}"
    return facts


def _quality(fit: xr.Dataset, specification: Specification) -> Facts:
    facts = _figures(fit)
    if not facts:
        return {}
    parts = {"priors": "chi2_prior"}
    if specification["weights"] == "correlated":  # no other χ² contains the penalty
        parts["systematic shifts"] = "systematic_penalty"
    for what, name in parts.items():
        if _number(fit, name) > 0:
            facts["χ²"] += f", of which {chi2_text(_number(fit, name))} from {what}"
    if "error inflation" in facts:
        facts["error inflation"] += " (noise in the weights makes the true errors this much larger)"
    for name, meaning in (
        ("asymptotic", "if the weights had no noise"),
        ("naive", "from the χ² distribution with this dof; not valid here"),
    ):
        other = _number(fit, f"p_value_{name}")
        if not np.isnan(other) and p_text(other) != facts["p-value"]:
            facts[f"{name} p-value"] = f"{p_text(other)} ({meaning})"
    if _number(fit, "modes_kept") < _number(fit, "n_points"):
        facts["modes kept"] = f"{_number(fit, 'modes_kept'):.0f}"
    for name, style in (("modes_raised", ".0f"), ("shrinkage", ".3g"), ("log_evidence", ".2f")):
        if not np.isnan(value := _number(fit, name)):
            facts[name.replace("_", " ")] = format(value, style)
    return facts


def _remarks(fit: xr.Dataset) -> dict[str, list[int]]:
    """Each warning, with the flat numbers of the fits that it is about."""
    sizes = {dim: fit.sizes[dim] for dim in batch_dims(fit)}
    columns = (
        spread(fit.variables[name], sizes).reshape(-1).tolist()
        for name in ("warnings", "converged", "p_value")
    )
    found: dict[str, list[int]] = {}
    for number, (text, converged, p_value) in enumerate(zip(*columns, strict=True)):
        lines = text.splitlines() if isinstance(text, str) else []
        if not converged:
            lines = [" ".join(["The fit failed.", *lines])]
        if p_value < POOR_P_VALUE:
            lines.append(
                f"The p-value is below {POOR_P_VALUE}: the model does not describe these points, "
                "or their errors are too small."
            )
        for line in lines:
            found.setdefault(line, []).append(number)
    return found


def _batch_warnings(fit: xr.Dataset, remarks: Mapping[str, list[int]]) -> Iterator[str]:
    for mark, (text, fits) in enumerate(list(remarks.items())[:_MOST_WARNINGS], 1):
        first = place_text(place_of(fit, batch_dims(fit), fits[0]))
        others = f"{len(fits)} of {batch_size(fit)} fits, such as " if len(fits) > 1 else ""
        yield f"[{mark}] For {others}{first}: {text}"
    if len(remarks) > _MOST_WARNINGS:
        yield f"There are {len(remarks) - _MOST_WARNINGS} more in the variable 'warnings'."


def _batch_row(fit: xr.Dataset, common: Facts) -> list[Facts]:
    """The cells of one fit, in groups of columns."""
    if (specification := specification_of(fit)) is None:
        return [{}] * 5
    setup = {k: text for k, text in _setup_with_priors(specification).items() if k not in common}
    return [
        setup | {"points": _points(fit, specification)},
        _free(fit),
        {f"{name} (fixed)": text for name, text in _fixed(fit).items()},
        {f"{name} (resampled)": text for name, text in _free(fit, "resampled_error").items()},
        _figures(fit),
    ]


def _setup_with_priors(specification: Specification) -> Facts:
    priors = specification["priors"].items()
    return _setup(specification) | {f"prior of {key}": _prior_text(own) for key, own in priors}


def _batch_tables(fit: xr.Dataset, remarks: Mapping[str, list[int]], most: int) -> list[Table]:
    first, *others = map(_setup_with_priors, stored.specifications(fit))
    common = {k: text for k, text in first.items() if all(own.get(k) == text for own in others)}
    count, head = batch_size(fit), (most + 1) // 2
    shown = range(count) if count <= most else [*range(head), *range(count - most + head, count)]
    marks = [set(fits) for fits in remarks.values()][:_MOST_WARNINGS]
    cells = []
    for number in shown:
        at = place_of(fit, batch_dims(fit), number)
        own = "".join(f"[{mark}]" for mark, fits in enumerate(marks, 1) if number in fits)
        labels = {str(dim): label.text for dim, label in at.items()}
        cells.append([labels, *_batch_row(fit.isel(positions_of(at)), common), {"warnings": own}])
    columns = [
        (group, name)
        for group in range(len(cells[0]))
        for name in dict.fromkeys(k for row in cells for k, text in row[group].items() if text)
    ]
    rows = [[row[group].get(name, "") for group, name in columns] for row in cells]
    if count > most:
        rows.insert(head, [_GAP] * len(columns))
    return [Table(list(common.items())), Table(rows, [name for _, name in columns])]


def title_of(fit: xr.Dataset) -> str:
    names = [own["name"] for found in stored.specifications(fit) for own in found["variables"]]
    subject = ", ".join(dict.fromkeys(name for name in names if name is not None))
    count = batch_size(fit)
    title = ("Fit" if count == 1 else f"{count} fits") + (f" of {subject}" if subject else "")
    return f"{title} at {at}" if (at := place_text(scalar_place(fit))) else title


def report(fit: Any, max_rows: int | None = 30) -> Report:
    """The report of a fit; a batch of more than `max_rows` shows its first and last fits."""
    fit = stored.checked_fit(fit, "report")
    if max_rows is not None and (not isinstance(max_rows, int | np.integer) or max_rows < 1):
        raise DataError(f"max_rows={max_rows!r} is not valid. Give a positive integer, or None.")
    if not batch_size(fit):
        raise DataError("This selection holds no fits.")
    remarks = _remarks(fit)
    if batch_dims(fit):
        tables = _batch_tables(fit, remarks, max_rows or batch_size(fit))
        return Report(title_of(fit), tables, list(_batch_warnings(fit, remarks)))
    specification = stored.specifications(fit)[0]
    setup = _setup(specification) | {"points": _points(fit, specification)}
    tables = [
        Table([(name, text) for name, text in setup.items() if text]),
        _parameters(fit, specification),
        Table(list(_quality(fit, specification).items())),
    ]
    return Report(title_of(fit), tables, list(remarks))
