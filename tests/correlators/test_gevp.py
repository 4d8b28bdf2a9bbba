import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose

T = xr.DataArray(np.arange(6), coords={"t": np.arange(6)})
OPS = ["a", "b", "c"]


def spectrum(energies, overlaps):
    """The matrix of exactly as many states as operators."""
    return (overlaps * overlaps.conj().rename(op="op_2") * np.exp(-energies * T)).sum("n")


@pytest.fixture
def states():
    energies = xf.gaussian(xr.DataArray([0.3, 0.7, 1.2], dims="n"), 0.01)
    values = np.eye(3) + 0.3 * np.random.default_rng(1).normal(size=(3, 3))
    return energies, xf.gaussian(xr.DataArray(values, {"op": OPS}, ("op", "n")), 0.01)


def test_etab_reference(reference, expected):
    pytest.importorskip("h5py")
    case = expected["etab_gevp"]
    ds = xf.open_dataset(reference / "data" / case["file"])
    data = [[ds[f"1s0.{a}{b}"].values for b in "lgde"] for a in "lgde"]
    c = xr.DataArray(np.array(data), dims=("source", "sink", "time", "t"))
    found = c.mc.gevp(t0=0).energy.isel(t=1).mc.summary()
    for name, values in case["results"].items():
        np.testing.assert_allclose(found[name], values, rtol=case["rtol"])


@pytest.mark.parametrize("t0", [0, 2, T // 2])
def test_exact_states_come_back_at_all_times(states, t0):
    energies, overlaps = states
    found = spectrum(*states).mc.gevp(t0)
    wanted = energies.rename(n="state").assign_coords(state=range(3))
    assert_allclose(found.energy, (wanted + 0 * T).where(t0 != T))
    assert_allclose(found.eigenvalue, np.exp(-wanted * (T - t0)), atol=1e-13)
    # The vectors are dual to the overlaps, and keep their signs.
    dual = (found.vector * overlaps).sum("op", skipna=False) * np.exp(-energies * t0 / 2)
    unit = xr.DataArray(np.eye(3), {"state": range(3)}, ("state", "n"))
    assert_allclose(dual, (unit + 0 * T).where(t0 != T), atol=1e-11)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("triangle", [False, True])
def test_values_and_slopes_against_scipy(states, imaginary, triangle):
    rng = np.random.default_rng(2)
    exact = spectrum(*states).mc.value.transpose("t", "op", "op_2")
    noise, direction = rng.normal(size=(2, 6, 3, 3)) + imaginary * rng.normal(size=(2, 6, 3, 3))
    centre, direction = exact + 2e-3 * noise, exact.copy(data=direction)

    def twin(step):
        c = (centre + step * direction).values
        if triangle:
            c = np.triu(c) + np.triu(c, 1).conj().mT
        c = (c + c.conj().mT) / 2
        values, vectors = scipy.linalg.eigh(c[3], c[1])
        vectors = vectors.T[::-1]
        return values[::-1], vectors / np.sign(vectors.diagonal())[:, None]

    x = xf.gaussian(0.0, 1.0)
    c = centre + x * direction
    c = c.where(c.op <= c.op_2) if triangle else c
    found = c.mc.gevp(1).sel(t=3)
    for name, value, up, down in zip(
        ("eigenvalue", "vector"), *map(twin, (0, 1e-7, -1e-7)), strict=True
    ):
        assert_allclose(found[name], value + x.data * (up - down) / 2e-7, rtol=1e-6)


def test_labels_scales_and_batches(states):
    c = spectrum(*states)
    plain = c.mc.gevp(1)
    assert plain.vector.dims == ("t", "state", "op")
    assert_allclose(c.sel(op_2=["c", "a", "b"]).T.mc.gevp(1), plain)
    assert_allclose(c.mc.gevp(1, vectors=False), plain[["eigenvalue", "energy"]])
    scale = xr.DataArray([1e-12, 1, 1e9], {"op": OPS})
    scaled = (c * scale * scale.rename(op="op_2")).mc.gevp(1)
    assert_allclose(scaled.energy, plain.energy)
    assert_allclose(scaled.vector * scale, plain.vector)
    other = spectrum(2 * states[0], states[1])
    batch = xr.concat([c, other], "p").mc.gevp(xr.DataArray([1, 0], dims="p"))
    assert_allclose(batch.isel(p=0), plain)
    assert_allclose(batch.isel(p=1), other.mc.gevp(0))
    both = xr.Dataset({"c": c, "other": other, "trace": c.sum(["op", "op_2"])}).mc.gevp(1)
    assert list(both) == ["c", "other"]
    assert_allclose(both.c.sel(stat="vector"), plain.vector)
    assert_allclose(c.where(c.t != 4).mc.gevp(1), plain.where(plain.t != 4))


def test_states_can_be_followed_through_a_crossing(states):
    energies, overlaps = states
    drifting = energies + xr.DataArray([0.11, 0, 0], dims="n") * T
    c = spectrum(drifting, overlaps)
    wanted = drifting.rename(n="state").assign_coords(state=range(3)).where(T > 0)
    assert_allclose(c.mc.gevp(0, order_at=1).energy, wanted)
    assert (c.mc.gevp(0).energy.mc.value[1:].diff("state") > 0).all()
    assert_allclose(c.mc.gevp(0).energy.sel(t=5, state=1), wanted.sel(t=5, state=0))


def test_failures_leave_the_batch_intact(states):
    c = spectrum(*states)
    with pytest.warns(xf.PropagationWarning, match="not positive definite for the data at p=1"):
        found = xr.concat([c, -c], "p").mc.gevp(1, order_at=2)
    assert_allclose(found.isel(p=0), c.mc.gevp(1))
    assert found.eigenvalue.isel(p=1).isnull().all()
    twice = spectrum(states[0][[0, 0, 2]], xr.DataArray(np.eye(3), dims=("op", "n")))
    with pytest.warns(xf.PropagationWarning, match="agree within rounding"):
        energy = twice.mc.gevp(0).energy.sel(t=1)
    np.testing.assert_allclose(energy.mc.error(), [np.nan, np.nan, 0.01])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.mc.gevp(9), "t0=9 is not a label"),
        (lambda c: c.mc.gevp("1"), "must be a number"),
        (lambda c: c.mc.gevp(1, order_at=1), "no vectors at order_at=1"),
        (lambda c: (-c).mc.gevp(1), "not positive definite"),
        (lambda c: c.isel(op=[0, 0], op_2=[0, 0]).mc.gevp(1), "not positive definite"),
        (lambda c: c.where(c.t != 1).mc.gevp(1), "holds NaN"),
        (lambda c: c.isel(op=[0, 1]).mc.gevp(1), "2 rows"),
        (lambda c: c.isel(op=[0, 1], op_2=[1, 2]).mc.gevp(1), "are not those"),
        (lambda c: c.isel(op=0).mc.gevp(1), "not clear"),
        (lambda c: c.mc.gevp(1, ("op", "t")), "not valid"),
        (lambda c: c.assign_coords(state=1).mc.gevp(1), "needs the name 'state'"),
    ],
)
def test_bad_input(states, call, message):
    with pytest.raises(xf.DataError, match=message):
        call(spectrum(*states))
