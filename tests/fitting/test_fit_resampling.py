"""`fit(resample=...)` against plain loops of refits."""

import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, chains, decay, exp_fit, gaussian
from numpy.testing import assert_allclose, assert_array_equal

import xcorrfit as xf
from xcorrfit.resampling import Bootstrap, Jackknife, Multifit, Parametric

Y, COV = decay()


def weights_of(samples, kind):
    cov = np.cov(samples.T) / len(samples)
    return np.linalg.inv(cov if kind == "correlated" else np.diag(cov.diagonal()))


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated"])
@pytest.mark.parametrize("reestimate", [False, True])
@pytest.mark.parametrize("bin_size", [1, 5])
def test_bootstrap_and_jackknife_are_loops_of_refits(kind, reestimate, bin_size):
    data, rng = chains(60), np.random.default_rng(1)
    bins = np.arange(60).reshape(-1, bin_size)
    indices, centres = rng.integers(len(bins), size=(6, len(bins))), rng.normal(0.3, 0.01, (6, 1))

    def refit(chosen, centre):
        samples = data.values[bins[chosen].ravel()]
        w2 = weights_of(samples if reestimate else data.values, kind)
        return exp_fit(samples.mean(axis=0), w2, (centre, 0.01))

    keywords = {"weights": kind, "S": 0, "priors": {"E": (0.3, 0.01)}}
    scheme = Bootstrap(None, bin_size, reestimate, centres, indices)
    twin = np.array([refit(*pair) for pair in zip(indices, centres[:, 0], strict=True)])
    fit = data.mc.fit(EXP, resample=scheme, **keywords)
    assert_allclose(fit.resampled, twin, rtol=1e-7)
    assert_allclose(fit.resampled_error, twin.std(axis=0, ddof=1), rtol=1e-5)

    fit = data.mc.fit(EXP, resample=Jackknife(bin_size, reestimate), **keywords)
    twin = np.array([refit(np.arange(len(bins)) != i, 0.3) for i in range(len(bins))])
    assert_allclose(fit.resampled, twin, rtol=1e-7)
    prior = fit.mc.params.E.mc.budget().error.sel(source=prior_source(fit))
    assert_allclose(
        fit.resampled_error[1] ** 2, (len(bins) - 1) * twin[:, 1].var() + prior**2, 1e-5
    )


def prior_source(fit):
    return next(s for s in fit.mc.params.E.mc.budget().source.values if s.startswith("prior"))


def two_ensembles():
    parts = [chains([60, 45], ensemble="A"), chains([80, 30], seed=2, ensemble="B")]
    return xr.concat(parts, "ensemble", join="outer")


def test_one_seed_draws_what_the_methods_draw():
    data = two_ensembles()
    for scheme, samples in [
        (Bootstrap(30, 4, reestimate=False, rng=5), data.mc.bootstrap(30, bin_size=4, rng=5)),
        (Parametric(30, rng=5), data.mc.draw(30, rng=5)),
    ]:
        fit = data.mc.fit("c", resample=scheme)
        twin = samples.weighted(fit.data_error**-2).mean("t").transpose("ensemble", "sample")
        assert_allclose(fit.resampled.sel(param="c"), twin)


@pytest.mark.parametrize("over", ["t", ["ensemble", "t"]])
def test_several_ensembles(over):
    data = two_ensembles()
    for scheme, rtol in [
        (Jackknife(), 1e-9),
        (Multifit(), 1e-9),
        (Bootstrap(2000, reestimate=False, rng=1), 0.05),
        (Parametric(2000, rng=1), 0.05),
    ]:
        fit = data.mc.fit("a + b*t", over=over, resample=scheme, S=0, priors={"b": "-0.20(1)"})
        assert_allclose(fit.resampled_error, fit.error, rtol=rtol, err_msg=repr(scheme))
        half = fit.resampled_interval.diff("bound").squeeze("bound") / 2
        assert_allclose(half, fit.error, rtol=1.5 * rtol)
        assert not fit.resampled_failures.any()


def test_weights_of_several_ensembles_are_estimated_anew():
    data, rng = two_ensembles(), np.random.default_rng(1)
    raw = {k: data.sel(ensemble=k).values.reshape(-1, 8) for k in "AB"}
    raw = {k: v[~np.isnan(v[:, 0])] for k, v in raw.items()}
    indices = {k: rng.integers(len(v), size=(3, len(v))) for k, v in raw.items()}
    total = data.mc.mean().sum("ensemble")
    fit = total.mc.fit(EXP, weights="correlated", S=0, resample=Bootstrap(indices=indices))
    for i in range(3):
        drawn = [v[indices[k][i]] for k, v in raw.items()]
        cov = sum(np.cov(v.T) / len(v) for v in drawn)
        twin = exp_fit(sum(v.mean(axis=0) for v in drawn), np.linalg.inv(cov))
        assert_allclose(fit.resampled[i], twin, rtol=1e-7)


def test_multifit_fits_each_sample():
    data = chains(40)
    data = (data + 9 * data.mean("time")) / 10
    for samples in (data, data.mc.jackknife(), data.mc.bootstrap(25, rng=1)):
        fit = samples.mc.fit(EXP, resample=Multifit(), S=0)
        rows = samples.transpose(..., "t").values[:4]
        twin = [exp_fit(row, np.diag(fit.data_error.values**-2.0)) for row in rows]
        assert_allclose(fit.resampled[:4], twin, rtol=1e-6)
        assert_allclose(fit.resampled_error, fit.error, rtol=0.02)


def test_random_priors():
    data, keywords = chains(), {"priors": {"E": "0.3000(1)"}}
    drawn = data.mc.fit(EXP, resample=Bootstrap(500, rng=1), **keywords)
    kept = data.mc.fit(EXP, resample=Bootstrap(500, random_priors=False, rng=1), **keywords)
    assert_allclose(drawn.resampled_error[1], 1e-4, rtol=0.1)
    assert kept.resampled_error[1] < 1e-5
    fits = [data.mc.fit(EXP, resample=Multifit(r, rng=1), S=0, **keywords) for r in (False, True)]
    assert_allclose(fits[0].resampled_error, fits[1].resampled_error, rtol=0.01)


def test_all_sources_are_resampled():
    data = xr.Dataset({"y": chains(400), "x": along(T, t=T) + 3 * (chains(400, seed=2) - 1)})
    fixed = {"c": xf.gaussian("0.00(2)")}
    for kind in ("uncorrelated", xf.weights.EigenmodeShift(width=0.05)):
        for scheme in (
            Bootstrap(600, reestimate=False, rng=1),
            Parametric(600, rng=1),
            Jackknife(),
        ):
            fit = data.mc.fit("A*exp(-E*x) + c", weights=kind, fixed=fixed, resample=scheme, S=0)
            assert_allclose(fit.resampled_error, fit.error, rtol=0.12, err_msg=f"{kind} {scheme}")


def test_a_wide_shift_is_resampled_like_a_cut():
    choices = xf.weights.EigenmodeShift(width=1e4), xf.weights.SVDCut(drop=1)
    fits = [chains().mc.fit(EXP, weights=w, resample=Bootstrap(20, rng=1), S=0) for w in choices]
    assert_allclose(fits[0].resampled, fits[1].resampled, rtol=1e-5)


def test_parametric_allows_for_autocorrelation_and_needs_no_samples():
    for data in (chains(2000, tau=4), gaussian(Y, COV)):
        fit = data.mc.fit(EXP, resample=Parametric(1500, rng=1))
        assert_allclose(fit.resampled_error, fit.error, rtol=0.1)


def test_bins_that_are_too_short_for_the_chain_get_a_warning():
    data = chains(2000, tau=4)
    with pytest.warns(xf.AutocorrelationWarning, match="bin_size"):
        data.mc.fit(EXP, resample=Jackknife())
    fit = data.mc.fit(EXP, resample=Jackknife(40))
    assert_allclose(fit.resampled_error, fit.error, rtol=0.2)


def test_failures_are_counted():
    data = xf.gaussian(along([0.1, 0.1], i=[0, 1]), 0.14)
    with pytest.warns(xf.FitWarning, match="resampled fits failed"):
        fit = data.mc.fit("exp(a)", resample=Parametric(200, rng=1))
    negative = data.mc.draw(200, rng=1).mean("i") <= 0
    assert_array_equal(fit.resampled.sel(param="a").isnull(), negative)
    assert fit.resampled_failures == negative.sum() > 0
    assert_allclose(fit.resampled_error, fit.resampled.std("sample", ddof=1))


def test_progress_executors_and_untraceable_models():
    def branching(t, A, E):
        return A * np.exp(-E * t) if E > 0 else A + 0 * t

    data, seen = chains(), []
    where = data.t >= along([1, 2, 8], first=[1, 2, 8])
    for scheme, total in [(Bootstrap, 3 * 200), (lambda n, rng, **k: Jackknife(**k), 3 * 200)]:
        seen.clear()
        resample = scheme(200, rng=1, progress=lambda *pair: seen.append(pair))
        data.mc.fit(EXP, where=where, resample=resample, on_failure="ignore")
        assert seen == sorted(seen) and seen[-1] == (total, total)
    twin = data.mc.fit(EXP, resample=Bootstrap(12, rng=1)).resampled
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(
            data.mc.fit(EXP, resample=Bootstrap(12, rng=1, executor=pool)).resampled, twin
        )
    assert_allclose(data.mc.fit(branching, resample=Bootstrap(12, rng=1)).resampled, twin)


def test_an_interrupt_stops_the_work():
    seen = []

    def interrupt(done, total):
        seen.append(done)
        if len(seen) == 1:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            chains().mc.fit(EXP, resample=Bootstrap(50_000, rng=1, progress=interrupt))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert seen[-1] < 25_000


def test_memory_does_not_grow_as_resamples_times_configurations(monkeypatch):
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "1")
    data, peaks = chains(2000), []
    for n in (1200, 2700):
        tracemalloc.start()
        data.mc.fit(EXP, weights="correlated", S=0, resample=Bootstrap(n, rng=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.05 * 1500 * 2000 * 8


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (Bootstrap, "instance"),
        (Bootstrap(indices=np.zeros((3, 7), int)), r"\(3, 200\)"),
        (Bootstrap(indices=np.full((3, 200), 200)), "0 to 199"),
        (Bootstrap(5, random_priors=np.zeros(3), rng=1), "random_priors"),
        (Jackknife(150), "one bin"),
    ],
)
def test_bad_schemes(scheme, message):
    with pytest.raises(xf.DataError, match=message):
        chains().mc.fit(EXP, resample=scheme)


def test_a_jackknife_needs_samples():
    with pytest.raises(xf.DataError, match="Parametric"):
        gaussian(Y, COV).mc.fit(EXP, resample=Jackknife())
