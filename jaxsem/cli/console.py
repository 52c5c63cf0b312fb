"""Results to standard output and messages to standard error, whatever the terminal can show."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import TextIO

_SPELT_OUT = {"Γ": "Gamma", "Σ": "Sigma", "χ": "chi", "²": "^2", "−": "-", "–": "-", "—": "-", "×": "x", "±": "+/-"}
_OPTION = re.compile(
    r"\b(group|group_label|variables|keep_location|header|sep|decimal|encoding|sheet|na_values|moments|missing|"
    r"estimator|se|test|likelihood|meanstructure|names|sd)=(?![~=])"
)


def _shown(text: str, encoding: str) -> str:
    """The text, with each character that the encoding lacks spelt out or escaped."""

    def shown(match: re.Match[str]) -> str:
        try:
            return match[0].encode(encoding).decode(encoding)
        except UnicodeError:
            return _SPELT_OUT.get(match[0]) or ascii(match[0])[1:-1]

    return re.sub(r"[^\x00-\x7f]", shown, text)


def write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError("The standard output is closed.")
    stream.write(_shown(text, stream.encoding or "utf-8"))
    stream.flush()


def show(text: str) -> None:
    """A result, for a reader."""
    write(text.rstrip("\n") + "\n", sys.stdout)


def show_data(text: str) -> None:
    """A result for a program: UTF-8 whatever the locale, so that no label is altered."""
    if hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
    else:
        write(text, sys.stdout)


def say(message: str) -> None:
    # A message that cannot be delivered must not cost the result.
    with contextlib.suppress(OSError):
        write(f"jaxsem: {message}\n", sys.stderr)


def with_flags(message: str) -> str:
    """The library's messages name its keywords; add how they are spelt here."""
    names = dict.fromkeys(_OPTION.findall(message))
    flags = ", ".join(f"{name}= is --{name.replace('_', '-')}" for name in names)
    return f"{message} (Here {flags}.)" if flags else message


def streams_meet() -> bool:
    """Whether results and messages go to one terminal, file or pipe."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False


class Warnings:
    """Says each warning once. `given` lists them all."""

    def __init__(self) -> None:
        self.given: list[str] = []
        self._held: list[str] | None = None

    def add(self, message: str) -> None:
        if message in self.given:
            return
        self.given.append(message)
        if self._held is None:
            say(f"warning: {with_flags(message)}")
        else:
            self._held.append(message)

    @contextlib.contextmanager
    def held(self) -> Iterator[list[str]]:
        """Keep new warnings in a list until the block ends, so that it may take some out."""
        held: list[str] = []
        self._held = held
        try:
            yield held
        finally:
            self._held = None
            for message in held:
                say(f"warning: {with_flags(message)}")
