"""Small dense SIMD kernels, for sizes that are known only at run time."""
