"""What to use instead of an operation that cannot propagate errors."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

PLAIN = "Use .mc.value for the plain values and .mc.error() for their errors"
RESAMPLE = "apply it to resamples (.mc.bootstrap or .mc.jackknife of the samples, or .mc.draw)"

_STEPS = (
    "A step function would leave an error of zero. Apply it to .mc.value; to print fewer digits, "
    "write f'{x:1}'."
)

#: NumPy function -> what to use instead.
ADVICE: dict[Any, str] = {
    **dict.fromkeys((np.round, np.around, np.rint, np.floor, np.ceil, np.trunc, np.fix), _STEPS),
    **dict.fromkeys((np.floor_divide, np.divmod, np.modf, np.frexp, np.spacing), _STEPS),
    **dict.fromkeys(
        (np.linalg.eig, np.linalg.eigvals),
        "Use np.linalg.eigh for a Hermitian matrix, or .mc.gevp for a generalised problem.",
    ),
    **dict.fromkeys(
        (np.cov, np.corrcoef), "For the covariance of the errors, use .mc.cov or .mc.corr."
    ),
    **dict.fromkeys((np.unique, np.histogram, np.bincount), "Apply it to .mc.value."),
    np.polyfit: "Use .mc.fit, as in .mc.fit('a + b*x').",
}

#: The methods of xarray that go round NumPy's protocols -> what to use instead.
_BYPASSES: dict[str, str] = {
    **dict.fromkeys(("interp", "interp_like"), "Use .mc.interp."),
    "interpolate_na": "Use x.mc.interp(t=x.t), with your own dimension for t.",
    **{
        name: f"For each series x along t, use x.dropna('t').reindex(t=x.t, method={name!r})."
        for name in ("ffill", "bfill")
    },
    "rolling_exp": "Write the weights as a matrix and use xr.dot, or use .rolling.",
    "rolling": "Use .rolling(...).construct('window') and reduce over 'window', or switch off "
    "the accelerators with xr.set_options(use_bottleneck=False, use_numbagg=False).",
    **dict.fromkeys(("first", "last"), "Pass skipna=False, after .dropna if need be."),
    **dict.fromkeys(("polyfit", "curvefit"), "Use .mc.fit, as in .mc.fit('a + b*x')."),
    **dict.fromkeys(
        ("to_netcdf", "to_zarr", "save_mfdataset"),
        "Use .mc.to_netcdf(path), or write the plain Dataset that .mc.pack() gives.",
    ),
    **dict.fromkeys(
        ("to_dataframe", "to_series", "to_pandas", "to_dict"),
        "Convert .mc.summary(), which holds the values and errors, or .mc.value.",
    ),
    **dict.fromkeys(
        ("sortby", "groupby", "groupby_bins", "rank", "set_index", "swap_dims"),
        "Labels and ranks must be plain numbers: take them from .mc.value.",
    ),
    "quantile": f"Leave out the weights, or {RESAMPLE}.",
    "chunk": "Observables stay in memory. Chunk the samples instead, before .mc.mean().",
    "plot": "Use .mc.plot(), which draws error bars, or plot .mc.value.",
}
# Here the module tells the operation, since its methods are called `mean`, `line` and so on.
_MODULES = ("rolling_exp", "rolling", "plot")


def _bypass() -> str | None:
    """The outermost of `_BYPASSES` that the user's latest call to xarray has entered."""
    frame, found = inspect.currentframe(), None
    while frame is not None:
        package, *modules = str(frame.f_globals.get("__name__")).split(".")
        if package == "xarray":
            names = [*(name for name in _MODULES if name in modules), frame.f_code.co_name]
            found = next((name for name in names if name in _BYPASSES), found)
        elif found:
            break
        frame = frame.f_back
    return found


def bypassed(name: str) -> TypeError:
    return TypeError(f"xarray's {name} cannot propagate errors. {_BYPASSES[name]}")


def unsupported(function: Any, detail: str = "", advice: str = "") -> TypeError:
    """The error for a NumPy function without a rule, or for a use of it that has none."""
    advice = advice or ADVICE.get(function, "")
    if not advice and (name := _bypass()):
        return bypassed(name)
    advice = advice or f"Write it with other operations, or {RESAMPLE}. {PLAIN}."
    return TypeError(f"{function.__name__}{detail} cannot propagate errors. {advice}")


def no_conversion() -> TypeError:
    """The error for whatever asks for plain numbers."""
    if name := _bypass():
        return bypassed(name)
    return TypeError(
        f"Converting observables to plain numbers would drop their errors. {PLAIN}. To keep the "
        "errors, save with .mc.to_netcdf(path), call NumPy (not math or scipy.linalg) on .data or "
        "through xr.apply_ufunc, join observables with xr.concat or np.stack, and assign them only "
        "into other observables (xr.zeros_like)."
    )
