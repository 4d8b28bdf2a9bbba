"""numba kernels on bare arrays."""
