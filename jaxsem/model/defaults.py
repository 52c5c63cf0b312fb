"""The rows of one group: what the text says, and what lavaan's defaults add to it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.model.procedures import Rotation
from jaxsem.model.products import product_covariances
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.syntax import Product, Relation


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
    # lavaan's switches for the parameters that the text leaves out. The last two are None to follow `growth`.
    auto_fix_first: bool = True
    auto_fix_single: bool = True
    auto_var: bool = True
    auto_cov_lv_x: bool = True
    auto_cov_x: bool = False
    auto_cov_y: bool = True
    auto_th: bool = True
    auto_delta: bool = True
    orthogonal_x: bool = False
    orthogonal_y: bool = False
    marker_int_zero: bool = False
    int_ov_free: bool | None = None
    int_lv_free: bool | None = None
    #: Which of `loadings` and `intercepts` are constrained so as to give the factors their scales and origins.
    effect_coding: frozenset[str] = frozenset()
    bounds: str = "none"
    rotation: Rotation | None = None
    #: Whether the caller means `<~` as lavaan 0.7 does, or None if the call does not say.
    composites: bool | None = None
    #: Whether a product covaries with its parts where those are no covariates. In lavaan it does not.
    relates_products: bool = False
    #: Whether `data.x` is a column. In lavaan it is a label.
    reads_columns: bool = True

    @property
    def frees_means(self) -> bool:
        return self.growth if self.int_lv_free is None else self.int_lv_free


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in names if name))


def _latent_products(relations: Sequence[Relation], latent: set[str]) -> tuple[Product, ...]:
    """Return the products that have a factor in them, which can only predict."""
    products: dict[frozenset[str], Product] = {}
    for relation in relations:
        for name, predicts in ((relation.lhs, False), (relation.rhs, relation.op == "~")):
            if not isinstance(name, Product) or latent.isdisjoint((name, *name.factors)):
                continue
            if not predicts:
                raise JaxsemError(
                    f"At {relation.position}: '{name}' is a product with a factor in it, and so can stand only on the "
                    "right of ~. Its mean and its covariances follow from those of its parts."
                )
            if (earlier := products.setdefault(frozenset(name.factors), name)) != name:
                raise JaxsemError(
                    f"At {relation.position}: '{name}' is the same product as '{earlier}'. Use one order."
                )
    return tuple(products.values())


class Roles:
    """The variables of one block by their roles, each in order of first appearance."""

    def __init__(self, relations: Sequence[Relation], *, relates_products: bool = False) -> None:
        self.latent = _distinct(r.lhs for r in relations if r.op in ("=~", "<~"))
        self.slopes = _distinct(r.slope for r in relations if r.op == "=~")
        self.composites = _distinct(r.lhs for r in relations if r.op == "<~")
        self.indicators = _distinct(r.rhs for r in relations if r.op == "=~")
        self.outcomes = _distinct(r.lhs for r in relations if r.op in ("~", "<~"))
        self.latent_products = _latent_products(relations, set(self.latent))
        causes = (r.rhs for r in relations if r.op in ("~", "<~"))
        parts: dict[str, Sequence[str]] = {name: name.factors for name in self.latent_products}
        self.predictors = _distinct(part for name in causes for part in parts.get(name, [name]))
        moments = [r for r in relations if r.op in ("~~", "~1", "|", "~*~")]
        mentioned = _distinct([*(r.lhs for r in moments), *(r.rhs for r in moments if r.op == "~~")])
        latent, dependent = set(self.latent), {*self.indicators, *self.outcomes}
        exogenous = [name for name in self.predictors if name not in latent and name not in dependent]
        products = [name for name in exogenous if isinstance(name, Product)]
        random = {*dependent, *mentioned} if relates_products else set(self.outcomes)
        #: The products that are no covariates, though nothing predicts them. For lavaan those have an outcome in them.
        self.random_products = tuple(name for name in products if name in mentioned or random & set(name.factors))
        #: Those of them that have their moments by default, and the parts of all products.
        self.related_products = self.random_products if relates_products else ()
        self.parts = _distinct(part for name in products for part in name.factors) if relates_products else ()
        self.covariates = tuple(name for name in exogenous if name not in (*mentioned, *self.random_products))
        #: Exogenous, but treated as random since the text gives them a variance, covariance or mean.
        self.released = tuple(name for name in exogenous if name in mentioned)
        every = _distinct([*self.indicators, *self.outcomes, *exogenous, *mentioned])
        self.observed = tuple(name for name in every if name not in latent)
        # As in lavaan and Mplus, a random slope covaries with nothing by default.
        self.exogenous_latent = tuple(name for name in self.latent if name not in (*dependent, *self.slopes))
        pure = set(self.outcomes).difference(self.indicators, self.predictors, self.composites, self.parts, self.slopes)
        self.pure_outcomes = _distinct(name for name in (*self.latent, *self.outcomes) if name in pure)

    @property
    def variables(self) -> Variables:
        products = self.related_products, self.latent_products
        return Variables(self.observed, self.latent, self.covariates, *products, self.slopes)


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
    free_means = options.frees_means or ("intercepts" in equal and "means" not in equal)
    free_intercepts = not options.growth if options.int_ov_free is None else options.int_ov_free
    fix_markers = options.auto_fix_first and not options.std_lv and "loadings" not in options.effect_coding
    first_weights = _first_weights(written, roles) if options.auto_fix_first else []
    zero_intercepts = {row.rhs for row in markers.values() if options.marker_int_zero}
    exogenous, keep_moments = set(roles.exogenous_latent), {*roles.covariates, *roles.related_products}
    uncorrelated = [latent] * options.orthogonal + [exogenous] * options.orthogonal_x
    uncorrelated += [latent - exogenous] * options.orthogonal_y

    def default_value(row: Row) -> float | None:
        unwritten = row.position is None
        if row.lhs in roles.slopes:
            # Its path gives a slope a scale and an origin.
            return None
        if row.op == "=~":
            return 1.0 if row is markers[row.lhs] and fix_markers else None
        if row.op == "<~":
            return 1.0 if any(row is first for first in first_weights) else None
        if row.is_variance:
            if row.lhs in roles.composites:
                return 0.0 if unwritten else None
            if row.lhs in latent and unit_variances:
                return 1.0
            left_out = not options.auto_var and row.lhs not in keep_moments
            return 0.0 if unwritten and (left_out or (options.auto_fix_single and row.lhs in single)) else None
        if row.op == "~~":
            return 0.0 if unwritten and any(names.issuperset(row.ends) for names in uncorrelated) else None
        if row.op == "~1" and unwritten and row.lhs not in keep_moments:
            if row.lhs in zero_intercepts or (row.lhs in roles.composites and row.lhs not in markers):
                return 0.0
            of_factor = free_means or (options.marker_int_zero and row.lhs in markers)
            return None if (of_factor if row.lhs in latent else free_intercepts) else 0.0
        return None

    for row in rows:
        if row.given:
            row.value = 0.0
        elif not row.stated:
            row.value = default_value(row)
    return _with_product_covariances(rows, roles, group) if roles.related_products else rows


def _with_product_covariances(rows: list[Row], roles: Roles, group: int) -> list[Row]:
    """Put those that the text leaves out before the default means."""
    parts, taken = [name for name in roles.released if name in roles.parts], {row.key for row in rows}
    pairs = product_covariances(rows, roles.related_products, roles.covariates, parts)
    added = {row.key: row for row in (Row(first, "~~", second, group) for first, second in pairs)}
    means = sum(row.op == "~1" and row.position is None for row in rows)
    end = len(rows) - means
    return [*rows[:end], *(row for key, row in added.items() if key not in taken), *rows[end:]]


def _first_weights(written: list[Row], roles: Roles) -> list[Row]:
    """Return the first weight of each composite to which neither a loading nor the text gives a scale."""
    scaled = {row.lhs for row in written if row.op == "=~" or (row.op == "<~" and row.stated)}
    scaled |= {row.rhs for row in written if row.op == "~" and row.value}
    weights = {row.lhs: row for row in reversed(written) if row.op == "<~"}
    return [weights[name] for name in roles.composites if name not in scaled]


def _default_rows(roles: Roles, options: ModelOptions, group: int) -> Iterator[Row]:
    for name in (*roles.observed, *roles.latent):
        if name not in roles.covariates:
            yield Row(name, "~~", name, group)
    pairs = [*combinations(roles.exogenous_latent, 2)] if options.auto_cov_lv_x or options.auto_cov_x else []
    pairs += product(roles.exogenous_latent, roles.covariates) if options.auto_cov_x else ()
    pairs += combinations(roles.pure_outcomes, 2) if options.auto_cov_y else ()
    for first, second in pairs:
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
        factors = [name for name in group.latent if name not in group.slopes]
        defaults = [name for name in factors if name in unrestricted and unrestricted[name].position is None]
        for name in _redundant_means(group, paths, unrestricted.keys(), defaults):
            unrestricted[name].value, unrestricted[name].index = 0.0, -1
    table.renumber()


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
    held = [place for name, place in places.items() if name not in unrestricted or name in group.slopes]
    rank = np.linalg.matrix_rank(shifts[held]) if held else 0
    measured = {cause for target, cause in paths if target in group.observed}
    dependent = {target for target, _ in paths}
    for name in sorted(candidates, key=lambda name: (name in measured, name in dependent)):
        if rank < len(group.latent) and np.linalg.matrix_rank(shifts[[*held, places[name]]]) > rank:
            held.append(places[name])
            rank += 1
            yield name
