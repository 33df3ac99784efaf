"""The file format of a problem.

Version 1 is an .npz archive with no pickles. `mpcqp_format` holds the version, `horizon` the
horizon, and every field of `Problem` is an array of doubles under its own name. Only `QN` may be
missing, and then follows `Q`.
"""

import io
import os
import zipfile
from typing import Any

import numpy as np

from .fields import FIELDS
from .files import write_whole

VERSION = 1
_VERSION_KEY = "mpcqp_format"


def save_arguments(arguments: dict[str, Any], path: str | os.PathLike[str]) -> None:
    archive = io.BytesIO()
    contents: dict[str, Any] = {_VERSION_KEY: VERSION, **arguments}
    np.savez_compressed(archive, **contents)
    write_whole(path, archive.getvalue())


def load_arguments(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.fspath(path)
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not a saved mpcqp problem: it is not an .npz archive")
        try:
            with zipfile.ZipFile(file) as archive:
                is_ours = f"{_VERSION_KEY}.npy" in archive.namelist()
                arrays = {
                    member.removesuffix(".npy"): np.lib.format.read_array(archive.open(member), allow_pickle=False)
                    for member in archive.namelist()
                    if is_ours
                }
                if is_ours and (member := archive.testzip()):
                    raise ValueError(f"bad checksum of {member}")
        except Exception as error:  # zipfile, zlib and numpy each have their own ways to say so
            raise ValueError(f"{name} is damaged: {error}") from None
    if not is_ours:
        raise ValueError(f"{name} is not a saved mpcqp problem: it has no {_VERSION_KEY!r} entry")
    version = arrays.pop(_VERSION_KEY)
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r:.40}")
    if version > VERSION:
        raise ValueError(f"{name} has format version {version}, from a newer mpcqp; this one reads up to {VERSION}")
    odd = (arrays.keys() ^ {"horizon", *FIELDS}) - {"QN"}
    if odd:
        raise ValueError(f"{name} is damaged: missing or unknown entries {', '.join(sorted(odd))}")
    return arrays
