"""Checks on the generators' arguments. `what` names the argument for the message, as in "MCAR's rate"."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsem.errors import JaxsemError, listing, suggestion

# One number for all variables, one for each in order, or numbers by name, with 0 for the variables left out.
ByVariable: TypeAlias = float | Sequence[float] | Mapping[str, float]


def settle(generator: object, **fields: Any) -> None:
    """Replace a frozen generator's arguments with their checked copies."""
    for name, value in fields.items():
        object.__setattr__(generator, name, value)


def number(value: Any, what: str) -> float:
    """Check that a value is a finite number, and return it as a float."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise JaxsemError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def above(value: Any, bound: float, what: str, reason: str = "") -> float:
    """Check that a value is a finite number greater than `bound`."""
    if number(value, what) <= bound:
        raise JaxsemError(f"{what} must be greater than {bound:g}{reason}, not {value}.")
    return float(value)


def proportion(value: Any, what: str) -> float:
    """Check that a value is at least 0 and below 1."""
    if not 0 <= number(value, what) < 1:
        raise JaxsemError(f"{what} must be a proportion, at least 0 and below 1, not {value}.")
    return float(value)


def is_sequence(value: Any) -> bool:
    """Tell whether a value is a list, a tuple, a range, or an array with an axis."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def by_variable(value: Any, what: str, check: Callable[[Any, str], Any] = number) -> Any:
    """Apply `check` to one value for all variables, to each of a sequence, or to each of a dict by name."""
    if hasattr(value, "items"):
        return {name: check(one, f"{what} for {name}") for name, one in value.items()}
    return tuple(check(one, what) for one in value) if is_sequence(value) else check(value, what)


def variable_names(value: Any, what: str) -> tuple[str, ...]:
    """Check that a value is one name or several different ones, and return them as a tuple."""
    names = tuple(value) if is_sequence(value) else (value,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise JaxsemError(f"{what} must be a variable's name or a list of different names, not {value!r}.")
    return tuple(map(str, names))


def positions(wanted: Iterable[str], names: Sequence[str], what: str) -> list[int]:
    """Find the place of each wanted variable among `names`."""
    for name in wanted:
        if name not in names:
            raise JaxsemError(f"{what} names '{name}', which is not among {listing(names)}.{suggestion(name, names)}")
    return [names.index(name) for name in wanted]


def in_order(value: Any, names: Sequence[str], what: str, default: Any = 0.0) -> list[Any]:
    """Expand a result of `by_variable` to one value for each of `names`."""
    if isinstance(value, dict):
        positions(value, names, what)
        return [value.get(name, default) for name in names]
    if not isinstance(value, tuple):
        return [value] * len(names)
    if len(value) != len(names):
        raise JaxsemError(f"{what} has {len(value)} values for the {len(names)} variables {listing(names)}.")
    return list(value)


def vector(value: ByVariable, names: Sequence[str], what: str) -> Float[np.ndarray, " p"]:
    """Expand a result of `by_variable` to an array with a number for each of `names`."""
    return np.array(in_order(value, names, what), dtype=float)
