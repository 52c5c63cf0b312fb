"""A parameter table divided into its measurement part and its structural part.

The first step is one model in which the measurement blocks are uncorrelated. Its discrepancy is then the sum of the
blocks' own, so it has the estimates that fitting each block alone would give.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.families.twostep.options import Steps
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.equalities import Partition
from jaxsem.model.formulas import compile_formulas, constraint_text, slack
from jaxsem.model.levels import affected
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.syntax import Call, Constraint, Expression, Name, Number

#: The first step gives a marker at least this reliability (De Jonckere and Rosseel, 2022).
LEAST_RELIABILITY = 0.1


class Part(NamedTuple):
    """The table of one step. For each element of its θ, and for its first constraints, the place in the whole model.

    A parameter that the whole model lacks has −1.
    """

    table: ParameterTable
    parameters: list[int]
    constraints: list[int]


class Floor(NamedTuple):
    """In the first step, the `variance` of a factor is at least `share` times its marker's `residual` variance."""

    variance: Row
    residual: Row
    share: float


@dataclass
class TwoStepTable(ParameterTable):
    """A whole model that is to be estimated in two steps."""

    steps: Steps = field(default_factory=Steps, kw_only=True)
    #: By name, the values of the variances and means that give the factors their scales and origins in the first step.
    anchors: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @cached_property
    def loadings(self) -> list[Row]:
        """The loadings of observed variables. Those of a higher order are structural."""
        return [row for row in self.rows if row.op == "=~" and row.rhs in self.observed]

    @cached_property
    def indicators(self) -> frozenset[str]:
        return frozenset(row.rhs for row in self.loadings)

    @cached_property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.lhs for row in self.loadings))

    @cached_property
    def structural(self) -> tuple[str, ...]:
        """The variables whose moments the first step estimates: the factors, then observed ones that measure none."""
        return (*self.factors, *(name for name in self.observed if name not in self.indicators))

    def measures(self, row: Row) -> bool:
        """Tell whether the first step estimates a row."""
        return row.ends[0] in self.indicators

    @cached_property
    def measurement_blocks(self) -> list[tuple[str, ...]]:
        """Factors share a block if they share an indicator or a residual covariance, or if `mm_list` says so."""
        linked: Partition[str] = Partition()
        for names in (
            *self.steps.together,
            *(r.ends for r in self.rows if self.measures(r) and r.rhs and r.value != 0),
        ):
            linked.join(names)
        roots = dict.fromkeys(map(linked.find, self.factors))
        return [tuple(name for name in self.factors if linked.find(name) == root) for root in roots]

    @cached_property
    def first(self) -> Part:
        """The measurement model. Its factors and the other variables have moments of their own in this step."""
        rows = [row for row in self.rows if self.measures(row)]
        rows += [row for group in range(len(self.groups)) for row in self._own_moments(group)]
        part = self._part(rows, Variables(self.observed, self.factors), first=True)
        for floor in _floors(part.table) if self.steps.bounded else ():
            variance, residual = (Name(self.name(row)) for row in floor[:2])
            part.table.labelled[variance.name] = next(k for k, r in enumerate(part.table.rows) if r is floor.variance)
            part.table.constraints += (Constraint(variance, ">", Call("*", (Number(floor.share), residual))),)
        return part

    @property
    def floors(self) -> list[Floor]:
        """The bounds that are the last of the first step's constraints."""
        return list(_floors(self.first.table)) if self.steps.bounded else []

    def _own_moments(self, group: int) -> Iterator[Row]:
        rows = self.rows_by_group[group]
        dependent = {row.ends[0] for row in rows if row.is_path}
        uncorrelated = {row.key for row in rows if row.value == 0 and dependent.isdisjoint(row.ends)}
        own = [Row(name, "~~", name, group) for name in self.structural]
        own += [Row(name, "~1", "", group) for name in self.structural if self.has_means]
        own += [Row(a, "~~", b, group) for block in self.measurement_blocks for a, b in combinations(block, 2)]
        for row in own:
            row.value = self.anchors.get(self.name(row))
            if row.lhs == row.rhs or not row.rhs or row.key not in uncorrelated:
                yield row

    @cached_property
    def second(self) -> Part:
        """The structural model, in which the factors are observed."""
        rows = [
            replace(row, lhs=row.rhs, op="~", rhs=row.lhs) if row.op == "=~" and row.lhs in self.factors else row
            for row in self.rows
            if not self.measures(row)
        ]
        unmeasured = tuple(name for name in self.latent if name not in self.factors)
        return self._part(rows, Variables(self.structural, unmeasured, self.groups[0].covariates), first=False)

    def given_measurement(self, values: Sequence[float]) -> ParameterTable:
        """Return the whole model with its measurement part fixed at these values of the rows.

        Its θ and its constraints are those of `second`.
        """
        place = {index: own for own, index in enumerate(self.second.parameters)}
        rows = [
            replace(row, value=float(value), index=-1)
            if self.measures(row)
            else replace(row, index=place.get(row.index, -1))
            for row, value in zip(self.rows, values, strict=False)
        ]
        return self._plain(rows=rows, constraints=self.second.table.constraints)

    def _plain(self, **changes: Any) -> ParameterTable:
        return ParameterTable(**{one.name: getattr(self, one.name) for one in fields(ParameterTable)} | changes)

    def _steps_of(self, expression: Expression) -> set[bool]:
        """Return whether the first step estimates them, for the free parameters that an expression names."""
        rows = [self.rows[number] for number in compile_formulas(self, [expression]).rows]
        return {self.measures(row) for row in rows}

    def _part(self, rows: list[Row], variables: Variables, *, first: bool) -> Part:
        parameters: list[int] = []
        copies, places = [replace(row) for row in rows], {}
        for number, row in enumerate(copies):
            if row.value is None:
                key = row.index if row.index >= 0 else -1 - number
                if key not in places:
                    places[key] = len(parameters)
                    parameters.append(row.index)
                row.index = places[key]
        constraints = [k for k, one in enumerate(self.constraints) if (self._steps_of(slack(one)) == {True}) == first]
        table = self._plain(
            rows=copies,
            groups=(variables,) * len(self.groups),
            observed=variables.observed,
            fixed_x=self.fixed_x and not first,
            definitions=tuple(one for one in self.definitions if self._steps_of(one.expression) <= {first}),
            constraints=tuple(self.constraints[k] for k in constraints),
            padding=self.padding * first,
        )
        # A label such as `.p3.` counts the rows of the whole model.
        own = [number for number, row in enumerate(self.rows) if self.measures(row) == first]
        place = {number: position for position, number in enumerate(own)}
        table.labelled = {name: place[number] for name, number in self.labelled.items() if number in place}
        return Part(table, parameters, constraints)

    def check(self) -> None:
        """Refuse a model that cannot be divided into two steps."""
        if self.blocks or self.levels > 1 or len(set(self.groups)) > 1:
            raise JaxsemError("sam needs one level, no efa() block, and the same variables in every group.")
        if not self.factors:
            raise JaxsemError("sam needs a factor with observed indicators. Fit this model with sem.")
        named = Counter(name for block in self.steps.together for name in block)
        for name, times in named.items():
            if name not in self.factors or times > 1:
                hint = suggestion(name, self.factors) if times == 1 else ""
                raise JaxsemError(f"mm_list names '{name}', but takes factors with indicators, each once.{hint}")
        inside = [(row, [name in self.indicators for name in row.ends]) for row in self.rows if row.rhs]
        if across := [
            row
            for row, (own, other) in inside
            if (own != other if row.op == "~~" else row.op != "=~" and (own or other))
        ]:
            raise JaxsemError(
                f"sam cannot place {listing(map(self.name, across))} in either step: an indicator may only load on "
                "factors and covary with other indicators. Fit this model with sem."
            )
        early = {row.index for row in self.rows if self.measures(row)}
        mixed = [
            self.name(row) for row in self.rows if row.index >= 0 and row.index in early and not self.measures(row)
        ]
        mixed += [constraint_text(one) for one in self.constraints if len(self._steps_of(slack(one))) > 1]
        if mixed:
            raise JaxsemError(f"sam cannot tie a measurement parameter to a structural one, as in {listing(mixed)}.")
        has_equality = any(one.op == "==" for one in self.constraints)
        for factor, *others in self.measurement_blocks:
            own = [row for row in self.loadings if row.lhs == factor and row.group == 0]
            residuals = [row for row in self.rows if row.is_variance and any(row.lhs == one.rhs for one in own)]
            unknown = len({row.index for row in (*own, *residuals)} - {-1}) + (
                f"{factor}~~{factor}" not in self.anchors
            )
            if not others and len(own) == 2 and unknown > 3 and len(self.groups) == 1 and not has_equality:
                raise JaxsemError(
                    f"'{factor}' has two indicators, which do not identify it in a measurement block of its own. Put "
                    "it in one block with a related factor by mm_list, or set its two loadings equal."
                )


def _floors(table: ParameterTable) -> Iterator[Floor]:
    for rows in table.rows_by_group:
        variances = {row.lhs: row for row in rows if row.is_variance and row.index >= 0}
        markers = {row.lhs: row for row in reversed(rows) if row.op == "=~" and row.value}
        uses = Counter(row.rhs for row in rows if row.op == "=~" and row.value != 0)
        for factor, marker in markers.items():
            if factor in variances and marker.rhs in variances and uses[marker.rhs] == 1:
                share = LEAST_RELIABILITY / (1 - LEAST_RELIABILITY) / (marker.value or 1.0) ** 2
                yield Floor(variances[factor], variances[marker.rhs], share)


def in_two_steps(whole: ParameterTable, steps: Steps, options: ModelOptions) -> TwoStepTable:
    """Return a model's table for two-step estimation.

    A fixed variance or mean that identifies a factor is its total one in the first step. The residual variance of a
    dependent factor is then a parameter of the second, and so is its intercept if its causes have means.
    """
    parts = {one.name: getattr(whole, one.name) for one in fields(ParameterTable)}
    table, anchors, count = TwoStepTable(**parts, steps=steps), {}, len(whole.free_rows)
    for rows in whole.rows_by_group:
        dependent = {row.ends[0] for row in rows if row.is_path}
        causes = [row.lhs for row in rows if row.op == "~1" and (row.value != 0 or row.given)]
        shifted = {target for cause in causes for target in affected(rows, [cause])}
        fixed_intercepts = {row.lhs for row in rows if row.op == "~1" and row.value is not None}
        for row in rows:
            if row.lhs not in table.factors or row.value is None or not (row.is_variance or row.op == "~1"):
                continue
            loadings = [one for one in rows if one.op == "=~" and one.lhs == row.lhs and one.rhs in table.indicators]
            if any(one.value if row.is_variance else one.rhs in fixed_intercepts for one in loadings):
                continue
            anchors[whole.name(row)] = row.value
            if row.lhs in (dependent if row.is_variance else shifted):
                if row.label or ("lv.variances" if row.is_variance else "means") in options.group_equal:
                    raise JaxsemError(
                        f"{whole.name(row)} identifies its factor in the first step of sam and is free in the second, "
                        "so it cannot be held equal to anything. Identify the factor by a marker."
                    )
                row.value, row.index, count = None, count, count + 1
    bounds = [
        Constraint(Name(whole.name(row)), ">", Number(0.0))
        for row in whole.free_rows
        if steps.bounded and row.is_variance and row.lhs in table.indicators and row.lower is None
    ]
    table = replace(table, anchors=anchors, constraints=(*whole.constraints, *bounds))
    table.check()
    return table
