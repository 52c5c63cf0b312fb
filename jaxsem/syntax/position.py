"""Places in model text, and errors that point at them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from jaxsem.errors import JaxsemError

_CHARACTERS_EITHER_SIDE = 60


@dataclass(frozen=True, slots=True)
class Position:
    """A place in the model text; both counts start at 1."""

    line: int
    column: int

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}"


START = Position(1, 1)


class ModelTextError(JaxsemError):
    """A fault at a known place in the model text."""

    def __init__(self, position: Position, reason: str, line: str | None = None) -> None:
        super().__init__(position, reason, line)
        self.position, self.reason, self.line = position, reason, line

    def __str__(self) -> str:
        message = f"Model text, {self.position}: {self.reason}"
        return message if self.line is None else f"{message}\n{_excerpt(self.line, self.position.column)}"


@contextmanager
def quoting(text: str) -> Iterator[None]:
    """Add the line at fault to any `ModelTextError` raised inside."""
    try:
        yield
    except ModelTextError as error:
        lines = text.removeprefix("\ufeff").splitlines()
        if error.line is not None or error.position.line > len(lines):
            raise
        raise ModelTextError(error.position, error.reason, lines[error.position.line - 1]) from None


def shown(text: str) -> str:
    """Quote a piece of the user's text for a message, and cut it short if it is long."""
    cut = text[:_CHARACTERS_EITHER_SIDE] + ("..." if len(text) > _CHARACTERS_EITHER_SIDE else "")
    return f"'{_printable(cut)}'"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _excerpt(line: str, column: int) -> str:
    start, end = max(0, column - 1 - _CHARACTERS_EITHER_SIDE), column + _CHARACTERS_EITHER_SIDE
    before = ("..." if start else "") + _printable(line[start : column - 1]).lstrip()
    after = _printable(line[column - 1 : end]).rstrip() + ("..." if end < len(line) else "")
    return f"    {before}{after}\n    {' ' * len(before)}^"
