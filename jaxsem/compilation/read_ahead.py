"""Load the stored programs that are likely to be wanted next, on a second core.

An analysis tends to use its programs in the same order as the last time, and the entries' times of last use record that
order. A wrong guess costs a few loads in the background, and changes no result.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax

_PROGRAMS_AHEAD = 4


class ReadAhead:
    """The entries of one folder whose names match `pattern`, in the order in which they were last used."""

    def __init__(self, folder: Path, pattern: str) -> None:
        times = {}
        for path in folder.glob(pattern):
            # Another process may be deleting it.
            with contextlib.suppress(OSError):
                times[path] = path.stat().st_mtime_ns
        self._unused = sorted(times, key=times.__getitem__)
        self._loads: dict[Path, Future[jax.stages.Compiled]] = {}
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(1)

    def take(self, path: Path, load: Callable[[Path], jax.stages.Compiled]) -> jax.stages.Compiled | None:
        """Start to `load` the entries that followed this one, and return its program if that was loaded ahead."""
        with self._lock:
            if path not in self._unused:
                return None
            place = self._unused.index(path)
            del self._unused[place]
            own, following = self._loads.pop(path, None), self._unused[place : place + _PROGRAMS_AHEAD]
            for passed in self._loads.keys() - following:
                self._loads.pop(passed).cancel()
            self._loads |= {one: self._pool.submit(load, one) for one in following if one not in self._loads}
        return None if own is None or own.cancel() or own.exception() else own.result()
