"""A population whose moments do not describe it, and whose cases its own likelihood draws.

Its exogenous variables are a normal population of their own. The outcomes are drawn given those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsem.arrays import Array, Count, DataRows, RandomKey, Theta
from jaxsem.batch.generators import Categorized, Normal, random
from jaxsem.batch.generators.base import Distribution, Mask, Sampler
from jaxsem.batch.populations.likelihood import PopulationLikelihood, exogenous_variables, statements
from jaxsem.batch.populations.population import PILOT_SEED, Population, freed_text, population_of, sampling_plan
from jaxsem.batch.populations.products import ProductMask
from jaxsem.batch.populations.thresholds import Thresholds, moments_of_codes, thresholds_of
from jaxsem.batch.running.chunks import drawn_sample
from jaxsem.errors import JaxsemError
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.build import parsed
from jaxsem.model.function import Model
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.pytree import pytree, static
from jaxsem.syntax import Product, Relation, format_model

# The cases from which the moments are estimated. Those serve start values and the rates of missing values.
_DESCRIBING_CASES = 20_000
NO_FORMULA = "This population's means and covariances have no formula. Take those of a large sample."


@pytree
class _FromLikelihood:
    """Rows whose first `modelled` columns are the model's. The `exogenous` variables go in their `places`."""

    model: LikelihoodModel
    theta: Theta
    group: Count
    exogenous: Sampler | None
    disturbances: Sampler | None
    places: tuple[int, ...] = static()
    products: tuple[tuple[int, int, int], ...] = static()
    modelled: int = static()
    width: int = static()

    def draw(self, key: RandomKey, n: int) -> DataRows:
        keys, rows = random.split(key, 3), jnp.zeros((n, self.width))
        if self.exogenous is not None:
            rows = rows.at[:, np.array(self.places)].set(self.exogenous.draw(keys[0], n))
        for product, first, second in self.products:
            rows = rows.at[:, product].set(rows[:, first] * rows[:, second])
        shocks: Array | None = None if self.disturbances is None else self.disturbances.draw(keys[1], n).T
        # XLA would otherwise copy the making of the random numbers into each of their uses, and compile for seconds.
        rows, shocks = lax.optimization_barrier((rows, shocks))
        drawn = self.model.draw(keys[2], self.theta, self.group, rows.T[: self.modelled], shocks)
        return rows.at[:, : self.modelled].set(drawn.T)


@dataclass(frozen=True)
class DrawnPopulation(Population):
    """Its `table` has the moderators among the observed variables. Its `moments` are those of a large sample."""

    likelihood: PopulationLikelihood
    exogenous: Population | None
    #: The options of `sem` that say how the outcomes arise.
    options: Mapping[str, Any]

    @cached_property
    def thresholds(self) -> Thresholds:
        # Only their number counts here, which is the same in all classes.
        stated = thresholds_of(self.table, self.values)
        of_outcomes = {name: cuts[:: self.table.classes] for name, cuts in stated.items()}
        return of_outcomes | (self.exogenous.thresholds if self.exogenous else {})

    @property
    def responses(self) -> Thresholds:
        return {}

    @cached_property
    def thresholds_on_moments(self) -> Thresholds:
        return {name: 1.5 + np.indices(cuts.shape)[1] for name, cuts in self.thresholds.items()}

    @property
    def whole_numbers(self) -> list[str]:
        return [*self.thresholds, *self.options.get("count", ())]

    @property
    def has_exact_moments(self) -> bool:
        return False

    @cached_property
    def _product_columns(self) -> tuple[tuple[int, int, int], ...]:
        place = self.table.observed.index
        products = (name for name in self.table.observed if isinstance(name, Product))
        return tuple((place(name), place(name.factors[0]), place(name.factors[1])) for name in products)

    def _sampler(self, g: int, places: list[int]) -> Sampler:
        names, likelihood, exogenous = self.table.observed, self.likelihood, self.exogenous
        disturbed = likelihood.model.disturbed(likelihood.table)
        standard = np.zeros(len(disturbed)), np.eye(len(disturbed)), disturbed
        return _FromLikelihood(
            likelihood.model,
            likelihood.theta,
            np.array(g),
            exogenous.sampler(g) if exogenous else None,
            self.distributions[g].prepare(*standard) if disturbed else None,
            places=tuple(map(names.index, exogenous.table.groups[g].observed)) if exogenous else (),
            products=self._product_columns,
            modelled=len(likelihood.table.columns),
            width=len(names),
        )

    def _mask(self, g: int, mask: Mask) -> Mask:
        return ProductMask(mask, self._product_columns)

    def labelled_moments(self) -> Any:
        raise JaxsemError(NO_FORMULA)

    def freed(self, *, std_lv: bool, growth: bool, ordinal: bool = True) -> str | Model:
        if isinstance(self.source, Model):
            return self.source
        given = self.exogenous.table.observed if self.exogenous else ()
        text = statements(parsed(self.source), given, about_them=False)
        return format_model(freed_text(text, dict.fromkeys(self.thresholds, ordinal), std_lv=std_lv, growth=growth))

    def with_moments(self) -> "DrawnPopulation":
        """Return it with the moments of a large sample, or for the exogenous variables with the exact ones."""
        complete = replace(self, mechanisms=[None] * len(self.labels), sizes=(_DESCRIBING_CASES,) * len(self.labels))
        rows, names = drawn_sample(complete.drawer(), PILOT_SEED, np.array(0)), self.table.observed
        for name in (name for name, finite in zip(names, np.isfinite(rows).all((0, 1)), strict=True) if not finite):
            raise JaxsemError(
                f"The population gives some cases no value of '{name}'. A moderated variance or covariance must stay "
                "possible over all values of the moderators, as exp() and tanh() keep it."
            )
        mean, cov = rows.mean(1), np.stack([np.atleast_2d(np.cov(part.T)) for part in rows])
        if exogenous := self.exogenous:
            given, cuts = exogenous.table.observed, exogenous.thresholds
            mean[:, list(map(names.index, given))] = moments_of_codes(exogenous.moments, cuts, given, cuts).mean
        centres = np.average(mean, 0, self.sizes)
        moderators = {name: float(centres[names.index(name)]) for name in self.table.moderators}
        return replace(self, table=replace(self.table, moderators=moderators), moments=MeanCov(mean, cov))


def require_shapes(distributions: Sequence[Distribution]) -> None:
    if any(isinstance(shape, Categorized) or shape.clean != shape for shape in distributions):
        raise JaxsemError(
            "In this population distribution= gives the shape of the disturbances, so it cannot be Categorized or "
            "Outliers. Thresholds in the text make a variable ordinal."
        )


def drawn_population(source: str | Model, n: Any, options: Mapping[str, Any], *sampling: Any) -> DrawnPopulation:
    """Return a population like `population_of`, whose last arguments `sampling` has."""
    plan, exogenous = sampling_plan(source, n, *sampling), None
    if isinstance(source, Model):
        likelihood = PopulationLikelihood.of_function(source, plan.labels)
    else:
        text = parsed(source)
        given = exogenous_variables(text)
        likelihood = PopulationLikelihood.of_text(statements(text, given, about_them=False), plan.labels, options)
        if given:
            stated, variances = statements(text, given, about_them=True), [Relation(name, "~~", name) for name in given]
            blocks = tuple(replace(block, relations=(*variances, *block.relations)) for block in stated.blocks)
            exogenous = population_of(format_model(replace(stated, blocks=blocks)), dict.fromkeys(plan.labels, 1))
    table, given = likelihood.table, list(exogenous.table.observed if exogenous else ())
    names = tuple(dict.fromkeys([*table.columns, *given]))
    for name in (name for name in names if isinstance(name, Product) and not set(name.factors) <= set(given)):
        raise JaxsemError(f"In this population the parts of '{name}' must be exogenous. Or write a slope with data.x.")
    if isinstance(source, Model) and any(distribution != Normal() for distribution in plan.distributions):
        raise JaxsemError("The function draw= makes the cases, so distribution= does not apply.")
    require_shapes(plan.distributions)
    table = replace(table, observed=names, groups=tuple(replace(group, observed=names) for group in table.groups))
    plan.check(table)
    unknown = MeanCov(np.zeros(0), np.zeros(0))
    population = Population(source, plan.labels, table, unknown, *plan[1:], [None] * len(plan.labels))
    drawn = DrawnPopulation(**vars(population), likelihood=likelihood, exogenous=exogenous, options=options)
    return drawn.with_moments()
