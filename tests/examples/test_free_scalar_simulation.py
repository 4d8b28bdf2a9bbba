import numpy as np
import pytest
import xarray as xr

LATTICE = {"shape": (12, 6), "mass": 0.5}


@pytest.fixture(scope="module")
def scalar(script):
    return script("free_scalar_simulation")


def test_exact_formulas_are_the_inverse_of_the_action(scalar):
    def laplacian(n):
        return 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)

    action = np.kron(laplacian(12), np.eye(6)) + np.kron(np.eye(12), laplacian(6))
    g, t = np.linalg.inv(action + 0.25 * np.eye(72))[0].reshape(12, 6), np.arange(12)
    np.testing.assert_allclose(scalar.exact_phiphi(t, **LATTICE), g.sum(axis=1))
    np.testing.assert_allclose(scalar.exact_phi2(**LATTICE), g[0, 0])
    np.testing.assert_allclose(
        scalar.exact_phi2phi2(t, **LATTICE), (2 * g**2 + g[0, 0] ** 2).sum(axis=1)
    )
    assert round(2 * scalar.energy(), 3) == 0.150


def test_samples_agree_with_the_exact_formulas(scalar):
    samples = scalar.simulate(2, 16_000, **LATTICE, rng=1)
    assert samples.G_phi2phi2.dims == ("replica", "time", "t")
    bins = samples.coarsen(time=250).mean().stack(bin=["replica", "time"], create_index=False)
    bins["connected"] = bins.G_phi2phi2 - 6 * bins.phi2**2
    for name, exact in [
        ("phi2", scalar.exact_phi2(**LATTICE)),
        ("G_phiphi", scalar.exact_phiphi(bins.t, **LATTICE)),
        ("G_phi2phi2", scalar.exact_phi2phi2(bins.t, **LATTICE)),
        ("connected", scalar.exact_phi2phi2(bins.t, connected=True, **LATTICE)),
    ]:
        error = bins[name].std("bin") / np.sqrt(bins.sizes["bin"])
        assert (abs(bins[name].mean("bin") - exact) < 3.5 * error).all(), name
        assert error.max() < 0.02 * np.max(exact)


def test_full_lattice_accepts_four_in_five_and_repeats(scalar):
    samples = scalar.simulate(1, 800, thermalisation=100, rng=2)
    assert 0.74 < samples.hmc_acceptance.mean() < 0.86
    assert 0.78 < samples.metropolis_acceptance.mean() < 0.82
    again = scalar.simulate(2, 5, thermalisation=100, rng=2)
    xr.testing.assert_allclose(again.isel(replica=[0]), samples.isel(time=slice(5)), rtol=1e-12)


def test_odd_lattice_is_refused(scalar):
    with pytest.raises(ValueError, match="even"):
        scalar.simulate(shape=(5, 4), rng=1)
