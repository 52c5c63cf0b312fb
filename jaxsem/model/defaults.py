"""The rows of one group: what the text says, and what lavaan's defaults add to it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

from jaxsem.model.table import Row, Variables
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
    """What each variable of a block is, in order of first appearance."""

    def __init__(self, relations: Sequence[Relation]) -> None:
        self.latent = _distinct(r.lhs for r in relations if r.op == "=~")
        self.indicators = _distinct(r.rhs for r in relations if r.op == "=~")
        self.outcomes = _distinct(r.lhs for r in relations if r.op == "~")
        self.predictors = _distinct(r.rhs for r in relations if r.op == "~")
        moments = [r for r in relations if r.op in ("~~", "~1")]
        mentioned = _distinct([*(r.lhs for r in moments), *(r.rhs for r in moments)])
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
    """The written rows, then the default ones, each fixed or free."""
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
