"""Situations that have tripped up users of similar libraries, with answers worked out by hand."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf


def error(x, **settings):
    return x.mc.error(**settings).values


@pytest.fixture
def samples():
    rng = np.random.default_rng(4)
    data = rng.normal(1, 0.1, (2, 400, 5)) * np.arange(1, 6)
    return xr.DataArray(data, {"ensemble": ["A", "B"], "time": range(400), "t": range(5)})


def test_halves_of_one_chain_add_in_quadrature():
    halves = np.random.default_rng(5).normal(size=(2, 500))
    halves *= 0.01 * np.sqrt(500) / halves.std(axis=1, ddof=1, keepdims=True)
    chain = xr.DataArray(halves.ravel(), {"time": range(1, 1001)})
    a, b = chain[:500].mc.mean(), chain[500:].mc.mean()
    assert [error(a, S=0), error(b, S=0)] == pytest.approx([0.01, 0.01])
    assert error(a + b, S=0) == pytest.approx(0.01 * np.sqrt(2), rel=1e-3)
    assert (a + b).mc.summary().n_samples == 1000


def test_an_observable_is_correlated_with_itself():
    x = xf.gaussian("1.0(1)")
    assert error(x - x) == 0
    assert error(x + x) == pytest.approx(0.2)
    assert error(x.expand_dims(point=100).mean()) == pytest.approx(0.1)


def test_reductions_stay_observables(samples):
    c = samples[0].mc.mean()
    assert error(c.mean()) == pytest.approx(error(samples[0].mean("t")))
    groups = c.groupby(c.t // 3).mean()
    np.testing.assert_allclose(error(groups), error(samples[0].groupby(c.t // 3).mean("t")))


@pytest.mark.parametrize(
    "move",
    [
        lambda x: x[::-1, ::-1],
        lambda x: x[1],
        lambda x: x.roll(ensemble=1, t=2),
        lambda x: x.T.sortby(["t", "ensemble"], ascending=False),
    ],
)
def test_each_element_keeps_its_fluctuations(samples, move):
    c = samples.mc.mean()
    np.testing.assert_allclose(error(move(c)), move(samples.mc.error()), rtol=1e-12)
    row = move(xr.DataArray(np.arange(10).reshape(2, 5), c.coords)).values
    assert not error(move(c) - c.data.ravel()[row]).any()


def test_an_external_input_is_one_source():
    s = xf.gaussian("2.0(1)")
    assert f"{3 * s + 5 * s:1}" == "16.0(8)"
    vector = xr.DataArray([1, 2, 3], dims="i") * s
    for i in range(3):
        assert f"{vector[i] - (i + 1) * s:1}" == "0(0)"


def test_unrelated_inputs_are_never_correlated():
    pair = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002 (users do this, and identifiers must not follow)
        pair.append(xf.gaussian("1.0(1)"))
    assert error(pair[0] - pair[1]) == pytest.approx(0.1 * np.sqrt(2))
    with pytest.raises(xf.SourceClashError, match="'s'"):
        xf.gaussian("1.0(1)", name="s") + xf.gaussian("2.0(1)", name="s")


def test_two_ensembles_are_not_replicas(samples):
    both = xr.concat([samples[0], samples[1]], "replica", coords="different", compat="equals")
    with pytest.raises(xf.DataError, match=r"(?i)average"):
        both.mc.mean()


def test_current_data_and_settings_are_used(samples):
    ds = samples.mc.configure(S=0).to_dataset(name="c")
    before = ds.mc.error().c
    ds["c"] = 2 * ds.c
    np.testing.assert_allclose(ds.mc.error().c, 2 * before)
    means = ds.mc.mean()
    means["c"][0] = 3 * means.c[0]
    naive = samples.std("time", ddof=1) / 20
    np.testing.assert_allclose(means.copy(deep=True).mc.error().c, naive * [[6], [2]])


def test_an_observable_is_not_a_view_of_its_samples(samples):
    c = samples.mc.mean()
    before = error(c)
    samples[:] = 0
    np.testing.assert_array_equal(error(c), before)


def test_square_and_root_of_zero():
    zero = xf.gaussian("0.0(1)")
    assert error(zero**2) == 0
    for root in (np.sqrt, lambda x: x**0.5, lambda x: np.sqrt((x**2 + x**2).sum())):
        with pytest.warns(xf.PropagationWarning, match="no finite derivative"):
            assert not np.isfinite(error(root(zero)))
    assert error(np.sqrt(zero - zero)) == 0


def test_no_error_vanishes_at_a_kink():
    zero = xf.gaussian("0.0(1)")
    for kinked in (abs(zero), zero.clip(0), np.maximum(0, zero), np.minimum(zero, 0)):
        assert error(kinked) == pytest.approx(0.1)


def test_the_phase_of_a_complex_number_fluctuates():
    phase = np.sign(2 + 1j * xf.gaussian("0.0(1)"))
    assert (error(phase.real), error(phase.imag)) == (0, pytest.approx(0.05))


@pytest.mark.parametrize("rank", ["min", "max", "median"])
def test_ranks_among_elements_that_agree(rank):
    with pytest.warns(xf.PropagationWarning, match="agree within their errors"):
        getattr(xf.gaussian([1.0, 1.01, 1.02], 0.1), rank)()
    # A common factor cannot change the order.
    scaled = xr.DataArray([1.0, 1.01, 1.02]) * xf.gaussian("1.0(1)")
    assert error(getattr(scaled, rank)()) == pytest.approx(0.1, rel=0.03)


def test_the_two_middle_elements_of_a_median_may_agree():
    assert error(xf.gaussian([0.0, 5, 5.01, 9], 0.1).median()) == pytest.approx(0.1 / np.sqrt(2))


def test_separate_pickles_stay_correlated(samples):
    a = samples.mc.mean() * xf.gaussian("2.0(1)")
    first, second = (pickle.loads(pickle.dumps(x)) for x in (a, 2 * a))
    np.testing.assert_array_equal(error(first), error(a))
    assert error(second - 2 * first).max() < 1e-15


def test_a_pickle_holds_only_the_ensembles_in_use(samples):
    c = samples.mc.mean()
    assert len(pickle.dumps(c[0].data)) < 0.6 * len(pickle.dumps(c.data))
