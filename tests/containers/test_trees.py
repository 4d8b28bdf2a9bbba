import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf

MODEL = "A*exp(-E*t)"


@pytest.fixture(scope="module")
def tree():
    def run(n, n_t, **options):
        return xf.simulate.correlator(n, 1.0, n_t=n_t, rng=1, **options).to_dataset(name="c")

    nodes = {
        "/": xr.Dataset(attrs={"action": "Wilson", "smeared": True}),
        "coarse": run(600, 12),
        "fine/light": run([500, 400], 16),
        "fine/twin": run([500, 400], 16),
        "fine/heavy": run(700, 20, ensemble="H"),
        "scales": xr.Dataset({"a": ("beta", [0.09, 0.06])}),
    }
    return xr.DataTree.from_dict(nodes)


def test_each_node_is_analysed_by_itself(tree):
    summary = tree.mc.summary(S={"coarse": 0})
    assert summary.isomorphic(tree)
    assert summary.attrs == tree.attrs
    for path, settings in {"coarse": {"S": 0}, "fine/light": {}, "fine/heavy": {}}.items():
        np.testing.assert_allclose(summary[path].c, tree[path].dataset.mc.summary(**settings).c)
    xr.testing.assert_identical(summary["scales"], tree["scales"])
    assert "ensemble" not in tree["coarse"].coords


def test_nodes_are_independent_and_named_by_their_path(tree):
    mean = tree.mc.mean()
    light, twin, heavy = (mean[f"fine/{name}"].c.sel(t=3) for name in ("light", "twin", "heavy"))
    assert (light - twin).mc.error() == pytest.approx(2**0.5 * light.mc.error())
    assert set((light + heavy).mc.budget().source.values) == {"fine/light", "H"}
    assert (tree["fine"].mc.mean()["light"].c.sel(t=3) - light).mc.error() == 0
    drawn = tree["fine"].mc.bootstrap(20, rng=1)
    assert not np.allclose(drawn["light"].c, drawn["twin"].c)


def test_fits_and_trees_as_arguments(tree):
    fits = tree.mc.fit(MODEL, where="t >= 6")
    again = tree.mc.fit(MODEL, fits, where="t >= 6")
    expected = tree["coarse"].c.mc.fit(MODEL, where="t >= 6")
    np.testing.assert_allclose(again["coarse"].error, expected.error, rtol=1e-6)
    assert fits.mc.params["coarse"].E.mc.budget().source.item() == "coarse"
    assert set(fits.mc.report()) == {"coarse", "fine/light", "fine/twin", "fine/heavy"}
    weights = tree.map_over_datasets(lambda ds: ds.isel(t=0, drop=True, missing_dims="ignore"))
    c = tree["coarse"].c
    np.testing.assert_allclose(
        tree.mc.mean(weights=weights).mc.value["coarse"].c, c.weighted(c[:, 0]).mean("time")
    )


def test_plots_come_by_path(tree):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    assert set(tree["fine"].mc.plot()) == {"light", "twin", "heavy"}
    assert tree["fine"].mc.plot.errorbar(yscale="log")["twin"].get_yscale() == "log"
    pyplot.close("all")


def test_labels_are_inherited_and_roles_can_be_set():
    x = xf.simulate.correlator(400, 1.0, n_t=8, periodic=True, rng=1).rename(time="sweep")
    bare = x.drop_vars("t").to_dataset(name="c")
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"t": x.t}), "a": bare, "b": bare})
    with pytest.raises(xf.DataError, match=r"In the node '/a'.*set_dims"):
        tree.mc.summary()
    folded = tree.mc.set_dims(time="sweep").mc.fold(period=8)
    assert folded["b"].t.values.tolist() == [0, 1, 2, 3, 4]


def test_mistakes_name_their_node(tree):
    with pytest.raises(xf.DataError, match=r"In the node '/coarse'.*Did you mean 'coarse'"):
        tree.mc.summary(S={"corse": 0})
    with pytest.raises(xf.DataError, match="No node"):
        xr.DataTree().mc.summary()


@pytest.mark.parametrize("name", ["tree.nc", "tree.zarr"])
def test_a_tree_goes_through_files(tree, tmp_path, name):
    options = {"engine": "zarr", "consolidated": False} if name.endswith("zarr") else {}
    pytest.importorskip(options.get("engine", "netCDF4"))

    def saved(tree):
        tree.mc.to_file(tmp_path / name)
        with xr.open_datatree(tmp_path / name, **options) as opened:
            return opened.load().mc.unpack()

    xr.testing.assert_identical(saved(tree), tree)
    mean = tree.mc.mean()
    xf.testing.assert_allclose(saved(mean)["fine/light"].c, mean["fine/light"].c)
    fits = tree.mc.fit(MODEL, where="t >= 6")
    xf.testing.assert_allclose(saved(fits).mc.params["coarse"].E, fits.mc.params["coarse"].E)
    with pytest.raises(xf.FileFormatError, match="cannot hold a tree"):
        tree.mc.to_file(tmp_path / "tree.csv")


def test_a_saved_group_has_its_inherited_labels(tmp_path):
    child = xr.Dataset({"c": (("time", "t"), np.ones((5, 2)))})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"t": [4, 8]}), "a": child})
    tree.mc.to_netcdf(tmp_path / "tree.nc")
    assert xf.open_dataset(tmp_path / "tree.nc", group="a").t.values.tolist() == [4, 8]


@pytest.fixture(scope="module")
def draws():
    x = xf.simulate.chain([5000] * 4, 3.0, mean=xr.DataArray([1.0, 2.0], dims="school"), rng=1)
    return x.transpose("replica", "time", "school")


def test_chain_and_draw_are_replica_and_time(draws):
    posterior = draws.rename(replica="chain", time="draw").to_dataset(name="theta")
    expected = draws.mc.error()
    np.testing.assert_allclose(posterior.mc.error().theta, expected)
    np.testing.assert_allclose(posterior.to_dataframe().mc.error().theta, expected)
    mean = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": -posterior}).mc.mean()
    assert (mean["posterior"].theta + mean["log_likelihood"].theta).mc.error().max() == 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_arviz_posterior(draws):
    arviz = pytest.importorskip("arviz")
    data = arviz.convert_to_inference_data({"theta": draws.values})
    summary = data.posterior.mc.summary().theta
    np.testing.assert_allclose(summary.sel(stat="value"), draws.mean(["replica", "time"]))
    # Two estimators of one error, each good to about 4%.
    np.testing.assert_allclose(summary.sel(stat="error"), arviz.mcse(data).theta, rtol=0.1)
