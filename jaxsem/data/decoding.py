"""The bytes of a file to text."""

from pathlib import Path
from typing import Any


def read_text(path: Any, encoding: str | None = None) -> str:
    """The text of a file."""
    return Path(path).read_text(encoding or "utf-8-sig")
