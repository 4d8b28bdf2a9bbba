"""The files of QMBF and MBF: data, bootstrap ensembles and fit settings."""

from xcorrfit._io.qmbf.data import (
    looks_like_binary,
    looks_like_text,
    read_binary_data,
    read_text_data,
    write_binary_data,
    write_text_data,
)
from xcorrfit._io.qmbf.ensembles import read_bse, write_bse
from xcorrfit._io.qmbf.mbf import MbfFile, read_mbf
from xcorrfit._io.qmbf.samples import bootstrap_draws, load_samples, multifit_draws

__all__ = [
    "MbfFile",
    "bootstrap_draws",
    "load_samples",
    "looks_like_binary",
    "looks_like_text",
    "multifit_draws",
    "read_binary_data",
    "read_bse",
    "read_mbf",
    "read_text_data",
    "write_binary_data",
    "write_bse",
    "write_text_data",
]
