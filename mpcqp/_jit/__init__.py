"""The small dialect of numba that the kernels are written in: vectors, views and records."""

import numba

TESTED_NUMBA = "It is tested with numba 0.60 to 0.68: pip install 'numba>=0.60,<0.69'"

try:  # these reach below numba's documented interface
    from . import cache, kernel, record, vector, views  # noqa: F401
except (ImportError, AttributeError) as error:
    raise ImportError(f"mpcqp does not work with numba {numba.__version__}. {TESTED_NUMBA}") from error
