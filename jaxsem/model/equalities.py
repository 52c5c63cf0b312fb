"""Rows that are one parameter: by label, by `equal()`, or by `group_equal`."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

from jaxsem.errors import JaxsemError, listing, suggestion, warn
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.table import Key, ParameterTable, Row, key_of
from jaxsem.syntax import parse_parameter

GROUP_EQUAL = (
    *("loadings", "intercepts", "thresholds", "means", "regressions"),
    *("residuals", "residual.covariances", "lv.variances", "lv.covariances", "composite.weights"),
)

Item = TypeVar("Item", bound=Hashable)


class Partition(Generic[Item]):
    """A union-find structure, which joins items into disjoint classes."""

    def __init__(self) -> None:
        self._parent: dict[Item, Item] = {}

    def find(self, item: Item) -> Item:
        while (parent := self._parent.get(item, item)) != item:
            self._parent[item] = self._parent.get(parent, parent)
            item = parent
        return item

    def join(self, items: Iterable[Item]) -> None:
        roots = [self.find(item) for item in items]
        for root in roots:
            self._parent[root] = roots[0]


def find_row(table: ParameterTable, text: str, purpose: str) -> int:
    """Find the row that `text` names: a label, or a parameter such as `f=~x2`, `f=~x2.g2` or `f=~x2.l2`."""
    if text in table.labelled:
        return table.labelled[text]
    numbers = {(row.group, row.key): number for number, row in enumerate(table.rows)}
    readings = [(text, 0)]
    if table.levels > 1 and text.endswith(".l2"):
        readings.append((text.removesuffix(".l2"), 1))
    for parameter, level in list(readings):
        if suffixed := re.fullmatch(r"(.+)\.g(\d{1,6})", parameter):
            readings.append((suffixed[1], (int(suffixed[2]) - 1) * table.levels + level))
    for parameter, group in readings:
        if (group, key := key_or_none(parameter)) in numbers and key is not None:
            return numbers[group, key]
    known = [*map(table.name, table.rows), *(row.label for row in table.rows if row.label)]
    raise JaxsemError(f"{purpose} names '{text}', which is not a parameter of the model.{suggestion(text, known)}")


def key_or_none(text: str) -> Key | None:
    try:
        return key_of(*parse_parameter(text))
    except JaxsemError:
        return None


def number_parameters(table: ParameterTable, equals: dict[int, str], options: ModelOptions) -> None:
    """Give each free row its place in θ. A row that equals a fixed one is fixed with it."""
    partition: Partition[int] = Partition()
    by_label = defaultdict(list)
    for number, row in enumerate(table.rows):
        if row.label and not row.computed:
            by_label[row.label].append(number)
    for tied in (*by_label.values(), *_tied_across_groups(table, options)):
        partition.join(tied)
    for number, text in equals.items():
        partition.join((number, find_row(table, text, f"equal() at {table.rows[number].position}")))
    classes = defaultdict(list)
    for number, row in enumerate(table.rows):
        classes[partition.find(number)].append(row)
    count = 0
    for rows in classes.values():
        if any(row.value is not None for row in rows):
            _fix_together(table, rows)
            continue
        start = next((row.start for row in rows if row.start is not None), None)
        for row in rows:
            row.index, row.start = count, start
        count += 1


def tie(table: ParameterTable, sets: Iterable[list[Row]]) -> None:
    """Make each set of free rows one parameter, in a table that is numbered."""
    becomes = {row.index: rows[0].index for rows in sets for row in rows}
    for row in table.rows:
        row.index = becomes.get(row.index, row.index)
    table.renumber()


def _fix_together(table: ParameterTable, rows: list[Row]) -> None:
    values = {row.value for row in rows if row.value is not None}
    if len(rows) > 1:
        names = listing(map(table.name, rows))
        if derived := [table.name(row) for row in rows if row.derived]:
            raise JaxsemError(
                f"{names} are set equal, but {listing(derived)} follows from the other parameters. Give each its own "
                "label and constrain those with ==, or use the other parameterization."
            )
        if len(values) > 1:
            raise JaxsemError(f"{names} are set equal, but are fixed to different values: {listing(values)}.")
        if any(row.given for row in rows):
            raise JaxsemError(f"{names} are set equal, but a fixed covariate's moments are the sample's own.")
        if any(row.stated and row.value is None for row in rows):
            warn(f"{names} are set equal and one of them is fixed, so NA* does not free the others.")
    value = values.pop()
    for row in rows:
        if row.start is not None and row.start != value:
            warn(f"The start value of {table.name(row)} is not used: the parameter is fixed to {value:g}.")
        row.value = value


def _kind(row: Row, latent: set[str], slopes: tuple[str, ...], covariates: set[str]) -> str | None:
    """Return the value of `group_equal` that covers a row, if any does."""
    if row.is_logit:
        return None
    if row.is_path:
        return {"=~": "loadings", "<~": "composite.weights"}.get(row.op, "regressions")
    if row.op == "|":
        return "thresholds"
    if row.lhs in covariates or row.rhs in covariates or row.op in ("~*~", "new"):
        return None
    if row.op == "~1" and row.lhs in slopes:
        return "regressions"
    if row.op == "~1":
        return "means" if row.lhs in latent else "intercepts"
    if (row.lhs in latent) != (row.rhs in latent):
        return "lv.covariances" if row.lhs in slopes or row.rhs in slopes else None
    if row.lhs in latent:
        return "lv.variances" if row.is_variance else "lv.covariances"
    return "residuals" if row.is_variance else "residual.covariances"


def _tied_across_groups(table: ParameterTable, options: ModelOptions) -> Iterator[list[int]]:
    if not options.group_equal:
        return
    latent, levels = set(table.latent), range(1, table.levels + 1)
    covariates: dict[int, set[str]] = defaultdict(set)
    for number, group in enumerate(table.groups):
        covariates[number % table.levels + 1].update(group.covariates, group.related_products)
    by_key: dict[tuple[Key | None, int], list[int]] = defaultdict(list)
    present = set()
    for number, row in enumerate(table.rows):
        if (kind := _kind(row, latent, table.slopes, covariates[table.level_of(row)])) in options.group_equal:
            by_key[row.key, table.level_of(row)].append(number)
            present.add(kind)
    if (absent := sorted(options.group_equal - present)) and "all" not in absent:
        warn(f"group_equal asks for equal {listing(absent)}, but the model has none.")
    keys = {row.key for row in table.rows}
    exempt = set()
    for entry in options.group_partial:
        if (key := key_or_none(entry)) in keys:
            named = {(key, level) for level in levels}
        else:
            row = table.rows[find_row(table, entry, "group_partial")]
            named = {(row.key, table.level_of(row))}
        if named.isdisjoint(by_key):
            warn(f"group_partial names '{entry}', which group_equal does not hold equal.")
        exempt |= named
    for parameter, numbers in by_key.items():
        if parameter not in exempt:
            # A label in the text overrides the option.
            yield [number for number in numbers if not (table.rows[number].label or table.rows[number].derived)]
