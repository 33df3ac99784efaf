import os

# The oracles' matrices are small, and BLAS threads would only spin beside the solver's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
