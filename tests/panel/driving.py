"""The panel's state without widgets, and comparisons of fits."""

import dataclasses
import warnings

import xarray as xr

import xcorrfit as xf
from xcorrfit._display.panel import session_of

MODEL, WHERE = "A*exp(-E*t)", "10 <= t <= 24"


def opened(data, model=MODEL, bin_size=1, **keywords):
    keywords = {"model": model, "where": WHERE, "weights": "uncorrelated"} | keywords
    session = session_of(data, keywords, bin_size)
    session.run()
    return session


def edit(session, cells=None, **entries):
    setup = dataclasses.replace(session.setup, **entries)
    for (name, column), text in (cells or {}).items():
        setup = setup.with_cells(column, {name: text})
    session.change(setup)
    session.run()
    return session


def executed(code, **names):
    assert "\n" not in code
    names["xf"] = xf
    with warnings.catch_warnings(action="ignore", category=xf.XcorrfitWarning):
        exec(code, names)
    return names["fit"]


def assert_same_fit(found, wanted, rtol=0.0):
    names = ["value", "error", "chi2", "p_value", "dof", *{"resampled"} & {*wanted}]
    xr.testing.assert_allclose(found[names], wanted[names], rtol=rtol, atol=0)


def assert_fits_as(session, wanted, **names):
    """Both the result and the code."""
    assert session.messages.error == ""
    assert_same_fit(session.fit, wanted)
    assert_same_fit(executed(session.call.code(), **names), wanted)
