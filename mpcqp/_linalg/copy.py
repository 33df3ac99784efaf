"""Copying doubles between views."""

from .._jit.kernel import kernel
from .._jit.views import Floats


@kernel
def copy_floats(target: Floats, source: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]
