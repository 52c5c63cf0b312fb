"""dMACS: how far an item's expected score differs between groups or waves at equal factors (Nye and Drasgow, 2011)."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxsem.inference.fitted import Fitted
from jaxsem.model.linear import LinearModel
from jaxsem.pipeline.invariance.items import Copy, Item

_NODES = 41


class _Measurement:
    """How one copy of an item depends on its factors. An ordinal item is scored by the number of its category."""

    def __init__(self, fitted: Fitted, copy: Copy) -> None:
        table, self.cases = fitted.table, fitted.observed.size[copy.group]
        rows = zip(table.rows, fitted.values, strict=True)
        values = {row.key: value for row, value in rows if row.group == copy.group}
        self.loadings, self.thresholds, (self.intercept,), (self.residual,) = (
            np.array([values[key] for key in copy.keys(kind, table)])
            for kind in ("loadings", "thresholds", "intercepts", "residuals")
        )
        model = LinearModel.of(table, copy.group, fitted.values)
        self.factor_mean, self.factor_cov = model.moments(copy.factors)
        self.mean, self.variance = (part.item() for part in model.moments([copy.name]))

    def expected(self, common: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
        """Return the expected scores, given the factors' part of the response."""
        if not len(self.thresholds):
            return self.intercept + common
        return ndtr((self.intercept + common[:, None] - self.thresholds) / np.sqrt(self.residual)).sum(1)

    def deviation(self) -> float:
        """Return the score's fitted standard deviation."""
        if not len(self.thresholds):
            return np.sqrt(self.variance)
        above = ndtr((self.mean - self.thresholds) / np.sqrt(self.variance))
        return np.sqrt(np.minimum.outer(above, above).sum() - above.sum() ** 2)


def dmacs(fitted: Fitted, item: Item) -> Float[np.ndarray, "later 2"]:
    """Return, for each later copy, the root mean square and the mean of its expected score less the first one's.

    Both are taken over its own factors' distribution, and divided by the two copies' mean standard deviation.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    grid, weights = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.outer(weights, weights).ravel() / (2 * np.pi)
    reference, *others = (_Measurement(fitted, copy) for copy in item)
    sizes = []
    for focal in others:
        # The factors matter only through the two sums that the loadings make of them.
        loadings = np.stack([reference.loadings, focal.loadings])
        variances, axes = np.linalg.eigh(loadings @ focal.factor_cov @ loadings.T)
        common = (loadings @ focal.factor_mean)[:, None] + axes * np.sqrt(np.maximum(variances, 0.0)) @ grid
        with np.errstate(invalid="ignore"):
            difference = focal.expected(common[1]) - reference.expected(common[0])
        degrees = [reference.cases - 1, focal.cases - 1]
        deviation = np.average([reference.deviation(), focal.deviation()], weights=degrees)
        sizes.append(np.array([np.sqrt(weights @ difference**2), weights @ difference]) / deviation)
    return np.array(sizes)
