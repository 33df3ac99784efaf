"""`python -m mpcqp` compiles the solver into the disk cache."""

import argparse
from time import perf_counter

from . import __version__, precompile

if __name__ == "__main__":
    description = "Compile mpcqp for this machine. NUMBA_CACHE_DIR sets where the result is kept."
    argparse.ArgumentParser("python -m mpcqp", description=description).parse_args()
    began = perf_counter()
    precompile()
    print(f"mpcqp {__version__} is ready ({perf_counter() - began:.1f} s)")
