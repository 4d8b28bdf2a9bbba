"""Analyses of data that dask holds in chunks. dask is imported only when it holds some."""
