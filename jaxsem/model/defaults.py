"""The rows of one group: what the text says, and what lavaan's defaults add to it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.syntax import Relation


@dataclass(frozen=True)
class ModelOptions:
    """The options that shape the parameter table. `group_equal` is in lavaan's spelling."""

    growth: bool = False
    meanstructure: bool = False
    std_lv: bool = False
    orthogonal: bool = False
    fixed_x: bool = True
    group_equal: frozenset[str] = frozenset()
    group_partial: tuple[str, ...] = ()
    #: A population states values, so what would surprise in a model to be fitted does not.
    population: bool = False


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in names if name))


class Roles:
    """The variables of one block by their roles, each in order of first appearance."""

    def __init__(self, relations: Sequence[Relation]) -> None:
        self.latent = _distinct(r.lhs for r in relations if r.op == "=~")
        self.indicators = _distinct(r.rhs for r in relations if r.op == "=~")
        self.outcomes = _distinct(r.lhs for r in relations if r.op == "~")
        self.predictors = _distinct(r.rhs for r in relations if r.op == "~")
        moments = [r for r in relations if r.op in ("~~", "~1", "|", "~*~")]
        mentioned = _distinct([*(r.lhs for r in moments), *(r.rhs for r in moments if r.op == "~~")])
        latent, dependent = set(self.latent), {*self.indicators, *self.outcomes}
        exogenous = [name for name in self.predictors if name not in latent and name not in dependent]
        self.covariates = tuple(name for name in exogenous if name not in mentioned)
        #: Exogenous, but treated as random since the text gives them a variance, covariance or mean.
        self.released = tuple(name for name in exogenous if name in mentioned)
        every = _distinct([*self.indicators, *self.outcomes, *exogenous, *mentioned])
        self.observed = tuple(name for name in every if name not in latent)
        self.exogenous_latent = tuple(name for name in self.latent if name not in dependent)
        pure = set(self.outcomes).difference(self.indicators, self.predictors)
        self.pure_outcomes = _distinct(name for name in (*self.latent, *self.outcomes) if name in pure)

    @property
    def variables(self) -> Variables:
        return Variables(self.observed, self.latent, self.covariates)


def complete_rows(written: list[Row], roles: Roles, options: ModelOptions, group: int) -> list[Row]:
    """Return the written rows and then the default ones, each fixed or free as lavaan's defaults have it."""
    taken = {row.key for row in written}
    added = [row for row in _default_rows(roles, options, group) if row.key not in taken]
    rows = [*written, *added]
    latent = set(roles.latent)
    loadings = [row for row in written if row.op == "=~"]
    markers = {row.lhs: row for row in reversed(loadings)}
    per_factor, per_indicator = Counter(row.lhs for row in loadings), Counter(row.rhs for row in loadings)
    single = {row.rhs for row in loadings if per_factor[row.lhs] == 1 and per_indicator[row.rhs] == 1}
    equal = options.group_equal if group else frozenset()
    # Equal loadings carry the first group's scale to the others, and equal intercepts its origin.
    unit_variances = options.std_lv and not ("loadings" in equal and "lv.variances" not in equal)
    free_means = options.growth or ("intercepts" in equal and "means" not in equal)

    def default_value(row: Row) -> float | None:
        unwritten = row.position is None
        if row.op == "=~":
            return 1.0 if row is markers[row.lhs] and not options.std_lv else None
        if row.is_variance:
            if row.lhs in latent and unit_variances:
                return 1.0
            return 0.0 if unwritten and row.lhs in single else None
        if row.op == "~~":
            return 0.0 if unwritten and options.orthogonal and row.lhs in latent and row.rhs in latent else None
        if row.op == "~1" and unwritten and row.lhs not in roles.covariates:
            return None if (free_means if row.lhs in latent else not options.growth) else 0.0
        return None

    for row in rows:
        if row.given:
            row.value = 0.0
        elif not row.stated:
            row.value = default_value(row)
    return rows


def _default_rows(roles: Roles, options: ModelOptions, group: int) -> Iterator[Row]:
    for name in (*roles.observed, *roles.latent):
        if name not in roles.covariates:
            yield Row(name, "~~", name, group)
    for names in (roles.exogenous_latent, roles.pure_outcomes):
        for first, second in combinations(names, 2):
            yield Row(first, "~~", second, group)
    for first, second in combinations_with_replacement(roles.covariates, 2):
        yield Row(first, "~~", second, group, given=options.fixed_x)
    if options.meanstructure:
        for name in (*roles.observed, *roles.latent):
            yield Row(name, "~1", "", group, given=options.fixed_x and name in roles.covariates)


def fix_unidentified_means(table: ParameterTable, constrained: Collection[int]) -> None:
    """Fix at zero those latent means that equal intercepts freed by default, but do not identify.

    The mean of a second-order factor is the usual case: the intercepts of its first-order factors can make up for
    any change in it. Fixing such a mean changes no implied moment. `constrained` holds the places in θ that a
    constraint names. The table must be numbered, and is numbered again.
    """
    uses = Counter(row.index for row in table.rows)
    # The rank at arbitrary values of the free paths is the rank almost everywhere.
    arbitrary = np.random.default_rng(0).uniform(0.5, 1.5, len(table.rows))
    for group, rows in zip(table.groups[1:], table.rows_by_group[1:], strict=True):
        unrestricted = {
            row.lhs: row
            for row in rows
            if row.op == "~1" and row.index >= 0 and uses[row.index] == 1 and row.index not in constrained
        }
        paths = {row.ends: arbitrary[row.index] if row.value is None else row.value for row in rows if row.is_path}
        defaults = [name for name in group.latent if name in unrestricted and unrestricted[name].position is None]
        for name in _redundant_means(group, paths, unrestricted.keys(), defaults):
            unrestricted[name].value, unrestricted[name].index = 0.0, -1
    places = {index: place for place, index in enumerate(sorted({row.index for row in table.rows} - {-1}))}
    for row in table.rows:
        row.index = places.get(row.index, -1)


def _redundant_means(
    group: Variables, paths: dict[tuple[str, str], float], unrestricted: Collection[str], candidates: list[str]
) -> Iterator[str]:
    """Yield as few of the candidates as must be fixed to identify the others, those of the highest order first.

    With the path matrix A, a shift d in the latent variables' expectations leaves the observed means alone if the
    intercepts change by (I − A) d. So the means are identified if the rows of I − A whose intercepts cannot change
    have full rank in the latent columns.
    """
    if not candidates:
        return
    places = {name: place for place, name in enumerate((*group.latent, *group.observed))}
    shifts = np.eye(len(places), len(group.latent))
    for (target, cause), value in paths.items():
        if places[cause] < len(group.latent):
            shifts[places[target], places[cause]] -= value
    shifts /= np.linalg.norm(shifts, axis=0)
    held = [place for name, place in places.items() if name not in unrestricted]
    rank = np.linalg.matrix_rank(shifts[held]) if held else 0
    measured = {cause for target, cause in paths if target in group.observed}
    dependent = {target for target, _ in paths}
    for name in sorted(candidates, key=lambda name: (name in measured, name in dependent)):
        if rank < len(group.latent) and np.linalg.matrix_rank(shifts[[*held, places[name]]]) > rank:
            held.append(places[name])
            rank += 1
            yield name
