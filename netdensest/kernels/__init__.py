"""What the numba kernels share: decorators, their disk cache, hashes and searches of sorted arrays."""
