"""Saved set-ups, and the fit files of QMBF."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from panel.driving import assert_fits_as, assert_same_fit, edit, executed, opened

import xcorrfit as xf
from xcorrfit._display.panel import session_of_file

VERSION_1 = Path(__file__).with_name("setup_version_1.json")
FITS = [
    "bootstrap_ensemble_file",
    "constant_jackknife_extra_term",
    "matrix_svd_value",
    "multi_exp_priors",
    "multifit_bootstrap_norm",
    "nonsym_matrix_diagonal",
    "oscillating_svd_fixed",
    "periodic_binned",
    "threept_rescale",
    "user_two_functions",
    "vector_svd_ratio",
]


def fit_of_file(path):
    setup = xf.open_mbf(path)
    with warnings.catch_warnings(action="ignore", category=xf.XcorrfitWarning):
        return setup.data.mc.fit(**setup.keywords)


def write_mbf(path, data, **more):
    data.mc.to_file(path.with_suffix(".dat"), "qmbf")
    keys = {"nfunctions": 1, "nvariables": 1, "nparameters": 2, "nconstants": 0, "currentmodel": 1}
    keys |= {"datafile": f"{path.stem}.dat", "fitmin_0": 12, "fitmax_0": 16, "binsize": 10}
    keys |= {"startval_0": 0.5, "startval_1": 1, "tolerance": 1e-12} | more
    path.write_text("".join(f"{key}\n{value}\n" for key, value in keys.items()))
    return path


def test_version_1_opens(data):
    session = opened(data)
    session.load(VERSION_1)
    session.resample(lambda *_: None)
    wanted = data.mc.bin(4).mc.fit(
        xf.models.two_point(2),
        {"E": 0.41},
        where="3 <= t <= 20",
        weights=xf.weights.SVDFloor(1e-2),
        priors={"B_1": (0.3, 0.5), "log(dE_1)": (-0.7, 0.5)},
        fixed={"A": 1},
        bounds={"E": (0, None)},
        penalty="((E - 0.4)/0.1)**2",
        S=1.5,
        hessian="gauss-newton",
        resample=xf.resampling.Parametric(20, rng=7),
    )
    assert_fits_as(session, wanted, data=data)
    assert session.setup.plot == "chi2 distribution"


def test_entries_come_back_as_typed_even_if_bad(data, tmp_path):
    session, other = edit(opened(data), {("E", "priors"): "½ ± <b>"}, where="t >"), opened(data)
    for _ in range(2):
        session.save(tmp_path / "setup.json")
    other.load(tmp_path / "setup.json")
    assert other.setup == session.setup
    assert other.fit is None


def test_an_object_is_not_replaced_by_something_else_on_loading(data, tmp_path):
    session, other = opened(data, where=data.t > 9), opened(data)
    session.save(tmp_path / "setup.json")
    other.load(tmp_path / "setup.json")
    assert other.messages.error.startswith("Range: <given> stands for a Python object")
    with pytest.raises(xf.DataError, match="names no data"):
        session_of_file(tmp_path / "setup.json")


@pytest.mark.parametrize("name", ["pion.mbf", "pion.dat", "other.json"])
def test_saving_replaces_no_other_kind_of_file(data, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(xf.FileFormatError, match="was not written"):
        opened(data).save(tmp_path / name)
    assert (tmp_path / name).read_text() == "{}"


def test_a_failed_write_leaves_the_old_file(data, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    path = Path(shutil.copy(VERSION_1, tmp_path))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        opened(data).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade xcorrfit"),
        ({"version": None}, "'version' is not valid"),
        ({"format": "other"}, "not a set-up"),
        ({"bin_size": 4}, "'bin_size' is not valid"),
        ({"parameters": {"E": {"prior": "1(1)"}}}, "'parameters' is not valid"),
        ({"weigths": ""}, "Did you mean 'weights'"),
        (None, "is damaged"),
    ],
)
def test_a_bad_file_changes_nothing(data, tmp_path, change, message):
    text = VERSION_1.read_text("utf-8")
    text = json.dumps(json.loads(text) | change) if change else text[:50]
    (tmp_path / "bad.json").write_text(text)
    session = opened(data)
    before = session.setup
    with pytest.raises(xf.FileFormatError, match=message):
        session.load(tmp_path / "bad.json")
    assert session.setup is before
    assert session.fit is not None


@pytest.mark.parametrize("name", FITS)
def test_a_fit_file_gives_its_fit_as_text(reference, name):
    path = reference / "qmbf" / "fits" / f"{name}.mbf"
    session, wanted = session_of_file(path), fit_of_file(path)
    session.run()
    assert "<given>" not in repr(session.setup)
    found = session.fit.sel(param=wanted.param)
    assert (abs(found.value - wanted.value) < 1e-4 * wanted.error).all()
    for variable in ("error", "error_hessian", "chi2"):
        np.testing.assert_allclose(found[variable], wanted[variable], rtol=1e-5)
    assert_same_fit(executed(session.call.code()), session.fit)


@pytest.mark.parametrize("size", [1, 7])
def test_other_bins_of_a_fit_file_are_those_of_qmbf(data, tmp_path, size):
    keys = {"restrictdatarange": 1, "datarangemin": 11, "datarangemax": 900}
    session = session_of_file(write_mbf(tmp_path / "a.mbf", data, **keys))
    edit(session, bin_size=str(size))
    wanted = fit_of_file(write_mbf(tmp_path / "b.mbf", data, binsize=size, **keys))
    assert_same_fit(session.fit, wanted)
    assert_same_fit(executed(session.call.code()), wanted, rtol=1e-7)


@pytest.mark.parametrize("name", ["periodic_binned", "threept_rescale", "user_two_functions"])
def test_the_code_bins_every_layout_of_data(reference, name):
    session = edit(session_of_file(reference / "qmbf" / "fits" / f"{name}.mbf"), bin_size="2")
    found = executed(session.call.code())
    for variable in ("value", "error", "chi2"):
        np.testing.assert_allclose(found[variable], session.fit[variable], rtol=1e-6)


def test_the_ensemble_file_gives_the_bootstrap(reference):
    path = reference / "qmbf" / "fits" / "bootstrap_ensemble_file.mbf"
    session, setup = session_of_file(path), xf.open_mbf(path)
    session.choose(random_priors=False)
    session.resample(lambda *_: None)
    scheme = xf.resampling.Bootstrap(indices=setup.bootstrap().indices, random_priors=False)
    with warnings.catch_warnings(action="ignore", category=xf.XcorrfitWarning):
        assert_fits_as(session, setup.data.mc.fit(**setup.keywords, resample=scheme))


def test_a_set_up_finds_its_fit_file_after_the_folder_has_moved(data, tmp_path):
    (folder := tmp_path / "a").mkdir()
    session = edit(session_of_file(write_mbf(folder / "pion.mbf", data)), where="t > 20")
    session.save(folder / "setup.json")
    moved = session_of_file(folder.rename(tmp_path / "b") / "setup.json")
    moved.run()
    assert_same_fit(moved.fit, session.fit)


def test_a_set_up_without_a_fit_file_returns_to_the_users_data(data, tmp_path):
    session = opened(data)
    first = session.fit
    session.save(tmp_path / "setup.json")
    session.load(write_mbf(tmp_path / "other.mbf", 2 * data))
    session.load(tmp_path / "setup.json")
    session.run()
    assert_fits_as(session, first, data=data)
