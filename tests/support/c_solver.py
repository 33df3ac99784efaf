"""An exported solver, built into a shared library and called through ctypes."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest

NEEDS_CC = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
_TYPES = {"int ": ctypes.c_int, "double ": ctypes.c_double}
_MARGIN, _DIRT = 128, 0xA5


def shell(command, folder, **options):
    """What the command printed."""
    result = subprocess.run(command.split(), cwd=folder, capture_output=True, timeout=300, **options)
    assert result.returncode == 0, f"{command} returned {result.returncode}: {result.stderr.decode()}"
    return result.stdout


class Library:
    """Its macros are attributes, without their prefix."""

    def __init__(self, folder, name):
        shell(f"cc -shared {name}.o -lm -o {name}.so", folder)
        library, header = ctypes.CDLL(str(folder / f"{name}.so")), (folder / f"{name}.h").read_text()
        macros = re.findall(rf"^#define {name.upper()}_(\w+) \(?(-?\d+)", header, re.M)
        vars(self).update({macro: int(value) for macro, value in macros})
        self.folder, self.functions = folder, {}
        for result, function, parameters in re.findall(rf"^((?!static)\w[\w *]*?){name}_(\w+)\((.*)\);", header, re.M):
            self.functions[function] = called = library[f"{name}_{function}"]
            called.restype = _TYPES.get(result, ctypes.c_void_p)
            called.argtypes = [
                ctypes.c_void_p if "*" in p else _TYPES[p.split()[0] + " "] for p in parameters.split(",")
            ]


class CSolver:
    """The library's functions as methods, in dirty memory that starts `misalignment` bytes after a cache line."""

    def __init__(self, library, misalignment=1):
        self.library, self.memory = library, np.full(library.MEMORY + 3 * _MARGIN, _DIRT, np.uint8)
        self.start = _MARGIN + -self.memory.ctypes.data % 64 + misalignment
        self.address = library.functions["init"](self.memory.ctypes.data + self.start)

    def __getattr__(self, name):
        def call(*arguments):
            arrays = [np.ascontiguousarray(a, float) if isinstance(a, np.ndarray | list) else a for a in arguments]
            plain = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arrays]
            return self.library.functions[name](self.address, *plain)

        return call

    def array(self, name, shape):
        return np.ndarray(shape, float, self.memory, getattr(self, name)() - self.memory.ctypes.data).copy()

    def stayed_in_its_memory(self):
        return (np.r_[self.memory[: self.start], self.memory[self.start + self.library.MEMORY :]] == _DIRT).all()
