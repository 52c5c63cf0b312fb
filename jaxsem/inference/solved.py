"""One model fitted to one sample, on the host: the solution, and its ingredients as they are asked for."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxsem.inference.catalogue import Basis, Recipe
from jaxsem.inference.ingredients import Ingredient, Method, compute
from jaxsem.inference.references import Verdict
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.variants import independence_table
from jaxsem.moments.observed import Observed
from jaxsem.solve.independence import independence_outcome
from jaxsem.solve.problem import PenaltyTerms
from jaxsem.solve.search import Outcome, search_sample
from jaxsem.solve.specification import PathSpecification, Specification

_ALWAYS: tuple[Ingredient, ...] = ("implied", "vcov", "identified", "equality_rank", "explained_share")


class Solved:
    """`eager` ingredients are computed with the first that is asked for, so that one program serves them all.

    `unobserved` counts the moments about which the data say nothing.
    """

    def __init__(
        self,
        specification: Specification,
        method: Method,
        observed: Observed,
        outcome: Outcome,
        eager: tuple[Ingredient, ...] = (),
        unobserved: int = 0,
    ) -> None:
        self.specification, self.method, self.observed, self.outcome = specification, method, observed, outcome
        self.table, self.model = specification.table, specification.roomy
        self.theta, self.active = np.asarray(outcome.solution.theta), outcome.solution.active
        self.eager, self.unobserved = tuple(dict.fromkeys((*_ALWAYS, *eager))), unobserved
        self._found: dict[Ingredient, Any] = {}

    @classmethod
    def fit(
        cls,
        specification: Specification,
        method: Method,
        observed: Observed,
        eager: tuple[Ingredient, ...] = (),
        unobserved: int = 0,
        penalty: PenaltyTerms | None = None,
    ) -> Self:
        starts = specification.starts(observed.moments(specification.roomy.outline.present))
        outcome = search_sample(method.criterion, specification.roomy, observed, starts, penalty)
        return cls(specification, method, observed, outcome, eager, unobserved)

    def need(self, *ingredients: Ingredient) -> dict[Ingredient, Any]:
        """All that has been computed, these included."""
        if all(name in self._found for name in ingredients):
            return self._found
        rest = tuple(name for name in dict.fromkeys(ingredients) if name not in self.eager)
        for wanted in (self.eager if len(rest) < len(set(ingredients)) else (), rest):
            if missing := tuple(name for name in wanted if name not in self._found):
                self._found |= compute(
                    missing, self.method, self.model.for_solver(), self.observed, self.theta, self.active
                )
        return self._found

    def __getitem__(self, ingredient: Ingredient) -> Any:
        return self.need(ingredient)[ingredient]

    @cached_property
    def sample(self) -> MeanCov:
        return self.observed.moments(self.model.outline.present)

    @cached_property
    def values(self) -> np.ndarray:
        """Of the table's rows."""
        return self.specification.row_values(self.theta, self.sample)

    @property
    def parameter_count(self) -> int:
        """The free parameters, less the independent equalities among them."""
        return len(self.table.free_rows) - int(self["equality_rank"])

    @cached_property
    def basis(self) -> Basis:
        df = sum(map(self.table.moments_of, self.table.groups)) - self.unobserved - self.parameter_count
        sizes = self.observed.size
        discrepancy, efficient = self.outcome.solution.discrepancy, self.method.criterion.is_efficient
        return Basis(discrepancy, df, float(self.observed.multiplier), float(sizes.sum()), len(sizes), efficient)

    def verdict(self, recipe: Recipe) -> Verdict:
        """A test, in floats. A model that is not identified has no known df, and so no p-value."""
        found = recipe(self.basis, self.need(*recipe.needs))
        found = found if self["identified"] else found._replace(pvalue=np.nan)
        return Verdict(*(None if value is None else float(value) for value in found))

    @cached_property
    def baseline(self) -> "Solved":
        """The independence model, fitted in the same way."""
        like = self.specification.layout if isinstance(self.specification, PathSpecification) else None
        specification = PathSpecification(independence_table(self.table), like)
        if self.method.criterion.estimator != "ml":
            return Solved.fit(specification, self.method, self.observed, self.eager, self.unobserved)
        outcome = independence_outcome(specification, self.sample, self.observed.weights)
        solved = Solved(specification, self.method, self.observed, outcome, self.eager, self.unobserved)
        solved._found |= {"identified": True, "equality_rank": 0} if self.eager == _ALWAYS else {}
        return solved
