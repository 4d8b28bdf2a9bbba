"""The `.mc` accessors: signatures, docstrings and delegation."""
