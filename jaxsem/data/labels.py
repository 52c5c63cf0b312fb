"""Find the groups that a column of labels defines."""

import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.names import NameIndex, normalized, quoted
from jaxsem.data.spelling import parsed_number
from jaxsem.errors import JaxsemError, listing, suggestion, warn

VALUE_LABELS = "value_labels"


def plain(value: Any) -> Any:
    """Return a label as a plain Python value: a whole number is an int, and what is not a number is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.timedelta64) or not isinstance(value, numbers.Real | Decimal):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    # Going through text keeps a float32 0.1 as 0.1.
    number = float(str(value)) if isinstance(value, np.floating) else float(value)
    return int(number) if number.is_integer() else number


class GroupColumn:
    """A grouping column: its labels in order of first appearance, and each row's place among them (-1 for none)."""

    def __init__(self, frame: pd.DataFrame, group: str, role: str = "group") -> None:
        if not isinstance(group, str | int):
            raise JaxsemError(f"{role} must be the name of one column, not a {type(group).__name__}.")
        self.name = group
        position = NameIndex(frame.columns).position(group, f"The {role} column")
        try:
            codes, distinct = pd.factorize(frame.iloc[:, position])
        except TypeError:
            raise JaxsemError(f"The {role} column '{group}' must hold one number or text in each row.") from None
        self._by_value: dict[Any, int] = {}
        values: list[Any] = []
        places = []
        for value in map(plain, distinct.to_numpy()):
            key = _key(value)
            blank = isinstance(value, str) and (not value.strip())
            if blank or value != value:
                places.append(-1)
                continue
            if key not in self._by_value:
                self._by_value[key] = len(values)
                values.append(value)
            places.append(self._by_value[key])
        self.codes = np.array([*places, -1])[codes]
        self.labels = _shown(values, frame.attrs.get(VALUE_LABELS, {}).get(frame.columns[position], {}))
        # Later entries win: a label as it is shown goes before a value that reads the same.
        self._by_text = {normalized(text): place for texts in (values, self.labels) for place, text in enumerate(texts)}

    def place(self, label: Any) -> int:
        """Return which group a label, its value or the text of either stands for."""
        label = plain(label)
        if not isinstance(label, str) and label in self._by_value:
            return self._by_value[label]
        if normalized(label) in self._by_text:
            return self._by_text[normalized(label)]
        if isinstance(label, str) and (number := parsed_number(label)) in self._by_value:
            return self._by_value[number]
        raise JaxsemError(
            f"The group column '{self.name}' has no label '{label}'.{suggestion(label, self.labels)} "
            f"Its labels are: {quoted(self.labels)}."
        )


def group_labels(frame: pd.DataFrame, group: str | None, group_label: Any = None) -> list[Any]:
    """Return the groups' labels in order of first appearance, or those of `group_label` in its order.

    Data without groups have the one label None.
    """
    if group is None:
        if group_label is not None:
            raise JaxsemError("group_label needs group, the name of the column that holds the labels.")
        return [None]
    column = GroupColumn(frame, group)
    if not column.labels:
        raise JaxsemError(f"The group column '{group}' has no labels: every value is missing.")
    places = list(range(len(column.labels))) if group_label is None else _chosen(column, group_label)
    _warn_of_lookalikes(column, set(places))
    return [column.labels[place] for place in places]


def _chosen(column: GroupColumn, group_label: Any) -> list[int]:
    if isinstance(group_label, set | frozenset):
        raise JaxsemError("group_label sets the order of the groups, so give a list and not a set.")
    several = isinstance(group_label, Iterable) and not isinstance(group_label, str)
    places = [column.place(label) for label in (group_label if several else [group_label])]
    if not places:
        raise JaxsemError(f"group_label is empty. The labels of '{column.name}' are: {quoted(column.labels)}.")
    if len(set(places)) < len(places):
        repeated = next(place for place in places if places.count(place) > 1)
        raise JaxsemError(f"group_label names the group '{column.labels[repeated]}' more than once.")
    return places


def lookalike_remark(label: Any, labels: Iterable[Any]) -> str:
    """Return words to follow a group's label in an error, if a slip in typing may have split the group off."""
    if not isinstance(label, str):
        return ""
    others = [other for other in labels if other != label and _folded(other) == _folded(label)]
    return f" (which is not the group {quoted(others)}: recode the labels if they are one)" if others else ""


def _folded(label: Any) -> str:
    """Return a label without its letter case, spaces, final period and full-width forms."""
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).removesuffix(".")


def _warn_of_lookalikes(column: GroupColumn, chosen: set[int]) -> None:
    alike: dict[str, list[int]] = {}
    for place, label in enumerate(column.labels):
        alike.setdefault(_folded(label), []).append(place)
    for places in alike.values():
        if len(places) > 1 and chosen.intersection(places):
            sizes = (f"'{column.labels[place]}' (n = {np.sum(column.codes == place)})" for place in places)
            warn(
                f"The labels {listing(sizes)} of the group column '{column.name}' differ only in details such as "
                "letter case or spaces, and count as different groups. Recode them if they are one."
            )


def _shown(values: list[Any], value_labels: Mapping[Any, str]) -> list[Any]:
    """Return the file's value labels in place of the values, unless two groups would then read the same."""
    shown = [value_labels.get(value) or value for value in values]
    if len(set(map(normalized, shown))) == len(shown):
        return shown
    return values


def _key(value: Any) -> Any:
    return normalized(value) if isinstance(value, str) else value
