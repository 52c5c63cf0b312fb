"""Opening a user's file and telling its format from its first bytes."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsem.errors import JaxsemError, suggestion

MOST_BYTES = 500_000_000

# Contents go before the name: many a ".xls" is really text, and many a ".csv" a workbook.
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
}
_UNSIGNED = {".dta": "dta", ".por": "por"}
_FOREIGN_SUFFIXES = {".rds", ".rda", ".rdata", ".sas7bdat", ".xpt", ".ods", ".xlsb", ".numbers", ".docx", ".doc"}
_FOREIGN_SIGNATURES = (b"%PDF", b"{\\rtf", b"\x1f\x8b", b"\xfd7zXZ", b"ARROW1")


@dataclass(frozen=True)
class File:
    """A file's path, bytes and format: text, xlsx, xls, sav, por, dta, parquet or other."""

    path: Path
    content: bytes
    format: str


def open_file(source: Any) -> File:
    """Read a local file whole, once, so that a pipe works too."""
    if not isinstance(source, str | os.PathLike):
        raise JaxsemError(f"Expected the path of a file, not a {type(source).__name__}.")
    name = os.fsdecode(source)
    if "://" in name[:12]:
        raise JaxsemError(f"'{name}' is a web address. Download the file and give its path.")
    if "\n" in name or "\0" in name:
        raise JaxsemError(f"Expected the path of a file, not text such as {name[:40]!r}.")
    path = Path(os.path.expanduser(name))
    try:
        content = _bounded_content(path)
    except FileNotFoundError:
        raise JaxsemError(f"The file '{path}' does not exist.{_nearest_file(path)}") from None
    except OSError as error:
        raise JaxsemError(f"The file '{path}' cannot be read: {error.strerror}.") from None
    return File(path, content, _format(path, content))


def _bounded_content(path: Path) -> bytes:
    blocks, size = [], path.stat().st_size
    if size <= MOST_BYTES:
        size = 0
        with path.open("rb") as stream:
            while size <= MOST_BYTES and (block := stream.read(1 << 20)):
                blocks.append(block)
                size += len(block)
    if size > MOST_BYTES:
        raise JaxsemError(
            f"The file '{path}' is over the limit of {MOST_BYTES // 10**6} MB. "
            "Read the columns that you need with pandas or polars, and pass the frame."
        )
    return b"".join(blocks)


def _nearest_file(path: Path) -> str:
    try:
        return suggestion(path.name, os.listdir(path.parent))
    except OSError:
        return ""


def _format(path: Path, content: bytes) -> str:
    suffix = path.suffix.lower()
    if suffix in _FOREIGN_SUFFIXES or suffix == ".zip" or content.startswith(_FOREIGN_SIGNATURES):
        return "other"
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or suffix == ".parquet"):
        return "parquet"
    for signature, name in _SIGNATURES.items():
        if content.startswith(signature):
            return name
    return _UNSIGNED.get(suffix, "text")
