"""Entry points: compiled on first use, and kept on disk where that is possible."""

import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.errors import NumbaError

from .views import CHECKED

_KERNEL_FOLDERS = ("_jit", "_linalg", "_riccati", "_methods")
_lock = threading.RLock()


@cache
def _fingerprint() -> str:
    """numba notices edits only to an entry point's own file, so its name carries a hash of all the kernels."""
    package, digest = Path(__file__).parents[1], hashlib.sha256(b"checked" if CHECKED else b"")
    for folder in _KERNEL_FOLDERS:
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Notice(event.Listener):
    """Tells a person at a terminal, once, why nothing happens for a while."""

    given = False

    def on_start(self, _: Any) -> None:
        if not _Notice.given and sys.stderr is not None and sys.stderr.isatty():
            print("mpcqp: compiling for this machine. It takes up to a minute, once.", file=sys.stderr, flush=True)
        _Notice.given = True

    def on_end(self, _: Any) -> None:
        pass


def entry_point(signature: str, announce: bool = False, **options: Any) -> Callable[[Any], Callable[[], Any]]:
    """Replace a function by one that returns its compiled form, which releases the GIL."""

    def decorate(function: Any) -> Callable[[], Any]:
        name = function.__qualname__

        @cache
        def compile_or_load() -> Any:
            function.__qualname__ = f"{name}_{_fingerprint()}"
            jit = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)
            dispatcher = jit(function)
            try:
                dispatcher.enable_caching()
                return _compile(dispatcher, signature, announce)
            except (NumbaError, MemoryError):
                raise
            except Exception:  # no writable folder, a full disk, or a damaged file
                with suppress(Exception):
                    dispatcher._cache.flush()  # an empty index replaces a damaged one
                    return _compile(dispatcher, signature, announce)
                return _compile(dispatcher if dispatcher.signatures else jit(function), signature, announce)

        def compiled() -> Any:
            with _lock:
                return compile_or_load()

        return cache(compiled)

    return decorate


def _compile(dispatcher: Any, signature: str, announce: bool) -> Any:
    if not announce:
        return dispatcher.compile(signature)
    with event.install_listener("numba:compile", _Notice()):
        return dispatcher.compile(signature)
