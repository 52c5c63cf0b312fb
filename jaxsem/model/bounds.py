"""Bounds on single parameters, from `lower()`, `upper()` and the option `bounds`. Each becomes an inequality."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import inf, isfinite, sqrt
from typing import NamedTuple

from jaxtyping import Float
from numpy import ndarray

from jaxsem.errors import JaxsemError
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.syntax import Constraint, Name, Number

Interval = tuple[float, float]

# A marker is taken to have at least this reliability, and a dependent factor at least this residual variance.
_LEAST_RELIABILITY, _LEAST_DISTURBANCE = 0.1, 0.005


class _Widening(NamedTuple):
    """The shares of their ranges by which the natural bounds are moved outwards, and the largest correlation."""

    residual_below: float
    residual_above: float
    factor_above: float
    loading: float
    correlation: float


#: The kinds of bounds that depend on the sample's variances.
FROM_SAMPLE = {
    "standard": _Widening(0.0, 0.005, 0.0, 0.0, 0.998),
    "wide": _Widening(0.05, 0.2, 0.3, 0.1, 1.0),
    "wide.zerovar": _Widening(0.0, 0.2, 0.3, 0.1, 1.0),
}
BOUNDS = ("none", "pos.var", "pos.ov.var", "pos.lv.var", *FROM_SAMPLE)


def written_bounds(table: ParameterTable, kind: str) -> tuple[Constraint, ...]:
    """Return the bounds that need no data: those of the text, and those that keep variances from being negative."""
    observed, latent = (table.observed if kind != "pos.lv.var" else ()), (table.latent if kind != "pos.ov.var" else ())
    positive = {*observed, *latent} if kind.startswith("pos.") else set()
    intervals = {}
    for number, row in enumerate(table.rows):
        by_default = 0.0 if row.index >= 0 and row.is_variance and row.lhs in positive else -inf
        intervals[number] = (by_default if row.lower is None else row.lower, inf if row.upper is None else row.upper)
    return tuple(_inequalities(table, intervals))


def with_sample_bounds(table: ParameterTable, kind: str, variances: Float[ndarray, "groups p"]) -> ParameterTable:
    """Add the bounds of De Jonckere and Rosseel (2022), which follow from the sample's variances."""
    natural = [
        _natural_bounds(rows, group, dict(zip(table.observed, sample.tolist(), strict=True)), FROM_SAMPLE[kind])
        for rows, group, sample in zip(table.rows_by_group, table.groups, variances, strict=True)
    ]
    intervals: dict[int, Interval] = {}
    first: dict[int, int] = {}
    written = {row.index for row in table.rows if row.lower is not None or row.upper is not None}
    for number, row in enumerate(table.rows):
        if row.index >= 0 and row.index not in written:
            # A parameter that several rows share may take any value that one of them allows.
            lower, upper = (float(f"{end:.6g}") for end in natural[row.group].get(row.text, (-inf, inf)))
            earlier = intervals.get(first.setdefault(row.index, number), (lower, upper))
            intervals[first[row.index]] = min(lower, earlier[0]), max(upper, earlier[1])
    return replace(table, constraints=(*table.constraints, *_inequalities(table, intervals)))


def _natural_bounds(
    rows: list[Row], group: Variables, variances: Mapping[str, float], widening: _Widening
) -> dict[str, Interval]:
    """Return the interval of each of a group's variances, loadings and covariances that has one, by the row's text."""
    stated = [row for row in rows if not (row.given or row.computed)]
    markers = {row.lhs: row for row in reversed(stated) if row.op == "=~" and row.value and row.rhs in variances}
    fixed = {row.lhs: row.value for row in stated if row.is_variance and row.value is not None}
    dependent = {row.ends[0] for row in rows if row.is_path}
    ranges: dict[str, Interval] = {}
    for name in group.observed:
        most = variances[name] * (1 - _LEAST_RELIABILITY * any(row.rhs == name for row in markers.values()))
        ranges[name] = -widening.residual_below * most, (1 + widening.residual_above) * most
    least_total = {name: value for name, value in fixed.items() if name in group.latent and value > 0}
    for name in group.latent:
        ranges[name] = (_LEAST_DISTURBANCE if name in dependent else 0.0), inf
        if name in markers:
            most = variances[markers[name].rhs] / (markers[name].value or 1.0) ** 2
            least = least_total.setdefault(name, _LEAST_RELIABILITY * most)
            # The least disturbance is in lavaan's absolute units, which a variable on a small scale cannot reach.
            least = min(least, _LEAST_DISTURBANCE) if name in dependent else least
            ranges[name] = least, most + widening.factor_above * (most - least)
    bounds = {}
    for row in rows:
        if row.is_variance:
            bounds[row.text] = ranges[row.lhs]
        elif row.op == "~~":
            first, second = (fixed.get(name, ranges[name][1]) for name in row.ends)
            largest = widening.correlation * sqrt(abs(first * second))
            bounds[row.text] = (-largest, largest) if largest > 0 else (-inf, inf)
        elif row.op == "=~" and row.rhs in variances and row.lhs in least_total:
            largest = (1 + 2 * widening.loading) * sqrt(variances[row.rhs] / least_total[row.lhs])
            bounds[row.text] = -largest, largest
    return bounds


def _inequalities(table: ParameterTable, intervals: Mapping[int, Interval]) -> Iterator[Constraint]:
    """Yield the inequalities for some intervals by row. Rows that are one parameter keep the narrowest."""
    by_parameter: dict[int, Interval] = {}
    for number, (lower, upper) in intervals.items():
        row = table.rows[number]
        if row.index >= 0:
            earlier = by_parameter.get(row.index, (lower, upper))
            by_parameter[row.index] = max(lower, earlier[0]), min(upper, earlier[1])
        elif row.value is not None and not lower <= row.value <= upper:
            raise JaxsemError(f"{table.name(row)} is fixed to {row.value:g}, which is outside its bounds.")
    for index, (lower, upper) in by_parameter.items():
        name = table.name(table.free_rows[index])
        if lower > upper:
            raise JaxsemError(f"The lower bound of {name}, {lower:g}, is above its upper bound, {upper:g}.")
        for op, bound in (("==", lower),) if lower == upper else ((">", lower), ("<", upper)):
            if isfinite(bound):
                yield Constraint(Name(name), op, Number(bound + 0.0))
