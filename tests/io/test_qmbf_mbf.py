import json
import math

import numpy as np
import pytest

from xcorrfit._errors import FileFormatError, ModelError, XcorrfitError, XcorrfitWarning
from xcorrfit._io import qmbf
from xcorrfit._io.qmbf.dialect import translate
from xcorrfit._io.qmbf.layout import from_arrays
from xcorrfit.models import from_qmbf
from xcorrfit.models._expression import evaluate, symbol, to_text
from xcorrfit.models._parser import parse

CASES = [
    *("user_two_functions", "multi_exp_priors", "periodic_binned", "oscillating_svd_fixed"),
    *("vector_svd_ratio", "matrix_svd_value", "nonsym_matrix_diagonal", "threept_rescale"),
    *("constant_jackknife_extra_term", "bootstrap_ensemble_file", "multifit_bootstrap_norm"),
]
MINIMAL = {
    "nfunctions": 1,
    "nvariables": 1,
    "nparameters": 2,
    "nconstants": 0,
    "function_0": "a*exp-(m*x)",
    "variable_0": "x",
    "parameter_0": "a",
    "parameter_1": "m",
    "startval_0": 1,
    "startval_1": 0.5,
    "fitmin_0": 1,
    "fitmax_0": 2,
    "datafile": "c.dat",
}
PRIORS = {"bayesian": 1, "prior_0": 1, "prior_1": 2, "sigma_0": 0.5, "sigma_1": 3}
EXTRA = {"chisqrextraterm:enabled": 1, "chisqrextraterm:nconstants": 0}
XY = {name: symbol(name) for name in "xy"}


@pytest.fixture
def fit_file(tmp_path):
    """Writes a fit file with changes to the minimal one, beside 12 samples at 3 points."""
    y = np.arange(36.0).reshape(12, 3, 1)
    qmbf.write_text_data(from_arrays(np.arange(3.0)[:, None], y), tmp_path / "c.dat")

    def write(changes=(), **more):
        entries = {**MINIMAL, **dict(changes), **more}
        path = tmp_path / "fit.mbf"
        path.write_text("".join(f"{k}\n{v}\n" for k, v in entries.items() if v is not None))
        return path

    return write


def weight_matrix(mbf, y):
    n, setting = len(y), mbf.inversion_setting
    factor = {None: 1 / n, "bootstrap": 1, "jackknife": (n - 1) ** 2 / n}[mbf.resampled]
    cov = factor * np.cov(y.T)
    if mbf.inversion in ("diagonal", "rescale"):
        cov = np.where(np.eye(len(cov)), cov, cov * (setting or 0))
    values, vectors = np.linalg.eigh(cov)
    kept = {
        "svd_fixed": lambda: np.arange(len(cov)) >= setting,
        "svd_ratio": lambda: values / values[-1] >= setting,
        "svd_value": lambda: values >= setting,
    }.get(mbf.inversion, lambda: values > 0)()
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, kept.sum()


def chi2_function(mbf, data):
    """QMBF's χ² in plain NumPy, and the number of modes that it keeps."""
    inputs = {name: data[name].values for name in mbf.variables}
    fitted = evaluate(parse(mbf.where), inputs)
    y = data.data.values[:, fitted].reshape(data.sizes["time"], -1)
    weights, modes = weight_matrix(mbf, y)
    formulas = [parse(text) for _, text in mbf.model._components(data.sizes)]

    def chi2(values):
        env = {**inputs, **dict(zip(mbf.parameters, values, strict=True))}
        r = np.column_stack([evaluate(f, env) for f in formulas])[fitted].ravel() - y.mean(axis=0)
        pulls = [(v - c) / w for v, (c, w) in zip(values, mbf.priors or (), strict=False)]
        return (
            r @ weights @ r + np.sum(np.square(pulls)) + evaluate(parse(mbf.extra_term or "0"), env)
        )

    return chi2, modes


def read_case(reference, case):
    folder = reference / "qmbf" / "fits"
    expected = json.loads((folder / "expected.json").read_text())[case]
    mbf = qmbf.read_mbf(folder / expected["fit_file"])
    return mbf, qmbf.load_samples(mbf), expected


@pytest.mark.parametrize("case", CASES)
def test_chi2_of_the_reference_fits(reference, case):
    mbf, data, expected = read_case(reference, case)
    chi2, modes = chi2_function(mbf, data)
    assert list(mbf.parameters) == expected["parameters"]
    assert mbf.model_code == expected["currentmodel"]
    assert data.sizes["time"] == expected["n_samples"]
    assert (modes, modes - mbf.dof_parameters) == (expected["modes_kept"], expected["dof"])
    assert chi2(mbf.start) == pytest.approx(expected["chi2_at_start"], rel=1e-7)
    assert chi2(expected["values"]) == pytest.approx(expected["chi2"], rel=1e-7)


def test_qmbfs_bootstrap_results_are_the_minima_of_our_resamples(reference):
    mbf, data, expected = read_case(reference, "bootstrap_ensemble_file")
    indices, centres = qmbf.bootstrap_draws(mbf, data.sizes["time"])
    assert centres is None
    for rows, best in zip(indices, np.array(expected["bootstrap"]["samples"]), strict=True):
        chi2, _ = chi2_function(mbf, data.isel(time=rows))
        steps = 1e-3 * np.diag(expected["sqrt_cov"])
        assert all(chi2(best) < chi2(best + step) for step in [*steps, *-steps])


def test_defaults(fit_file, tmp_path):
    mbf = qmbf.read_mbf(fit_file())
    assert (mbf.priors, mbf.extra_term, mbf.data_range, mbf.resampled) == (None,) * 4
    assert (mbf.dof_parameters, mbf.bin_size, mbf.inversion) == (2, 1, "full")
    assert (mbf.start_lambda, mbf.lambda_factor, mbf.tolerance) == (1e-3, 10, 1e-3)
    assert (mbf.max_steps, mbf.bootstrap_samples) == (100, 500)
    assert mbf.second_derivatives_in_covariance and not mbf.second_derivatives_in_minimization
    assert not (mbf.use_ensemble_file or mbf.random_priors or mbf.binary)
    assert mbf == qmbf.read_mbf(fit_file(tolerance=2147483646, maxsteps="", unknown="key"))


@pytest.mark.parametrize(
    ("changes", "field", "value"),
    [
        (PRIORS, "dof_parameters", 0),
        (PRIORS, "priors", ((1, 0.5), (2, 3))),
        ({"bootprior": 1}, "random_priors", False),
        ({"svdcut": 2}, "inversion", "svd_fixed"),
        ({"svdcut": 2, "inversionmethod": 5}, "inversion_setting", None),
        ({"inversionmethod": 6}, "inversion_setting", 0.99),
        ({"bootstrapnormalization": 1}, "resampled", "bootstrap"),
        ({"bootstrapnormalization": 1, "covnormalization": 0}, "resampled", None),
        ({"covnormalization": 2, "binsize": 4}, "bin_size", 1),
        ({"bsefile": ""}, "use_ensemble_file", True),
        ({"restrictdatarange": 1}, "data_range", (1, 1000)),
        ({"datarangemin": 3}, "data_range", None),
    ],
)
def test_settings_that_depend_on_others(fit_file, changes, field, value):
    assert getattr(qmbf.read_mbf(fit_file(changes)), field) == value


def test_matrix_sizes_fall_back_on_the_vector_dialog(fit_file):
    sizes = {"multiexpvecdialog:nvec": 3, "multiexpvecdialog:nexp": 2}
    start = {f"startval_{p}": 1 for p in range(8)}
    mbf = qmbf.read_mbf(fit_file(sizes | start, currentmodel=3, nparameters=8))
    assert mbf.model == from_qmbf(3, nexp=2, dim1=3, dim2=3)


def test_line_ends_and_duplicates(fit_file):
    path = fit_file()
    path.write_bytes(
        (path.read_text() + "bsefile\n\nstartval_0\n7\n\n\n").replace("\n", "\r").encode()
    )
    assert qmbf.read_mbf(path).start == (7, 0.5)


def test_paths_are_taken_from_the_working_directory_first(fit_file, tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(work)
    mbf = qmbf.read_mbf(path := fit_file(outputdir="out"))
    assert (mbf.data_file, mbf.output_dir) == (tmp_path / "c.dat", tmp_path / "out")
    (work / "c.dat").touch()
    assert qmbf.read_mbf(path).data_file == work / "c.dat"


def test_the_data_range_comes_before_the_bins(fit_file):
    path = fit_file(restrictdatarange=1, datarangemin=2, datarangemax=12, binsize=2)
    data = qmbf.load_samples(qmbf.read_mbf(path)).data
    assert data.sel(x=0).values.tolist() == [4.5, 10.5, 16.5, 22.5, 28.5]
    assert data.time.values.tolist() == [2, 4, 6, 8, 10]


def test_names_that_mean_something_else_to_us(fit_file):
    names = {"variable_0": "time", "parameter_0": "pi", "parameter_1": "or"}
    mbf = qmbf.read_mbf(fit_file(names, function_0="pi + or*time"))
    assert qmbf.load_samples(mbf).data.dims == ("time", "time_")
    assert mbf.model.evaluate({"pi": 1, "or": 2}, time_=3) == 7
    assert mbf.model.rename(pi="p").evaluate({"p": 1, "or": 2}, time_=3) == 7


def test_a_newer_version_and_a_stale_count_warn(fit_file):
    with pytest.warns(XcorrfitWarning, match="QMBF 6.1"):
        qmbf.read_mbf(fit_file(version=6.1))
    with pytest.warns(XcorrfitWarning, match="2 parameters, not 4"):
        qmbf.read_mbf(fit_file(currentmodel=1, nparameters=4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nconstants": None}, "nconstants: .*lacks it"),
        ({"currentmodel": 42}, "line 28, currentmodel: Model code 42 .*retired"),
        ({"currentmodel": 11}, "currentmodel: .*code 11"),
        ({"currentmodel": 45}, "constantvalue_0"),
        ({"currentmodel": 1, "multiexpdialog:nexp": 101}, "nexp must be from 1 to 100"),
        ({"nparameters": 2_000_000_000}, "parameter_2: .*lacks it"),
        ({"startval_1": 2147483646}, "line 20, startval_1: .*empty"),
        ({"startval_1": "0,5"}, "startval_1: '0,5'"),
        ({**PRIORS, "sigma_1": 0}, "sigma_1: .*above 0"),
        ({"bayesian": "yes"}, "bayesian: 'yes'"),
        ({"binsize": 1.5}, "whole number"),
        ({"inversionmethod": 7}, "at most 6"),
        ({"parameter_0": "cost"}, "parameter_0: .*contains 'cos'"),
        ({"parameter_0": "x"}, "in use already"),
        ({"function_0": "2a"}, "line 10, function_0: At character 2"),
        ({"function_0": "(" * 5000 + "a" + ")" * 5000}, "line 10, function_0: .*nesting"),
        ({"fitmax_0": "m"}, "fitmax_0: .*'m' is not a name that may be used"),
        ({"fitmax_0": "1/x"}, "fitmax_0: .*not a finite number"),
        ({"fitmin_0": 3}, "no point"),
        ({"chisqrextraterm:enabled": 0}, "chisqrextraterm:nconstants"),
        ({**EXTRA, "chisqrextraterm:function": "x"}, "'x' is not a name that may be used"),
        ({"bsefile": "a\nb"}, "line 29: the file ends before the value"),
        ({"bsefile\nbssamples\n500": "x"}, "line 29: expected a key"),
        ({"datafile": "gone.dat"}, "no file .*gone.dat"),
        ({"nfunctions": 2, "function_1": "a"}, r"2 function\(s\) .* has 1 of 1"),
        ({"restrictdatarange": 1}, "sample 1000 is beyond the 12"),
        ({"binsize": 3}, "4 bins"),
        ({"bsefile": ""}, "bsefile: no file is named"),
    ],
)
def test_mistakes_are_located(fit_file, changes, message):
    with pytest.raises(FileFormatError, match=f"fit.mbf'.*{message}"):
        mbf = qmbf.read_mbf(fit_file(changes))
        qmbf.bootstrap_draws(mbf, qmbf.load_samples(mbf).sizes["time"])


def mersenne_twister(seed):
    """Matsumoto and Nishimura's MT19937, as numbers in [0, 1)."""
    state = [seed]
    for i in range(1, 624):
        state.append((1812433253 * (state[-1] ^ state[-1] >> 30) + i) % 2**32)
    while True:
        y = state[-624] & 0x80000000 | state[-623] & 0x7FFFFFFF
        state.append(y := state[-227] ^ y >> 1 ^ 0x9908B0DF * (y & 1))
        y ^= y >> 11
        y ^= y << 7 & 0x9D2C5680
        y ^= y << 15 & 0xEFC60000
        yield (y ^ y >> 18) / 2**32


def polar(stream):
    while True:
        x, y = 2 * next(stream) - 1, 2 * next(stream) - 1
        if 0 < (r := x * x + y * y) <= 1:
            return y * math.sqrt(-2 * math.log(r) / r)


def test_random_streams(fit_file, tmp_path):
    def centres(stream, count):
        return [[1 + 0.5 * polar(stream), 2 + 3 * polar(stream)] for _ in range(count)]

    mbf = qmbf.read_mbf(fit_file(PRIORS, bootprior=1, bssamples=60))
    indices, found = qmbf.bootstrap_draws(mbf, 12)
    stream = mersenne_twister(4357)
    assert indices.ravel().tolist() == [int(next(stream) * 12) for _ in range(720)]
    np.testing.assert_allclose(found, centres(stream, 60), rtol=1e-13)
    fresh = centres(mersenne_twister(4357), 12)
    np.testing.assert_allclose(qmbf.multifit_draws(mbf, 12), fresh, rtol=1e-13)

    qmbf.write_bse(indices[:3], tmp_path / "e.bse")
    mbf = qmbf.read_mbf(fit_file(PRIORS, bootprior=1, bsefile="e.bse"))
    np.testing.assert_allclose(qmbf.bootstrap_draws(mbf, 12)[1], fresh[:3], rtol=1e-13)
    with pytest.raises(FileFormatError, match=r"resamples 12 .* leave 6"):
        qmbf.bootstrap_draws(mbf, 6)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1 2", 12), ("5.+.5", 5.5), ("1e-3*1E3", 1), ("010", 10), ("3/2", 1.5)],
        *[("8/x/2", 2), ("1-x-y", -4), ("--x", 2), ("x*-y", -6), ("x+-y", -1), ("x/(y-x)*2", 4)],
        *[("exp x", math.exp(2)), ("expx", math.exp(2)), ("sqrt4", 2), ("sqr sqr y", 81)],
        *[("exp-x*y", 3 * math.exp(-2)), ("sqr x+1", 5), ("sqr-x", 4), ("-sqr x", -4)],
        *[("sin h x", math.sinh(2)), ("arctan1", math.pi / 4), ("log(x)", math.log(2))],
        *[("alt(-0.5)", 1), ("alt(-1)", -1), ("alt y", -1), ("+".join("x" * 3000), 6000)],
        ("1/(" * 90 + "x" + ")" * 90, 2),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_dialect(text, value):
    ours = to_text(translate(text, XY))
    assert evaluate(parse(ours), {"x": 2.0, "y": 3.0}) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *[
            "",
            " ",
            "x^2",
            "x**2",
            "exp(x,y)",
            "z",
            "pi",
            "abs(x)",
            "(x",
            "()",
            "x/0",
            "x+",
            "sqr t",
        ],
        *["2x", "2(x)", "(x)(y)", "x)", "x exp(y)", "2e", "1e999", "1.2.3", "٣"],
    ],
)
def test_the_dialect_refuses(text):
    with pytest.raises(ModelError, match="At character"):
        translate(text, XY)


def test_fuzzed_expressions_translate_or_raise_our_errors():
    rng = np.random.default_rng(6)
    pieces = [*"xxyy12++--**//(()). e^,é", "exp", "sqr", "sqrt", "alt", "log", "1e9", "0"]
    read = 0
    for _ in range(10_000):
        try:
            formula = translate("".join(rng.choice(pieces, rng.integers(0, 9))), XY)
        except XcorrfitError:
            continue
        assert parse(to_text(formula)) == formula
        read += 1
    assert read > 300


@pytest.mark.filterwarnings("ignore::xcorrfit._errors.XcorrfitWarning")
def test_fuzzed_fit_files_raise_only_our_errors(fit_file):
    rng = np.random.default_rng(6)
    base = PRIORS | EXTRA | {"chisqrextraterm:function": "sqr m", "bssamples": 5, "bootprior": 1}
    keys = [
        *(*MINIMAL, *base, "currentmodel", "currentmodel", "constantvalue_0", "inversionmethod"),
        *("binsize", "covnormalization", "restrictdatarange", "datarangemin", "datarangemax"),
        *("svdcut", "bsefile", "datafiletype", "outputdir", "version", "multiexpdialog:nexp"),
    ]
    values = [None, "", 0, 1, 1, 2, 3, 45, 75, 8, -1, 0.5, 2147483646, "1e999", "9" * 5000]
    values += ["x", "t", "time", "a\nb", "(", "/", ".", "~", "c.dat", "é", "log(-x)", "1e300"]
    outcomes = set()
    for _ in range(700):
        changes = {k: values[rng.integers(len(values))] for k in rng.choice(keys, rng.integers(4))}
        path = fit_file(base | changes)
        if rng.random() < 0.1:
            path.write_bytes(path.read_bytes()[: rng.integers(300)])
        try:
            mbf = qmbf.read_mbf(path)
            qmbf.bootstrap_draws(mbf, qmbf.load_samples(mbf).sizes["time"])
            outcomes.add("read")
        except XcorrfitError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
