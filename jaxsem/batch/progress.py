"""A progress bar with the time left."""

import sys
import time

_WIDTH = 24
_SECONDS_BETWEEN_UPDATES = 0.1


class Progress:
    """Writes to standard error if `shown`, or by default if that is a terminal."""

    def __init__(self, total: int, done: int, shown: bool | None) -> None:
        self.total, self.done = total, done
        self.shown = (sys.stderr is not None and sys.stderr.isatty()) if shown is None else shown
        self._first: tuple[float, int] | None = None
        self._written = 0.0
        self._write("compiling" if done < total else "done")

    def advance(self, count: int) -> None:
        self.done += count
        now = time.monotonic()
        # The first chunk includes compiling, so the rate is measured from its end.
        self._first = self._first or (now, self.done)
        since, then = self._first
        if self.done == self.total:
            self._write("done")
        elif now - self._written > _SECONDS_BETWEEN_UPDATES and now - since > _SECONDS_BETWEEN_UPDATES:
            minutes, seconds = divmod(round((self.total - self.done) * (now - since) / (self.done - then)), 60)
            self._write(f"{minutes}:{seconds:02d} left")
            self._written = now

    def _write(self, note: str) -> None:
        if self.shown:
            bar = "#" * (_WIDTH * self.done // self.total)
            print(f"\r[{bar:<{_WIDTH}}] {self.done:,}/{self.total:,} {note:<14}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.shown:
            print(file=sys.stderr, flush=True)
