"""Calling the readers of binary formats, most of which are optional."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from jaxsem.errors import JaxsemError


def reader_module(name: str, extra: str) -> ModuleType:
    """Import a reader, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise JaxsemError(
            f'This format needs the package {name}. Install it with `pip install ".[{extra}]"` in the checkout.'
        ) from None


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Report a reader's failure as ours: on a damaged file each raises errors of many unrelated types."""
    try:
        yield
    except (JaxsemError, MemoryError, Warning):
        raise
    except Exception as error:
        raise JaxsemError(f"It is damaged, protected or not {kind} file ({error}).") from error
