"""Checks of the values that options take: a choice, a flag, a count, a probability, or names."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxsem.errors import JaxsemError, suggestion


def spelling(name: object) -> str:
    """Return an option's value in lavaan's spelling."""
    return str(name).strip().lower().replace("_", ".").replace("-", ".")


def choice(
    name: str,
    value: object,
    known: Iterable[str],
    synonyms: Mapping[str, str] | None = None,
    lacking: Sequence[str] = (),
) -> str:
    """Return one of the `known` values, given in any case and with `_` or `.`."""
    known = list(known)
    text = spelling(value) if isinstance(value, str) else repr(value)
    text = (synonyms or {}).get(text, text)
    if text in lacking:
        raise JaxsemError(f"lavaan's {name}='{value}' is not supported. The choices are: {', '.join(known)}.")
    if text not in known:
        raise JaxsemError(f"{name} cannot be {value!r}.{suggestion(text, known)} The choices are: {', '.join(known)}.")
    return text


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_) and not (isinstance(value, Integral) and value in (0, 1)):
        raise JaxsemError(f"{name} is True or False; got {value!r}.")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, such as 1000 or 1e6."""
    whole = isinstance(value, Integral) or (isinstance(value, float | np.floating) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise JaxsemError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise JaxsemError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def texts(name: str, value: object) -> tuple[str, ...]:
    """Return one text, or several, as a tuple."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = tuple(value) if several else (value,)  # type: ignore[arg-type]
    if not all(isinstance(item, str) for item in values):
        raise JaxsemError(f"{name} takes a name or a list of names; got {value!r}.")
    return tuple(item for item in values if item)  # type: ignore[misc]
