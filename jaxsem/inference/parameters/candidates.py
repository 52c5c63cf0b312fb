"""Score tests of parameters that a likelihood could gain: modification indices, and moderation by a column."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsem.arrays import Array
from jaxsem.families.specification import PathSpecification
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.statistics.core import Inference
from jaxsem.inference.statistics.standard_errors import score_parts
from jaxsem.model.table import ParameterTable, Row
from jaxsem.syntax import COLUMN, Call, Definition, Expression, Name, Number

# At the solver's tolerance, a parameter that is not identified keeps less than this share of its information.
_IDENTIFIED = 1e-5


def added_parameter_tests(fitted: Fitted, table: ParameterTable) -> dict[str, np.ndarray]:
    """Test each parameter that `table` adds at the end of the fit's θ, where it is zero. NaN marks one without a test.

    `plain` rests on the observed information and `robust` on the scores, and `change` is one step of Newton's method.
    """
    size, model = len(fitted.table.free_rows), PathSpecification(fitted.family, table).padded
    theta = np.pad(fitted.theta[:size], (0, len(model.outline.free) - size))
    score, information, _, covariance, _ = fitted.of_model(score_parts, model, theta, fitted.observed)
    free, added = slice(size), slice(size, len(table.free_rows))
    # Each column is an added parameter, with the others moved to make up for it as well as they can.
    directions = np.vstack([-fitted[_inverse][free, free] @ information[free, added], np.eye(len(score))[added, added]])
    kept = slice(len(directions))
    left, variance = (((matrix[kept, kept] @ directions) * directions).sum(0) for matrix in (information, covariance))
    is_identified = np.abs(left) > _IDENTIFIED * np.abs(information.diagonal()[added])
    # Far from the truth the likelihood need not be concave.
    left, score = np.where(left > 0, left, variance), np.where(is_identified, score[added], np.nan)
    squared = fitted.observed.size.sum() * score**2
    with np.errstate(all="ignore"):
        return {"plain": squared / left, "robust": squared / variance, "change": score / left}


def _inverse(inference: Inference) -> Array:
    return inference.invert(inference.hessian / 2).inverse


def with_rows_freed(table: ParameterTable, numbers: Sequence[int]) -> ParameterTable:
    """Return the table with a new element of θ for each of some rows that are fixed at zero."""
    rows = list(table.rows)
    for index, number in enumerate(numbers, len(table.free_rows)):
        rows[number] = replace(rows[number], value=None, index=index)
    return replace(table, rows=rows)


def moderation_tests(fitted: Fitted, columns: Sequence[str]) -> Iterator[tuple[Row, str, dict[str, float]]]:
    """Yield the tests of a slope in each of the `columns`, for each row that can have one."""
    table, numbers = fitted.table, fitted.family.moderable_rows(fitted.table)
    rows, definitions, new = list(table.rows), list(table.definitions), list[Row]()
    indices = iter(range(len(table.free_rows), len(table.free_rows) + len(numbers) * len(columns)))

    def new_slope() -> Name:
        """Names with a space in them cannot be the user's."""
        label = f"added {len(new)}"
        new.append(Row(label, "new", "", label=label, index=next(indices)))
        return Name(label)

    for number in numbers:
        row = rows[number]
        base: Expression = Name(f"before {number}")
        if row.computed:
            base = Name(row.label)
        else:
            # Constraints and formulas that name the row's label keep its value at the moderators' means.
            new.append(replace(row, lhs=f"before {number}", op="new", rhs="", group=0))
        terms = [Call("*", (new_slope(), _centred(table, name))) for name in columns]
        definitions.append(Definition(f"row {number}", Call("+", (base, *terms))))
        rows[number] = replace(row, label=f"row {number}", value=1.0, index=-1, computed=True, derived=True)
    tests = added_parameter_tests(fitted, replace(table, rows=[*rows, *new], definitions=tuple(definitions)))
    pairs = ((table.rows[number], name) for number in numbers for name in columns)
    for place, (row, name) in enumerate(pairs):
        if np.isfinite(tests["plain"][place]):
            yield row, name, {kind: float(values[place]) for kind, values in tests.items()}


def _centred(table: ParameterTable, name: str) -> Expression:
    return Call("+", (Name(COLUMN + name), Number(-table.moderators[name])))
