"""Which columns are ordinal, what their categories are, and the checks on those."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsem.corrections import Correction
from jaxsem.data.columns import as_numbers
from jaxsem.data.missing_codes import real_values_of, with_real_values
from jaxsem.data.names import NameIndex, in_group, quoted
from jaxsem.data.spelling import parsed_number
from jaxsem.data.suspect_codes import means_no_answer, refuse_codes, suspect_codes
from jaxsem.errors import JaxsemError, listing, suggestion, warn
from jaxsem.sample.selection import Selection, required_variables, used_rows

#: The categories of each ordinal variable in their order, as the data have them: numbers, or the levels' texts.
Categories: TypeAlias = Mapping[str, tuple[Any, ...]]

_MANY_CATEGORIES, _MOST_CATEGORIES = 12, 200


@dataclass(frozen=True)
class Declaration:
    """What a call says about ordinal variables."""

    #: The model's observed variables, and those of them that are exogenous covariates.
    observed: tuple[str, ...]
    covariates: tuple[str, ...]
    #: The option `ordered`, and the variables that have a threshold in the model text.
    ordered: bool | tuple[str, ...] | None
    with_thresholds: tuple[str, ...] = ()
    #: Whether the estimator is WLSMV or its kin, and whether incomplete rows are used.
    least_squares: bool = False
    pairwise: bool = False
    #: Whether the moments are conditional on the covariates, which even an incomplete row must then have.
    conditional: bool = True
    #: The estimator's name, if it is one that is meant for ordinal items.
    item_estimator: str | None = None
    corrections: frozenset[Correction] = frozenset(Correction)

    def declared(self, available: Sequence[object]) -> list[str]:
        """Return the model's variables that the call names as ordinal. `ordered` may name any `available` column."""
        if self.ordered is False and self.with_thresholds:
            raise JaxsemError(f"The model has thresholds for {listing(self.with_thresholds)}, but ordered is False.")
        named = set(self.with_thresholds)
        if self.ordered is True:
            named |= set(self.observed) - set(self.covariates)
        elif self.ordered:
            columns, by_lower_case = NameIndex(available), {name.lower(): name for name in self.observed}
            for name in self.ordered:
                if name not in self.observed and name not in columns and name.lower() not in by_lower_case:
                    raise JaxsemError(f"ordered names '{name}', which is not in the data.{suggestion(name, available)}")
                named.add(name if name in self.observed or name in columns else by_lower_case[name.lower()])
            spelt = {name.lower() for name in named}
            named |= {name for name in self.observed if name not in columns and name.lower() in spelt}
            if named.isdisjoint(self.observed):
                warn(f"ordered has no effect: the model has none of {listing(self.ordered)}.")
        return [name for name in self.observed if name in named]


def _is_ordered(column: pd.Series) -> bool:
    return bool(getattr(column.dtype, "ordered", False))


def _has_text_levels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind not in "fiub"


def _level_numbers(column: pd.Series) -> np.ndarray:
    """Return the number that each level of a categorical is or spells, and NaN for a word."""
    return np.array([parsed_number(str(level)) for level in column.cat.categories], dtype=float)


def _ranked(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return an ordinal column. A factor with digits for levels, as R writes an item, is put in their order."""
    column = frame.iloc[:, NameIndex(frame.columns).position(name)]
    if _has_text_levels(column) and not _is_ordered(column) and not np.isnan(numbers := _level_numbers(column)).any():
        return column.cat.reorder_categories(column.cat.categories[np.argsort(numbers)], ordered=True)
    return column


def _ordinal_columns(frame: pd.DataFrame, declaration: Declaration) -> list[str]:
    """Return the declared variables, and the ordered categoricals that have text levels or suit the estimator."""
    names, columns, continuous = set(declaration.declared(frame.columns)), NameIndex(frame.columns), []
    kinds = zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True)
    ordered = {str(name).lower() for name, kind in kinds if getattr(kind, "ordered", False)}
    candidates = [name for name in declaration.observed if name.lower() in ordered and name not in names]
    for name in candidates if declaration.ordered is not False else ():
        column = frame.iloc[:, columns.position(name)]
        is_response = name not in declaration.covariates
        if _is_ordered(column) and (_has_text_levels(column) or (is_response and (declaration.least_squares or names))):
            names.add(name)
        elif _is_ordered(column):
            continuous.append(name)
    responses = [name for name in declaration.observed if name not in declaration.covariates]
    if declaration.ordered is not False and Correction.UNDECLARED_ITEMS in declaration.corrections:
        _refuse_undeclared([name for name in continuous if name in responses], "These columns are ordered categories")
        if declaration.item_estimator and names.isdisjoint(responses):
            cause = (
                f"{declaration.item_estimator} is meant for ordinal items, and these columns hold a few whole numbers"
            )
            _refuse_undeclared([name for name in responses if _looks_like_an_item(frame, name)], cause)
    if continuous:
        warn(f"These ordered categories are used as the numbers that they hold: {listing(continuous)}.")
    if covariates := [name for name in declaration.covariates if name in names]:
        warn(
            f"An ordinal covariate is used as numbers, and a categorical's levels as 1, 2, ...: {listing(covariates)}. "
            "To give each category its own effect, recode it as dummy variables."
        )
        names -= {name for name in covariates if not _is_ordered(frame.iloc[:, columns.position(name)])}
    return [name for name in declaration.observed if name in names]


def _looks_like_an_item(frame: pd.DataFrame, name: str) -> bool:
    values = as_numbers(frame.iloc[:, NameIndex(frame.columns).position(name)], name, np.arange(len(frame)), "")
    values = values[np.isfinite(values)]
    return 1 < len(pd.unique(values)) <= min(_MANY_CATEGORIES, len(values) / 2) and not (values % 1).any()


def _refuse_undeclared(items: Sequence[str], cause: str) -> None:
    if items:
        raise JaxsemError(
            f"{cause}: {listing(items)}. Pass ordered=True or ordered=[...] to fit them as ordinal, or ordered=False "
            "to fit them as continuous."
        )


def _check_levels(frame: pd.DataFrame, column: pd.Series, codes: np.ndarray) -> None:
    """Refuse the levels of an ordered categorical if they are sorted as text, or stand for a missing value."""
    numbers, used = _level_numbers(column), np.unique(codes)
    suspects = np.isin(numbers, suspect_codes(numbers[codes]))
    levels = column.cat.categories.tolist()
    doubtful = [levels[code] for code in used if suspects[code] or means_no_answer(levels[code])]
    refuse_codes(frame, {column.name: doubtful})
    steps, texts = np.diff(numbers[used]), [str(levels[code]) for code in used]
    is_missorted = (steps < 0).any() and (steps > 0).any() and texts == sorted(texts)
    if is_missorted and not all(map(real_values_of(frame, column.name).allow, texts)):
        raise JaxsemError(
            f"The levels of '{column.name}' are in the order of text, and not of their numbers: {quoted(texts)}. "
            f"Reorder them. If that order is meant, pass real_values={ {column.name: 'all'}!r}."
        )


def ordinal_categories(
    frame: pd.DataFrame, declaration: Declaration, group: str | None, labels: Sequence[Any]
) -> Categories:
    """Return the categories that each ordinal column has in the rows that will be used."""
    if not (names := _ordinal_columns(frame, declaration)):
        return {}
    covariates = declaration.covariates if declaration.conditional else ()
    required = required_variables(declaration.observed, declaration.pairwise, covariates)
    rows = used_rows(frame, declaration.observed, required, group, labels)
    categories = {}
    for name in names:
        column = _ranked(frame, name)
        if _is_ordered(column):
            levels, codes = column.cat.categories, column.cat.codes.to_numpy()[rows]
            if Correction.CHECKED_COLUMNS in declaration.corrections:
                _check_levels(frame, column, codes[codes >= 0])
            used = np.bincount(codes[codes >= 0], minlength=len(levels)) > 0
            if used.any() and not used.all():
                warn(f"No case has the level {quoted(levels[~used])} of '{name}', which therefore gets no threshold.")
            categories[name] = tuple(levels[used].tolist())
        else:
            values = pd.unique(_numbers(column, name, rows))
            categories[name] = tuple(np.sort(values[np.isfinite(values)]).tolist())
    for name in (name for name in names if len(categories[name]) < 2):
        raise JaxsemError(
            f"The column '{name}' has fewer than two categories in the {len(rows)} rows that can be used."
        )
    for name in (name for name in names if len(categories[name]) > _MOST_CATEGORIES):
        raise JaxsemError(f"'{name}' has {len(categories[name]):,} distinct values, too many for an ordinal variable.")
    if many := [f"{name} ({len(categories[name])})" for name in names if len(categories[name]) > _MANY_CATEGORIES]:
        warn(
            f"These ordinal variables have more than {_MANY_CATEGORIES} categories, and may be meant as continuous: "
            f"{listing(many)}. List the ordinal ones in ordered=[...]."
        )
    return categories


def _numbers(column: pd.Series, name: str, rows: np.ndarray) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(float)[rows]
    cells = column.iloc[rows].dropna()
    is_text = len(cells) > 0 and all(isinstance(cell, str) for cell in cells)
    if is_text and pd.to_numeric(cells.astype(object), errors="coerce").isna().all():
        raise JaxsemError(
            f"The column '{name}' holds text with no stated order: {quoted(pd.unique(cells))}. Give the order with "
            "pandas.Categorical(values, levels, ordered=True), or recode the column as numbers."
        )
    return as_numbers(column, name, rows, "")


def with_levels_as_numbers(frame: pd.DataFrame, categories: Categories) -> tuple[pd.DataFrame, Categories]:
    """Return the frame with its ordinal categoricals counted from 1, and the numbers of each variable's categories."""
    columns, numbers, result = NameIndex(frame.columns), dict(categories), frame.copy(deep=False)
    for name, levels in categories.items():
        if _is_ordered(column := _ranked(frame, name)):
            codes = column.cat.codes.to_numpy()
            result.isetitem(columns.position(name), np.where(codes < 0, np.nan, codes + 1.0))
            numbers[name] = tuple(column.cat.categories.get_indexer(list(levels)) + 1)
            # The levels have been checked, and their places are no codes.
            result = with_real_values(result, {column.name: "all"})
    return result, numbers


def coded(selection: Selection, numbers: Categories) -> Selection:
    """Return the same cases with each ordinal variable's categories counted from 1."""
    groups = [rows.copy() for rows in selection.rows]
    for rows in groups:
        for name, values in numbers.items():
            column = rows[:, selection.names.index(name)]
            if not np.isin(column[~np.isnan(column)], values).all():
                raise JaxsemError(f"A category of '{name}' occurs only in incomplete rows. Merge it with a neighbour.")
            column[:] = np.where(np.isnan(column), np.nan, np.searchsorted(values, column) + 1)
    return selection.with_rows(groups)


def _label(category: Any) -> str:
    return f"{category:g}" if isinstance(category, float) else repr(category)


def refuse_empty_categories(selection: Selection, categories: Categories) -> None:
    """Refuse a group in which a category has no case, since a threshold would be infinite or equal to the next."""
    for group, rows in zip(selection.groups, selection.rows, strict=True):
        for name, levels in categories.items():
            codes = np.nan_to_num(rows[:, selection.names.index(name)]).astype(int)
            for empty in np.flatnonzero(np.bincount(codes, minlength=len(levels) + 1)[1:] == 0):
                lacking, neighbour = _label(levels[empty]), _label(levels[empty - 1 if empty else 1])
                raise JaxsemError(
                    f"The category {lacking} of '{name}' has no case{in_group(group.label)}. Merge it with a neighbour "
                    f"in all groups, as with data[{name!r}] = data[{name!r}].mask(data[{name!r}] == {lacking}, "
                    f"{neighbour})."
                )


def binary_pairs_with_empty_cell(selection: Selection, categories: Categories) -> Iterator[str]:
    """Name each pair of binary items whose 2 × 2 table has an empty cell."""
    names = [name for name, levels in categories.items() if len(levels) == 2]
    for group, rows in zip(selection.groups, selection.rows, strict=True):
        codes = rows[:, [selection.names.index(name) for name in names]]
        low, high = (codes == 1).astype(float), (codes == 2).astype(float)
        empty = (low.T @ low == 0) | (high.T @ high == 0) | (low.T @ high == 0) | (high.T @ low == 0)
        for first, second in combinations(range(len(names)), 2):
            if empty[first, second]:
                yield f"{names[first]} and {names[second]}{in_group(group.label)}"
