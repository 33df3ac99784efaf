"""Entry points: compiled on first use, and kept on disk where that is possible."""

import gc
import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from . import TESTED_NUMBA
from .kernel import EntryPipeline
from .views import CHECKED

_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\w*)", re.MULTILINE)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A source file's hash, and the files of this package that it imports."""
    source = path.read_bytes()
    modules = (
        path.parents[len(dots) - 1].joinpath(*(module or name).decode().split(".")).with_suffix(".py")
        for dots, module, name in _RELATIVE_IMPORT.findall(source)
    )
    return hashlib.sha256(source).digest(), [module for module in modules if module.exists()]


def _fingerprint(path: Path) -> str:
    """numba notices edits only to an entry point's own file, so its name carries a hash of all that this imports."""
    files, digest = [path], hashlib.sha256(str(CHECKED).encode())
    for file in files:
        content, imported = _read(file)
        digest.update(content)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return digest.hexdigest()[:16]


class _VerifiedFiles:
    """Wraps numba's cache files, whose machine code it would run however damaged."""

    def __init__(self, files: Any) -> None:
        self._files = files

    @staticmethod
    def _digest(key: Any, content: bytes) -> bytes:
        # With the key, since processes that compile for different processors can race for one file name.
        return hashlib.sha256(repr(key).encode() + content).digest()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            digest, content = self._files.load(key)
            if digest == self._digest(key, content):
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        entry = self._digest(key, content), content
        try:
            self._files.save(key, entry)
        except Exception:
            with suppress(OSError):  # a full disk
                self._files.flush()  # an empty index replaces a damaged one
                self._files.save(key, entry)


class _Notice(event.Listener):
    """Tells a person at a terminal, once, why nothing happens for a while."""

    given = False

    def on_start(self, _: Any) -> None:
        if not _Notice.given and sys.stderr is not None and sys.stderr.isatty():
            print("mpcqp: compiling for this machine. It takes up to a minute, once.", file=sys.stderr, flush=True)
        _Notice.given = True

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _rare_collections() -> Iterator[None]:
    """The compiler keeps millions of objects, and walking them all again and again takes a tenth of its time."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young and max(young, 200_000), middle, old)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


class EntryPoint:
    """Calling it returns the compiled function."""

    def __init__(self, signature: str, announce: bool, options: dict[str, Any], function: Any) -> None:
        self._signature, self._announce, self._options, self._function = signature, announce, options, function
        self._name = function.__qualname__
        self._result: Any = None

    def __call__(self) -> Any:
        return (self._result or self.result()).entry_point

    def result(self) -> Any:
        """numba's record of the compilation, with the LLVM module."""
        with global_compiler_lock:
            if self._result is None:
                self._result = self._compile_or_load()
        return self._result

    def bitcode(self) -> bytes:
        return bytes(self.result().library._get_module_for_linking().as_bitcode())

    def _compile_or_load(self) -> Any:
        if config.DISABLE_JIT:
            raise RuntimeError("mpcqp's kernels exist only as compiled code: unset NUMBA_DISABLE_JIT")
        self._function.__qualname__ = f"{self._name}_{_fingerprint(Path(self._function.__code__.co_filename))}"
        try:
            own = {} if self._options.get("parallel") else dict(_nrt=False, pipeline_class=EntryPipeline)
            dispatcher = numba.njit(**dict(nogil=True, no_cfunc_wrapper=True) | own | self._options)(self._function)
            with suppress(RuntimeError):  # no writable folder
                dispatcher.enable_caching()
                dispatcher._cache._cache_file = _VerifiedFiles(dispatcher._cache._cache_file)
            notice = event.install_listener("numba:compile", _Notice()) if self._announce else nullcontext()
            with notice, _rare_collections():
                dispatcher.compile(self._signature)
        except (MemoryError, OSError):
            raise
        except Exception as error:
            raise RuntimeError(f"mpcqp could not compile with numba {numba.__version__}. {TESTED_NUMBA}") from error
        (result,) = dispatcher.overloads.values()
        return result


def entry_point(signature: str, announce: bool = False, **options: Any) -> Callable[[Any], EntryPoint]:
    """Make a function one that Python can call. It allocates nothing, and by default releases the GIL."""
    return partial(EntryPoint, signature, announce, options)


class KernelTask(EntryPoint):
    """A kernel that other compiled code calls by its address. It is compiled when a record first needs that."""

    def __init__(self, kernel: Any, locate: Callable[[], int]) -> None:
        super().__init__("int64()", True, {}, locate)
        self.kernel = kernel

    @cached_property
    def address(self) -> int:
        return int(self()())


def task_of(kernel: Any) -> Callable[[Callable[[], int]], KernelTask]:
    """Decorates a function that returns the kernel's `task_address`."""
    return partial(KernelTask, kernel)
