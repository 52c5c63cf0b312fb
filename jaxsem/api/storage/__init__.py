"""Results in one open file: a zip of JSON, NumPy arrays and CSV tables. `docs/saving.md` defines the format."""

from jaxsem.api.storage.files import load, save

__all__ = ["load", "save"]
