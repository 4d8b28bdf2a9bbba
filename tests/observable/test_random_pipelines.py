"""Random chains of xarray's operations on several ensembles, against finite differences."""

import numpy as np
import pytest
import xarray as xr
from observable.twins import check

from xcorrfit._observable import projection


def labels(x, d):
    return x.assign_coords({d: np.arange(x.sizes[d])})


def grouped(x, d):
    return x.assign_coords(group=(d, np.arange(x.sizes[d]) // 2)).groupby("group")


def weights(x, d):
    return xr.DataArray(1.0 + np.arange(x.sizes[d]), dims=d)


def assigned(x, d, y):
    x = x.copy()
    x[{d: 0}] = y.mean()
    return x


# Each takes the running result, one of its dimensions and a second input, and keeps the dimensions.
STEPS = [
    lambda x, d, y: np.sin(x) + 0.3 * x,
    lambda x, d, y: np.log1p(x**2),
    lambda x, d, y: x / (2 + np.cos(x.roll({d: 1}))),
    lambda x, d, y: x * y.mean() - y.std(),
    lambda x, d, y: x + y.reindex_like(x, fill_value=0.5),
    lambda x, d, y: x - 0.7 * x.mean(d),
    lambda x, d, y: x / (1 + x.var(d)),
    lambda x, d, y: x + x.median(d) - 0.2 * x.max(d),
    lambda x, d, y: x + np.cos(x).prod(d),
    lambda x, d, y: x.shift({d: 1}),
    lambda x, d, y: x.fillna(y.sum()),
    lambda x, d, y: x.where(x[d] != 1, y.isel(t=0, drop=True).min()),
    lambda x, d, y: x.clip(-0.77, 1.23),
    lambda x, d, y: x.cumsum(d),
    lambda x, d, y: np.cos(x).cumprod(d),
    lambda x, d, y: x.transpose(d, ...),
    lambda x, d, y: labels(x.isel({d: slice(None, None, -1)}), d),
    lambda x, d, y: labels(x.isel({d: [1, 0, 1, -1]}), d),
    lambda x, d, y: labels(x.sortby(np.sin(3 * x[d])), d),
    lambda x, d, y: labels(x.pad({d: (1, 1)}, mode="reflect").diff(d), d),
    lambda x, d, y: labels(xr.concat([x, x * y.mean()], d), d),
    lambda x, d, y: x.reindex({d: np.arange(x.sizes[d] + 1)}),
    lambda x, d, y: x.stack(z=x.dims).roll(z=2).unstack("z"),
    lambda x, d, y: x.rolling({d: 2}).construct("window").mean("window"),
    lambda x, d, y: x + x.coarsen({d: 2}, boundary="pad").mean().sum(d),
    lambda x, d, y: (grouped(x, d) - 0.6 * grouped(x, d).mean()).drop_vars("group"),
    lambda x, d, y: x - 0.4 * x.weighted(weights(x, d)).mean(d),
    lambda x, d, y: x + xr.dot(x.fillna(0), np.cos(x).fillna(1), dim=d) / 9,
    lambda x, d, y: x.differentiate(d),
    lambda x, d, y: x + x.fillna(0).integrate(d) / 5,
    lambda x, d, y: (np.exp(1j * x) * (y.mean() + 1j)).imag,
    assigned,
]


@pytest.mark.filterwarnings("ignore:(All-NaN|Mean of empty|Degrees of freedom):RuntimeWarning")
@pytest.mark.parametrize("seed", range(len(STEPS)))
def test_pipeline(seed, monkeypatch):
    if seed % 2:  # project wherever that is possible
        monkeypatch.setattr(projection, "SMALL_JACOBIAN", 0)
        monkeypatch.setattr(projection, "FILLED_ROW", 1)
    rng = np.random.default_rng(seed)
    coords = {"ensemble": range(3), "t": range(5)}
    x, y = (xr.DataArray(rng.normal(size=(3, 5)), coords) for _ in range(2))
    chosen = [seed % len(STEPS), *rng.integers(len(STEPS), size=5)]
    dims = rng.choice(list(coords), len(chosen)).tolist()

    def pipeline(x, y):
        for step, d in zip(chosen, dims, strict=True):
            x = STEPS[step](x, d, y)
        return x

    check(pipeline, x, y)
