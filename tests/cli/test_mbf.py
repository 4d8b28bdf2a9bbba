import json
from pathlib import Path

import numpy as np
import pytest

import xcorrfit as xf
from xcorrfit._io.qmbf.ensembles import RandomStream

CASES = [
    *("user_two_functions", "multi_exp_priors", "periodic_binned", "oscillating_svd_fixed"),
    *("vector_svd_ratio", "matrix_svd_value", "nonsym_matrix_diagonal", "threept_rescale"),
    *("constant_jackknife_extra_term", "bootstrap_ensemble_file", "multifit_bootstrap_norm"),
]
LINE = {
    "nfunctions": 1,
    "nvariables": 1,
    "nparameters": 2,
    "nconstants": 0,
    "datafile": "y.dat",
    "function_0": "a+slope*x",
    "variable_0": "x",
    "parameter_0": "a",
    "parameter_1": "slope",
    "startval_0": 1,
    "startval_1": 1,
    "fitmin_0": 0,
    "fitmax_0": 3,
    "tolerance": 1e-12,
}
PRIORS = {"bayesian": 1, "prior_0": 1, "prior_1": 2, "sigma_0": 0.02, "sigma_1": 0.01}
X = np.vander(np.arange(4.0), 2, increasing=True)
Y = X @ [1, 2] + np.random.default_rng(1).normal(0, 0.3, (120, 4))


def write_data(y):
    rows = [
        f"{n + 1} {m + 1} {value!r}"
        for (n, m), value in zip(np.ndindex(y.shape), y.ravel().tolist(), strict=True)
    ]
    head = ["1", "1", "4", str(len(y)), *(f"{m + 1} {m}" for m in range(4))]
    Path("y.dat").write_text("\n".join(head + rows) + "\n")


def write_fit(changes=(), **more):
    entries = LINE | dict(changes) | more
    Path("f.mbf").write_text("".join(f"{key}\n{value}\n" for key, value in entries.items()))


@pytest.fixture(autouse=True)
def line(run):
    write_data(Y)
    write_fit()


def least_squares(y, of=None, centres=None):
    """The straight line through the mean of `y`, weighted by the covariance of `of`."""
    of = y if of is None else of
    weight = np.linalg.inv(np.cov(of.T) / len(of))
    prior = np.zeros(2) if centres is None else np.array([0.02, 0.01]) ** -2
    cov = np.linalg.inv(X.T @ weight @ X + np.diag(prior))
    return cov @ (X.T @ weight @ y.mean(0) + (0 if centres is None else prior * centres)), cov


def samples_of(stem, kind, names):
    return np.column_stack([np.loadtxt(f"{stem}_{kind}_{name}.dat") for name in names])


@pytest.mark.parametrize("case", CASES)
def test_the_reference_fits(run, reference, case):
    folder = reference / "qmbf" / "fits"
    cases = json.loads((folder / "expected.json").read_text())
    assert set(cases) == set(CASES)
    want, stem = cases[case], cases[case]["fit_file"]
    kinds = [kind for kind in ("bootstrap", "multifit") if kind in want]
    got = run.json("mbf", folder / stem, *(f"-{kind[0]}" for kind in kinds))
    names, errors = want["parameters"], np.array(want["sqrt_cov"])

    def close(found, expected):
        np.testing.assert_allclose(found / errors, expected / errors, rtol=0, atol=1e-4)

    results = np.loadtxt(f"{stem}_results.dat", dtype=str)
    cov = np.loadtxt(f"{stem}_covariance.dat", usecols=2).reshape(len(names), -1)
    assert results[:, 0].tolist() == names
    close(results[:, 1].astype(float), want["values"])
    close(np.sqrt(np.diag(cov)), errors)
    (fit,), qmbf = got["fits"], got["qmbf"]
    assert (fit["chi2"], qmbf["q"]) == pytest.approx((want["chi2"], want["Q"]), rel=1e-6)
    assert (qmbf["dof"], qmbf["n_bins"]) == (want["dof"], want["n_samples"])
    assert (fit["modes_kept"], fit["n_points"]) == (want["modes_kept"], want["modes_total"])
    for kind in kinds:
        close(samples_of(stem, kind, names), want[kind]["samples"])
        for ours, theirs in (("average", "average"), ("width", "width68")):
            close([fit["parameters"][n][f"{kind}_{ours}"] for n in names], want[kind][theirs])
    assert len(got["files"]) == 2 + len(kinds) * len(names)


def test_the_layout_of_the_files_and_the_printout(run):
    status, out, err = run("mbf f.mbf")
    assert (status, err) == (0, "")
    values, cov = least_squares(Y)
    results = Path("f.mbf_results.dat").read_text().splitlines()
    assert [row[:9] for row in results] == ["a        ", "slope    "]
    assert [float(row[9:]) for row in results] == pytest.approx(values, rel=1e-9)
    assert max(len(row[9:].replace(".", "").lstrip("0")) for row in results) == 14
    rows = Path("f.mbf_covariance.dat").read_text().splitlines()
    assert [row[:18] for row in rows[1:3]] == ["a        slope    ", "slope    a        "]
    assert [float(row[18:]) for row in rows] == pytest.approx(cov.ravel(), rel=1e-9)
    printed = next(row for row in out.splitlines() if row.startswith("slope")).split()[1:4]
    assert list(map(float, printed)) == pytest.approx([values[1], *[cov[1, 1] ** 0.5] * 2], 1e-4)
    assert "/2 = " in out
    assert "p-value = " in out


def test_bootstrap_and_multifit_with_qmbfs_random_priors(run):
    write_fit(PRIORS, bootprior=1, bssamples=7)
    assert run("mbf -bm f.mbf -o fit.nc").status == 0
    stream = RandomStream()
    draws = stream.indices(7, len(Y))
    centres = [1, 2] + [0.02, 0.01] * stream.gaussians(7, 2)
    want = [least_squares(Y[own], centres=c)[0] for own, c in zip(draws, centres, strict=True)]
    saved = xf.open_dataset("fit.nc")
    for found in (samples_of("f.mbf", "bootstrap", ["a", "slope"]), saved.resampled):
        np.testing.assert_allclose(found, want, rtol=1e-8)
    centres = [1, 2] + [0.02, 0.01] * RandomStream().gaussians(len(Y), 2)
    want = [least_squares(y[None], Y, c)[0] for y, c in zip(Y, centres, strict=True)]
    for found in (samples_of("f.mbf", "multifit", ["a", "slope"]), saved.multifit):
        np.testing.assert_allclose(found, want, atol=1e-8)
    assert saved.qmbf_dof == 4


def test_a_multifit_fits_jackknife_means_as_they_are(run):
    means = (Y.sum(0) - Y) / (len(Y) - 1)
    write_data(means)
    write_fit(covnormalization=2)
    found = run.json("mbf -m f.mbf")["fits"][0]["parameters"]["a"]
    assert found["error"] == pytest.approx(least_squares(Y)[1][0, 0] ** 0.5)
    want = [least_squares(y[None], Y)[0] for y in means]
    np.testing.assert_allclose(samples_of("f.mbf", "multifit", ["a", "slope"]), want, rtol=1e-8)
    assert "covnormalization: the data are jackknife means" in run.error("mbf -b f.mbf")


def test_the_last_error_sees_the_autocorrelation_that_qmbf_ignores(run):
    write_data(np.random.default_rng(2).normal(X @ [1, 2], 0.3, (300, 4)).repeat(9, axis=0))
    found = run.json("mbf f.mbf")["fits"][0]["parameters"]["a"]
    assert found["error_autocorrelated"] / found["error_hessian"] == pytest.approx(3, rel=0.2)


def test_failed_samples_keep_their_lines(run):
    draws = [[*range(1, 121)], [1] * 120, [*range(1, 61)] * 2]
    Path("d.bse").write_text(" ".join(map(str, [3, 120, *np.ravel(draws)])))
    write_fit(bsefile="d.bse")
    status, out, err = run("mbf -b f.mbf")
    assert status == 0
    assert "of which 1 failed" in out
    assert err.startswith("xcorrfit: warning: 1 resampled fits failed")
    assert np.isnan(np.loadtxt("f.mbf_bootstrap_a.dat")).tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["data", "time", "value", "param", "pi", "t", "or", "function"])
def test_parameters_may_have_names_that_we_use(run, name):
    write_fit(PRIORS, function_0=f"{name}+slope*x", parameter_0=name)
    found = run.json("mbf f.mbf")["fits"][0]["parameters"][name]
    assert found["value"] == pytest.approx(least_squares(Y, centres=[1, 2])[0][0])


def test_a_parameter_that_only_its_prior_knows(run):
    write_fit(PRIORS, function_0="a+2*x")
    found = run.json("mbf f.mbf")["fits"][0]["parameters"]["slope"]
    assert (found["value"], found["error_hessian"]) == pytest.approx((2, 0.01))


def test_the_output_directory(run):
    write_fit(outputdir="results")
    assert "'f.mbf', outputdir: there is no folder" in run.error("mbf f.mbf")
    for folder, flags in (("results", ""), ("other", "--output-dir other")):
        Path(folder).mkdir()
        assert run(f"mbf f.mbf {flags}").out.endswith(f"Wrote {folder}/f.mbf_*.dat\n")
        assert len(list(Path(folder).iterdir())) == 2


def test_two_parameters_never_share_a_file(run):
    Path("f.mbf_multifit_slope.dat").symlink_to("f.mbf_multifit_a.dat")
    assert "are one file" in run.error("mbf -m f.mbf")


def test_plot_and_report(run):
    pytest.importorskip("matplotlib")
    assert run("mbf f.mbf --plot f.svg --report f.html").status == 0
    assert "<svg" in Path("f.svg").read_text()
    assert "chi2/dof = " in Path("f.html").read_text()


def cut(path, size):
    Path(path).write_bytes(Path(path).read_bytes()[:size])


def replace(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new, 1))


def truncated_binary():
    xf.open_dataset("y.dat").mc.to_file("y.bin")
    cut("y.bin", 1001)
    write_fit(datafile="y.bin", datafiletype=1)


def wrong_index():
    Path("d.bse").write_text("1\n120\n" + "1\n" * 119 + "121\n")
    write_fit(bsefile="d.bse")


@pytest.mark.parametrize(
    ("damage", "parts"),
    [
        (lambda: cut("y.dat", 2000), ["y.dat'", "line "]),
        (truncated_binary, ["y.bin'", "byte"]),
        (lambda: cut("f.mbf", 20), ["'f.mbf', line 3", "ends"]),
        (lambda: replace("y.dat", "\n120\n", "\n999999999\n"), ["y.dat'", "line ", "999,999,999"]),
        (lambda: replace("y.dat", "\n2 3 ", "\n2 4 "), ["y.dat', line 15"]),
        (lambda: write_fit(currentmodel=8), ["'f.mbf', line 30, currentmodel", "retired"]),
        (wrong_index, ["d.bse', line 122", "121"]),
        (lambda: write_fit(function_0="(" * 9000 + "a" + ")" * 9000), ["line 12, function_0"]),
        (lambda: write_fit(function_0="a+slope*x)"), ["'f.mbf', line 12, function_0"]),
        (lambda: write_fit(datafile="absent"), ["f.mbf', datafile", "absent"]),
        (lambda: write_fit(maxsteps=1), ["'f.mbf': ", "no minimum", "maxsteps", "startval"]),
        (lambda: write_fit(fitmax_0=0), ["'f.mbf': ", "more parameters than data"]),
        (lambda: write_fit(binsize=30), ["f.mbf', binsize", "4 bins"]),
        (lambda: write_data(Y[:, [0, 0, 1, 2]]), ["'f.mbf': ", "singular", "inversionmethod"]),
    ],
)
def test_bad_input_is_located_and_writes_nothing(run, damage, parts):
    damage()
    message = run.error("mbf -b f.mbf")
    assert all(part in message for part in parts), message
    assert len(message) < 500
    assert not list(Path().glob("f.mbf_*"))
