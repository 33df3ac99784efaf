"""Writing a file so that a failure loses nothing."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """An old file is replaced whole or not at all, and keeps its permissions. A pipe or device is written to."""
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), content, old)
        else:
            Path(path).write_bytes(content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    partial = target.with_name(f".mpcqp-{secrets.token_hex(8)}.partial")  # the target's name may be at the limit
    mode = 0o666 if old is None else 0o600  # private until it has the old file's owner and mode
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with suppress(OSError):  # only root may give a file away
                    os.chown(partial, *owner)
            with suppress(OSError):  # not every file system has modes
                os.chmod(partial, stat.S_IMODE(old.st_mode))
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()
