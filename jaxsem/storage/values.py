"""Python values as JSON. Arrays go to members of their own, and objects are rebuilt by name from a fixed list."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.batch import generators
from jaxsem.errors import JaxsemError
from jaxsem.families.registry import FAMILIES
from jaxsem.moments.estimators import Huber, NormalEM, StudentT
from jaxsem.moments.given import Moments
from jaxsem.moments.sample import Sample
from jaxsem.solve.penalties import Lasso, Ridge
from jaxsem.storage import frames

#: The classes that hold no code of a user's, each with its stored name, and the fields that identify it in a
#: checkpoint, in their order. Those are part of the formats, and so are the names of all the arguments.
PLAIN_CLASSES: dict[type, tuple[str, ...]] = {
    Sample: ("Sample",),
    Huber: ("Huber", "alpha"),
    NormalEM: ("NormalEM", "gamma"),
    StudentT: ("StudentT", "df", "gamma"),
    Lasso: ("Lasso", "parameters", "strength"),
    Ridge: ("Ridge", "parameters", "strength"),
    generators.Normal: ("Normal",),
    generators.MultivariateT: ("MultivariateT", "df"),
    generators.ContaminatedNormal: ("ContaminatedNormal", "share", "scale"),
    generators.ValeMaurelli: ("ValeMaurelli", "skewness", "kurtosis"),
    generators.IndependentComponents: ("IndependentComponents", "skewness", "kurtosis"),
    generators.Categorized: ("Categorized", "probabilities", "scores", "rescale"),
    generators.Outliers: ("Outliers", "share", "shift", "scale", "base"),
    generators.MCAR: ("MCAR", "rate", "variables"),
    generators.MAR: ("MAR", "rate", "given", "variables", "strength"),
}
#: All that a saved file may hold, by name.
CLASSES: dict[str, type] = {name: kind for kind, (name, *_) in PLAIN_CLASSES.items()} | {"Moments": Moments}
CLASSES |= {name: kind for family in FAMILIES for name, kind in family.saved_classes.items()}
_NAMES = {kind: name for name, kind in CLASSES.items()}


class _UnstorableError(Exception):
    """A value is, or holds, a user's own code."""


def is_listed(value: object) -> bool:
    return type(value) in _NAMES


class Encoder:
    """Collects the `arrays` of one file, and the `functions` that it must leave out: their descriptions by keyword."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.functions: dict[str, str] = {}
        self._left_out: list[tuple[str, Any, str]] = []

    def arguments(self, arguments: Mapping[str, Any], where: str = "") -> dict[str, Any]:
        """The arguments of a call. One that holds a user's code becomes the keyword under which `load` takes it."""
        return {name: self._argument(name, value, where) for name, value in arguments.items()}

    def _argument(self, name: str, value: Any, where: str) -> Any:
        try:
            return self.value(value)
        except _UnstorableError as error:
            earlier = [(other, keyword) for known, other, keyword in self._left_out if known == name]
            keyword = next((keyword for other, keyword in earlier if _same(other, value)), None)
            if keyword is None:
                keyword = f"{name}_{len(earlier) + 1}" if earlier else name
                self._left_out.append((name, value, keyword))
                self.functions[keyword] = f"{error}{where}"
            return {"type": "function", "keyword": keyword}

    def value(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_) and not isinstance(value, np.timedelta64):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if is_listed(value):
            fields = {field.name: self.value(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return {"type": "object", "class": _NAMES[type(value)], "arguments": fields}
        if isinstance(value, pd.DataFrame | pd.Series):
            return frames.encoded_table(value, self._cell)
        if isinstance(value, Mapping):
            return {"type": "dict", "items": [[self.value(key), self.value(item)] for key, item in value.items()]}
        if type(value) is tuple:
            return {"type": "tuple", "items": [self.value(item) for item in value]}
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.kind not in "biufcmM":
                return self.value(array.tolist())
            self.arrays[member := f"arrays/{len(self.arrays)}.npy"] = array
            return {"type": "array", "file": member}
        if isinstance(value, Collection) and not isinstance(value, bytes):
            return [self.value(item) for item in (sorted(value, key=str) if isinstance(value, Set) else value)]
        if (scalar := frames.encoded_scalar(value)) is not None:
            return scalar
        raise _UnstorableError(_description(value))

    def _cell(self, value: Any) -> Any:
        """Data are never left out: a cell of a kind that the format lacks is kept as text."""
        try:
            return self.value(value)
        except _UnstorableError:
            return str(value)


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # They hold arrays.
        return False


def _description(value: Any) -> str:
    if hasattr(value, "__qualname__"):
        return f"with {value.__qualname__}"
    parts = getattr(value, "__dict__", {}).values()
    names = [part.__qualname__ for part in parts if hasattr(part, "__qualname__")]
    return f"with {type(value).__name__}({', '.join(names)})"


class Decoder:
    """The reverse of `Encoder`, given the file's arrays and the user's functions."""

    def __init__(self, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Any]) -> None:
        self.arrays, self.functions = arrays, functions

    def arguments(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.value(value) for name, value in stored.items()}

    def value(self, stored: Any) -> Any:
        if isinstance(stored, list):
            return [self.value(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        match stored["type"]:
            case "float":
                return float(stored["text"])
            case "tuple":
                return tuple(self.value(stored["items"]))
            case "dict":
                return dict(self.value(stored["items"]))
            case "array":
                return self.arrays[stored["file"]]
            case "function":
                return self.functions[stored["keyword"]]
            case "frame" | "series":
                return frames.decoded_table(stored, self.value)
            case "object":
                if stored["class"] not in CLASSES:
                    raise JaxsemError(f"It holds a '{stored['class']}', which this jaxsem does not know; upgrade it.")
                return CLASSES[stored["class"]](**self.arguments(stored["arguments"]))
        return frames.decoded_scalar(stored)
