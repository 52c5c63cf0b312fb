"""The zip file: its manifest, its arrays, and the errors for one that cannot be opened."""

import io
import json
import os
import platform
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsem.atomic import write_atomically
from jaxsem.errors import JaxsemError
from jaxsem.version import __version__

FORMAT, VERSION = "jaxsem", 2
_MANIFEST = "manifest.json"
_ZIP_START = b"PK\x03\x04"
# What zipfile, json and NumPy raise at bytes that are not what they should be.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


def versions() -> dict[str, str]:
    """Return the releases that a result made now owes its numbers to."""
    libraries = {module.__name__: module.__version__ for module in (jax, np, pd)}
    return {"jaxsem": __version__, **libraries, "python": platform.python_version()}


def write_archive(
    path: str | os.PathLike[str],
    manifest: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    texts: Mapping[str, str],
) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **manifest}, indent=1, allow_nan=False)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in {_MANIFEST: text, **texts}.items():
            archive.writestr(name, member.encode(errors="backslashreplace"))
        for name, array in arrays.items():
            stream = io.BytesIO()
            np.save(stream, array, allow_pickle=False)
            archive.writestr(name, stream.getbuffer())
    write_atomically(path, content.getvalue())


def read_archive(path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest, and the arrays by member name."""
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            content = stream.read(len(_ZIP_START))
            content += stream.read() if content == _ZIP_START else b""
    except (OSError, ValueError) as error:
        raise JaxsemError(f"Cannot read '{path}': {getattr(error, 'strerror', None) or error}.") from error
    foreign = JaxsemError(f"'{path}' is not a result saved by jaxsem. Data files are read by read_data.")
    if not content.startswith(_ZIP_START):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
            if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                raise foreign
            _check_version(path, manifest)
            # Reading a member whole is what checks its checksum.
            arrays = {
                name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except JaxsemError:
        raise
    except _DAMAGE as error:
        raise damaged(path, error) from error
    return manifest, arrays


def _check_version(path: str, manifest: Mapping[str, Any]) -> None:
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, f"its format version is {version!r}")
    if version > VERSION:
        raise JaxsemError(
            f"'{path}' has format version {version}, from a newer jaxsem. This one ({__version__}) reads up to "
            f"version {VERSION}; upgrade it."
        )


def damaged(path: str, cause: object) -> JaxsemError:
    cause = f"it lacks {cause}" if isinstance(cause, KeyError) else cause
    return JaxsemError(f"The file '{path}' is damaged or cut short: {str(cause).rstrip('.')}.")
