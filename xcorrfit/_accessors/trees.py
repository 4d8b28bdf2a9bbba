"""The accessor of DataTrees."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xcorrfit._accessors.forwarding import Forwarding, call
from xcorrfit._errors import DataError, FileFormatError, XcorrfitError
from xcorrfit._fitting.stored import is_fit
from xcorrfit._io import packing
from xcorrfit._io.atomic import atomic_path
from xcorrfit._io.open import format_of_suffix
from xcorrfit._io.text import PathLike
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics.portions import ensembles_in, replaced, without_ensembles
from xcorrfit._statistics.roles import Labelled, roles_of
from xcorrfit._statistics.samples import has_errors

# ArviZ's groups that hold further quantities on the draws of its posterior.
_ON_POSTERIOR = (
    "sample_stats",
    "log_likelihood",
    "log_prior",
    "posterior_predictive",
    "predictions",
)
# Each group is complete in itself, so that it can be opened alone.
_WHOLE_GROUPS: dict[str, Any] = {"mode": "w", "compute": True, "write_inherited_coords": True}
_BY_PARAMETER = ("p0", "priors", "fixed")


def _named(node: xr.DataTree) -> xr.Dataset:
    """The data of a node; samples that name no ensemble take its path for one."""
    data = node.to_dataset()
    try:
        roles = roles_of(data, SETTING_NAMES)
    except DataError:  # the method will report it, unless it is the cure
        return data
    if node.name in _ON_POSTERIOR and "posterior" in node.siblings:
        node = node.siblings["posterior"]
    named = roles.ensemble in data.variables or roles.ensemble in data.dims
    if named or node.is_root or not any(map(roles.is_samples, data.values())):
        return data
    return data.assign_coords({roles.ensemble: node.path.lstrip("/")})


def _is_exact(data: xr.Dataset) -> bool:
    try:
        return not (is_fit(data) or has_errors(data, roles_of(data, SETTING_NAMES)))
    except DataError:
        return False


def _ensembles(data: xr.Dataset) -> set[str]:
    try:
        return ensembles_in(data)
    except DataError:
        return set()


def _at(path: str, whole: bool, tree: xr.DataTree) -> Labelled:
    """What an argument that is a tree holds for one node: its only variable, unless `whole`."""
    if (node := dict(tree.subtree_with_keys).get(path)) is None:
        raise DataError(f"The tree given as an argument has no node {path!r}. Add it.")
    data = _named(node)
    return data if whole or len(data) != 1 else next(iter(data.values()))


class _Each(dict):
    """Callables by path, such as each node's ``plot``, to be used as if they were one."""

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {path: own(*args, **kwargs) for path, own in self.items()}

    def __getattr__(self, name: str) -> _Each:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Each({path: getattr(own, name) for path, own in self.items()})


def _assembled(tree: xr.DataTree, results: Mapping[str, xr.Dataset]) -> xr.DataTree:
    try:
        return xr.DataTree.from_dict(dict(results), name=tree.name)
    except ValueError as error:
        raise DataError(
            "These results cannot form a tree, in which a node must have the labels of its "
            "parents. Keep data in the leaves of the tree only."
        ) from error


@xr.register_datatree_accessor("mc")
class TreeAccessor(Forwarding):
    """Monte Carlo analysis of each node of a tree, with the methods of a Dataset's ``.mc``.

    Nodes are independent ensembles, named by their path unless they have an ``ensemble`` of their
    own. Results form a tree, or else a dictionary by path. Nodes without errors pass through, and
    an argument that is a tree gives each node its own.

    Examples
    --------
    >>> import xarray as xr, xcorrfit as xf
    >>> runs = {"a": xf.simulate.chain(500, 1, rng=1), "b": xf.simulate.chain(900, 2, rng=2)}
    >>> tree = xr.DataTree.from_dict({path: x.to_dataset(name="x") for path, x in runs.items()})
    >>> int(tree.mc.summary()["b"].x.sel(stat="n_samples"))
    900
    """

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        nodes = dict(self._obj.subtree_with_keys)
        filled = {path: _named(node) for path, node in nodes.items() if node.data_vars}
        ensembles = {path: _ensembles(data) for path, data in filled.items()}
        everywhere = set().union(*ensembles.values())
        results, refusals = {}, []
        for path, data in filled.items():
            try:
                given = replaced(args, xr.DataTree, partial(_at, path, name == "fit"))
                keywords = {
                    key: replaced(value, xr.DataTree, partial(_at, path, key in _BY_PARAMETER))
                    for key, value in kwargs.items()
                }
                keywords = without_ensembles(keywords, everywhere - ensembles[path])
                results[path] = call(data, name, *given, **keywords)
            except XcorrfitError as error:
                error.args = (f"In the node {nodes[path].path!r}: {error}",)
                if not _is_exact(data):
                    raise
                refusals.append(error)
        if not results:
            raise refusals[0] if refusals else DataError("No node of this tree has any variables.")
        if not all(isinstance(result, Labelled) for result in results.values()):
            return _Each(results) if all(map(callable, results.values())) else results
        datasets = {path: packing.as_dataset(result) for path, result in results.items()}
        # Labels that a node only hands down have gone into the results below it.
        bare = {path: xr.Dataset(attrs=node.attrs) for path, node in nodes.items()}
        return _assembled(self._obj, bare | filled | datasets)

    def pack(self) -> xr.DataTree:
        """This tree with each node as plain numbers and text, for xarray's own writers.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> tree = xr.DataTree.from_dict({"a": xf.gaussian("2.0(1)").to_dataset(name="x")})
        >>> list(tree.mc.pack()["a"].data_vars)
        ['x', 'x__mc']
        """
        return self._obj.map_over_datasets(lambda data: packing.pack(data.copy()))

    def unpack(self) -> xr.DataTree:
        """The tree that `pack` was given, or that `to_netcdf` saved.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> tree = xr.DataTree.from_dict({"a": xf.gaussian("2.0(1)").to_dataset(name="x")})
        >>> print(tree.mc.pack().mc.unpack()["a"].x.data)
        2.00(10)
        """
        return self._obj.map_over_datasets(lambda data: packing.unpack_dataset(data.copy()))

    def to_netcdf(self, path: PathLike, **options: Any) -> None:
        """Save the tree without loss, a group for each node. A failed write leaves no trace.

        ``xr.open_datatree(path).mc.unpack()`` reads it back. `options` go to
        `xarray.DataTree.to_netcdf`.

        Examples
        --------
        >>> import tempfile, xarray as xr, xcorrfit as xf
        >>> tree = xr.DataTree.from_dict({"a": xf.gaussian("2.0(1)").to_dataset(name="x")})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tree.mc.to_netcdf(f"{folder}/tree.nc")
        ...     print(xf.open_dataset(f"{folder}/tree.nc", group="a").x.data)
        2.00(10)
        """
        with atomic_path(path) as temporary:
            self.pack().to_netcdf(temporary, **options, **_WHOLE_GROUPS)

    def to_file(self, path: PathLike, format: str | None = None) -> None:
        """Save the tree as netCDF or zarr, the formats that have groups.

        Examples
        --------
        >>> import tempfile, xarray as xr, xcorrfit as xf
        >>> tree = xr.DataTree.from_dict({"a": xf.gaussian("2.0(1)").to_dataset(name="x")})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tree.mc.to_file(f"{folder}/tree.nc")
        """
        name = format.lower() if format else format_of_suffix(Path(path))
        if name not in ("netcdf", "zarr"):
            raise FileFormatError(
                f"The format {name!r} cannot hold a tree. Use netCDF or zarr, or write the nodes "
                "one by one with tree[path].dataset.mc.to_file."
            )
        if name == "netcdf":
            return self.to_netcdf(path)
        with atomic_path(path) as temporary:
            self.pack().to_zarr(temporary, consolidated=False, **_WHOLE_GROUPS)
