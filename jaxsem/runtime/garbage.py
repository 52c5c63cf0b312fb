"""Spare the garbage collector a search through objects that will all be kept."""

import contextlib
import gc
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the collector for an import or a trace, which keeps most of what it allocates."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if not gc.get_freeze_count():
                # This moves all objects to the oldest generation without searching them twice on the way.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def keep_freed_memory() -> None:
    """Once glibc has had so large a block back, it keeps smaller ones and does not fetch their pages anew each time."""
    np.empty(1 << 21)
