"""The standardized loadings of a fit as a matrix, and what exploratory factors explain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsem.inference.fitted import Fitted
from jaxsem.inference.statistics.standardized import standardizing_factors, standardizing_index
from jaxsem.model.table import key_of


class Pattern(NamedTuple):
    """The standardized loadings on some factors of one group, and the factors' standardized covariance matrix."""

    indicators: list[str]
    factors: list[str]
    loadings: Float[np.ndarray, "indicators k"]
    correlations: Float[np.ndarray, "k k"]

    @property
    def communalities(self) -> Float[np.ndarray, " indicators"]:
        """The share of each indicator's variance that the factors explain, if they are exogenous."""
        return (self.loadings @ self.correlations * self.loadings).sum(1)

    @property
    def explained(self) -> Float[np.ndarray, " k"]:
        """The diagonal of ΦΛ'Λ, which divides the sum of the communalities among the factors."""
        return (self.loadings @ self.correlations * self.loadings).sum(0)


def pattern(fitted: Fitted, group: int, factors: Sequence[str]) -> Pattern:
    """Return the `Pattern` of these factors. A loading that the model omits is zero."""
    layout, table = fitted.analysis.path_specification("A matrix of standardized loadings").layout, fitted.table
    multipliers = standardizing_factors(fitted.structure.variances, standardizing_index(layout, rows=table.rows))
    fitted.analysis.require_variances("A matrix of standardized loadings")
    rows = zip(table.rows, fitted.values * multipliers[: len(table.rows)], strict=True)
    values = {row.key: value for row, value in rows if row.group == group}
    indicators = list(dict.fromkeys(rhs for lhs, op, rhs in values if op == "=~" and lhs in factors))
    loadings = [[values.get((factor, "=~", name), 0.0) for factor in factors] for name in indicators]
    correlations = [[values.get(key_of(first, "~~", second), 0.0) for second in factors] for first in factors]
    matrix = np.reshape(loadings, (len(indicators), len(factors)))
    return Pattern(indicators, list(factors), matrix, np.array(correlations))
