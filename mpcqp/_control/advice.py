"""Warnings that point at the caller's line, however deep they arise."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
