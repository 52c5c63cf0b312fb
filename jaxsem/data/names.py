"""Finding a variable among the names that the data have."""

import unicodedata
from collections.abc import Iterable

from jaxsem.errors import JaxsemError, listing, suggestion


def normalized(name: object) -> str:
    """A name as text, with one spelling for each accented letter."""
    return unicodedata.normalize("NFC", str(name))


def in_group(label: object) -> str:
    """The words that place a message in a group, with a leading space, or nothing."""
    return "" if label is None else f" in group '{label}'"


def quoted(names: Iterable[object]) -> str:
    """Names in quotes, joined for a message."""
    return listing(f"'{name}'" for name in names)


class NameIndex:
    """The positions of names, which must be there exactly once when they are asked for."""

    def __init__(self, names: Iterable[object], owner: str = "the data") -> None:
        self._owner = owner
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions.setdefault(normalized(name), []).append(position)

    def __contains__(self, name: object) -> bool:
        return normalized(name) in self._positions

    def position(self, name: object, role: str = "The variable", where: str = "") -> int:
        """Where `name` is; `role` and `where` word the error."""
        found = self._positions.get(normalized(name), [])
        if not found:
            raise JaxsemError(f"{role} '{name}'{where} is not in {self._owner}.{self._hint(normalized(name))}")
        if len(found) > 1:
            raise JaxsemError(
                f"{role} '{name}'{where} is duplicated in {self._owner}: columns "
                f"{listing(position + 1 for position in found)} have that name. Rename or remove all but one."
            )
        return found[0]

    def _hint(self, name: str) -> str:
        for known in self._positions:
            if known.strip() == name:
                return f" Did you mean {known!r}? Remove the spaces around that name."
        return f"{suggestion(name, self._positions)} The names there are: {quoted(self._positions) or 'none'}."
