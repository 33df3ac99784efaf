"""A solver as a C header and an object file, made from the very kernels that Python runs."""
