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

import numpy as np

from jaxsem.arrays import widened
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.equalities import Partition
from jaxsem.model.formulas import compile_formulas, constraint_text, slack
from jaxsem.model.layout import Layout
from jaxsem.model.levels import affected
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.pipeline.sam.arrays import StepArrays
from jaxsem.pipeline.sam.errors import TwoStepInference
from jaxsem.pipeline.sam.options import StepOptions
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

    options: StepOptions = field(default_factory=StepOptions, kw_only=True)
    #: The covariates on which the moments are conditional. The first step regresses the structural variables on them.
    conditions: tuple[str, ...] = field(default=(), kw_only=True)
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
        links = [row.ends for row in self.rows if self.measures(row) and not row.is_ordinal and row.value != 0]
        for names in (*self.options.together, *(ends for ends in links if ends[1])):
            linked.join(names)
        roots = dict.fromkeys(map(linked.find, self.factors))
        return [tuple(name for name in self.factors if linked.find(name) == root) for root in roots]

    @cached_property
    def first(self) -> Part:
        """The measurement model. Its factors and the other variables have moments of their own in this step."""
        rows = [row for row in self.rows if self.measures(row)]
        rows += [row for group in range(len(self.groups)) for row in self._own_moments(group)]
        rows += [row for row in self.rows if row.given and self.conditions]
        part = self._part(rows, Variables(self.observed, self.factors, self.conditions), first=True)
        for floor in _floors(part.table) if self.options.bounded else ():
            variance, residual = (Name(self.name(row)) for row in floor[:2])
            part.table.labelled[variance.name] = next(k for k, r in enumerate(part.table.rows) if r is floor.variance)
            part.table.constraints += (Constraint(variance, ">", Call("*", (Number(floor.share), residual))),)
        return part

    @property
    def floors(self) -> list[Floor]:
        """The bounds that are the last of the first step's constraints."""
        return list(_floors(self.first.table)) if self.options.bounded else []

    def _own_moments(self, group: int) -> Iterator[Row]:
        rows = self.rows_by_group[group]
        dependent = {row.ends[0] for row in rows if row.is_path}
        uncorrelated = {row.key for row in rows if row.value == 0 and dependent.isdisjoint(row.ends)}
        explained = [name for name in self.structural if name not in self.conditions]
        moments = [Row(name, "~~", name, group) for name in explained]
        moments += [Row(name, "~1", "", group) for name in explained if self.has_means]
        moments += [Row(a, "~~", b, group) for block in self.measurement_blocks for a, b in combinations(block, 2)]
        for row in moments:
            row.value = self.anchors.get(self.name(row))
            if row.lhs == row.rhs or not row.rhs or row.key not in uncorrelated:
                yield row
        yield from (Row(name, "~", covariate, group) for name in explained for covariate in self.conditions)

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
        place = {index: in_step for in_step, index in enumerate(self.second.parameters)}
        rows = [
            replace(row, value=float(value), index=-1)
            if self.measures(row) and not row.derived
            else replace(row, index=place.get(row.index, -1))
            for row, value in zip(self.rows, values, strict=False)
        ]
        return self._plain(rows=rows, constraints=self.second.table.constraints)

    def _plain(self, **changes: Any) -> ParameterTable:
        return ParameterTable(**{part.name: getattr(self, part.name) for part in fields(ParameterTable)} | changes)

    def _steps_of(self, expression: Expression) -> set[bool]:
        """Return whether the first step estimates them, for the free parameters that an expression names."""
        rows = [self.rows[number] for number in compile_formulas(self, [expression]).rows]
        return {self.measures(row) for row in rows}

    def _part(self, rows: list[Row], variables: Variables, *, first: bool) -> Part:
        copies, places = [replace(row) for row in rows], dict[int, int]()
        for number, row in enumerate(copies):
            if row.value is None:
                # A parameter that the whole model lacks gets a negative key of its own.
                row.index = places.setdefault(row.index if row.index >= 0 else -1 - number, len(places))
        constraints = [k for k, rule in enumerate(self.constraints) if (self._steps_of(slack(rule)) == {True}) == first]
        table = self._plain(
            rows=copies,
            groups=(variables,) * len(self.groups),
            observed=variables.observed,
            fixed_x=bool(self.conditions) if first else self.fixed_x,
            definitions=tuple(named for named in self.definitions if self._steps_of(named.expression) <= {first}),
            constraints=tuple(self.constraints[k] for k in constraints),
            padding=self.padding * first,
        )
        # A label such as `.p3.` counts the rows of the whole model.
        numbers = [number for number, row in enumerate(self.rows) if self.measures(row) == first]
        place = {number: position for position, number in enumerate(numbers)}
        table.labelled = {name: place[number] for name, number in self.labelled.items() if number in place}
        return Part(table, [max(index, -1) for index in places], constraints)

    def steps(self, layout: Layout) -> StepArrays | None:
        """The baseline model has no factors, and stays an ordinary one."""
        if not self.factors:
            return None
        first = type(layout)(self.first.table, padded=layout.padded).model.without_definitions()
        second = Layout(self.second.table, padded=layout.padded).model.without_definitions()
        q, size, groups, floors = layout.sizes[0], len(self.structural), len(self.groups), self.floors
        place = {name: number for number, name in enumerate(self.structural)}
        places, first_source = np.zeros(q, np.int32), list(self.first.parameters)
        for part in (self.first, self.second):
            for in_step, index in enumerate(part.parameters):
                if index >= 0:
                    places[index] = in_step
        for row in self.first.table.free_rows:
            if first_source[row.index] < 0:
                node = row.group * size + place[row.lhs]
                first_source[row.index] = q + (node * size + place[row.rhs] if row.rhs else groups * size**2 + node)
        passed_through = np.zeros((layout.width, size))
        for name in self.structural[len(self.factors) :]:
            passed_through[layout.observed[name], place[name]] = 1.0
        laid = [*self.first.constraints, *[-1] * len(floors), *self.second.constraints]
        return StepArrays(
            first=first,
            second=second,
            measured=np.isin(np.arange(q), self.first.parameters),
            structural=np.isin(np.arange(q), self.second.parameters),
            places=places,
            first_source=widened(np.array(first_source, np.int32), len(first.outline.free)),
            second_source=widened(np.array(self.second.parameters, np.int32), len(second.outline.free)),
            second_constraints=np.array(self.second.constraints, np.int32),
            constraint_places=np.array([laid.index(k) for k in range(len(self.constraints))], np.int32),
            floors=np.array(
                [[floor.variance.index for floor in floors], [floor.residual.index for floor in floors]], np.int32
            ),
            floor_shares=np.array([floor.share for floor in floors], float),
            passed_through=passed_through,
            alpha_correction=self.options.alpha_correction,
            lambda_correction=self.options.lambda_correction,
            local=self.options.local,
            mapping=self.options.mapping,
            inference=TwoStepInference,
        )

    def check(self) -> None:
        """Refuse a model that cannot be divided into two steps."""
        if self.blocks or len(set(self.groups)) > 1:
            raise JaxsemError("sam needs a model with no efa() block, and the same variables in every group.")
        if not self.factors:
            raise JaxsemError("sam needs a factor with observed indicators. Fit this model with sem.")
        items = dict.fromkeys(row.lhs for row in self.rows if row.op == "|")
        if outcomes := [name for name in items if name not in self.indicators]:
            raise JaxsemError(
                f"In sam an ordinal variable must be an indicator, and {listing(outcomes)} is none. Fit this model "
                "with sem."
            )
        named = Counter(name for block in self.options.together for name in block)
        for name, times in named.items():
            if name not in self.factors or times > 1:
                hint = suggestion(name, self.factors) if times == 1 else ""
                raise JaxsemError(f"mm_list names '{name}', but takes factors with indicators, each once.{hint}")
        counts = [(row, sum(name in self.indicators for name in row.ends)) for row in self.rows]
        across = [row for row, count in counts if (count == 1 if row.op == "~~" else row.op in ("~", "<~") and count)]
        if across:
            raise JaxsemError(
                f"sam cannot place {listing(map(self.name, across))} in either step: an indicator may only load on "
                "factors and covary with other indicators. Fit this model with sem."
            )
        early = {row.index for row in self.rows if self.measures(row)} - {-1}
        mixed = [self.name(row) for row in self.rows if row.index in early and not self.measures(row)]
        mixed += [constraint_text(rule) for rule in self.constraints if len(self._steps_of(slack(rule))) > 1]
        if mixed:
            raise JaxsemError(f"sam cannot tie a measurement parameter to a structural one, as in {listing(mixed)}.")
        has_equality = any(rule.op == "==" for rule in self.constraints)
        for factor, *others in self.measurement_blocks:
            loadings = [row for row in self.loadings if row.lhs == factor and row.group == 0]
            indicators = [row.rhs for row in loadings]
            residuals = [row for row in self.rows if row.is_variance and row.lhs in indicators]
            unknown = len({row.index for row in (*loadings, *residuals)} - {-1})
            unknown += f"{factor}~~{factor}" not in self.anchors
            # Two indicators have one covariance, and each that is continuous has a variance.
            is_short = len(loadings) == 2 and unknown > 1 + sum(name not in items for name in indicators)
            if is_short and not others and len(self.groups) == 1 and not has_equality:
                raise JaxsemError(
                    f"'{factor}' has two indicators, which do not identify it in a measurement block of its own. Put "
                    "it in one block with a related factor by mm_list, or set its two loadings equal."
                )


def two_step_table(table: ParameterTable) -> TwoStepTable:
    if not isinstance(table, TwoStepTable):
        raise JaxsemError("Only a fit from sam has steps.")
    return table


def _floors(table: ParameterTable) -> Iterator[Floor]:
    for rows in table.rows_by_group:
        variances = {row.lhs: row for row in rows if row.is_variance and row.index >= 0}
        markers = {row.lhs: row for row in reversed(rows) if row.op == "=~" and row.value}
        uses = Counter(row.rhs for row in rows if row.op == "=~" and row.value != 0)
        for factor, marker in markers.items():
            if factor in variances and marker.rhs in variances and uses[marker.rhs] == 1:
                share = LEAST_RELIABILITY / (1 - LEAST_RELIABILITY) / (marker.value or 1.0) ** 2
                yield Floor(variances[factor], variances[marker.rhs], share)


def in_two_steps(
    whole: ParameterTable, steps: StepOptions, options: ModelOptions, *, conditional: bool
) -> TwoStepTable:
    """Return a model's table for two-step estimation.

    A fixed variance or mean that identifies a factor is its total one in the first step. The residual variance of a
    dependent factor is then a parameter of the second, and so is its intercept if its causes have means. If the moments
    are `conditional`, that total is the one given the covariates.
    """
    parts = {part.name: getattr(whole, part.name) for part in fields(ParameterTable)}
    table = TwoStepTable(**parts, options=steps, conditions=whole.groups[0].covariates if conditional else ())
    anchors, count = {}, len(whole.free_rows)
    for rows in whole.rows_by_group:
        dependent = {row.ends[0] for row in rows if row.is_path and row.ends[1] not in table.conditions}
        causes = [row.lhs for row in rows if row.op == "~1" and (not conditional if row.given else row.value != 0)]
        shifted = {target for cause in causes for target in affected(rows, [cause])}
        fixed_intercepts = {row.lhs for row in rows if row.op == "~1" and row.value is not None}
        # An item with free thresholds gives its factor no origin.
        thresholds = [row for row in rows if row.op == "|"]
        fixed_intercepts -= {row.lhs for row in thresholds} - {row.lhs for row in thresholds if row.value is not None}
        for row in rows:
            if row.lhs not in table.factors or row.value is None or not (row.is_variance or row.op == "~1"):
                continue
            loadings = [path for path in table.loadings if (path.group, path.lhs) == (row.group, row.lhs)]
            if any(path.value if row.is_variance else path.rhs in fixed_intercepts for path in loadings):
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
