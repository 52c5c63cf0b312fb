"""The log likelihood of each case in one class, given the values of the factors that are integrated numerically.

A product enters the model as a covariate does, so with the products held at zero the model is linear. Its covariance
matrix is therefore inverted once for each condition, and not for each node. What is left for a node is a quadratic
form in the factors and their products.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.families.casewise.anatomy import Anatomy, Known, Part
from jaxsem.families.casewise.filled import Cells
from jaxsem.families.casewise.items import Link, Responses
from jaxsem.linalg.products import pick
from jaxsem.linalg.stacks import Matrices, cholesky, inverse_logdet, invert_observed, sandwich, times, times_vector
from jaxsem.sample.units import Conditions, Units

_LOG_TWO_PI = math.log(2 * math.pi)
#: Something for each node and case, or that broadcasts to that.
AtNodes = Float[Array, "#nodes #n"]
#: The elements of a vector that are not zero, by their places.
Sparse = dict[int, Any]


def _rows(array: Array, places: Sequence[int], axis: int = 0) -> Array:
    return array if list(places) == list(range(array.shape[axis])) else pick(array, np.array(places, int), axis)


@jax.custom_jvp
def _squares(cov: Matrices, residual: Array, weighted: Array) -> Float[Array, " n"]:
    """Return r'Σ⁻¹r, given `weighted` = Σ⁻¹r. Its derivative needs no product of two matrices."""
    return (weighted * residual).sum(0)


_squares.defjvps(
    lambda change, _, cov, residual, weighted: -(weighted * times_vector(change, weighted)).sum(0),
    lambda change, _, cov, residual, weighted: 2 * (weighted * change).sum(0),
    None,
)


def item_equations(anatomy: Anatomy, link: Link, filled: Cells) -> tuple[Matrices, Array, Array]:
    """Return each item's paths from η, its intercept, and the factor that gives its residual the link's variance."""
    size = len(filled.latent_cov)
    regressions = jnp.zeros((size, size, 1)) if filled.regressions is None else filled.regressions

    def of_items(inner: Array, outer: Array) -> Array:
        length = max(inner.shape[-1], outer.shape[-1])
        both = [jnp.broadcast_to(part, (*part.shape[:-1], length)) for part in (inner, outer)]
        return _rows(jnp.concatenate(both), [item.equation for item in anatomy.items])

    paths, location = of_items(regressions, filled.loadings), of_items(filled.latent_means, filled.intercepts)
    for node in anatomy.determined:
        location += paths[:, node] * filled.latent_means[node]
        paths += paths[:, node, None] * regressions[node]
    variances = of_items(*(jnp.diagonal(cov).T for cov in (filled.latent_cov, filled.residual_cov)))
    is_count = np.array([[item.categories == 0] for item in anatomy.items])
    return paths, location, jnp.sqrt(link.variance / jnp.where(is_count, link.variance, variances))


class Integrand:
    """`reduced` is the model's `reduced_form`. `scatter` holds the covariances of the cases that a unit sums up."""

    def __init__(
        self,
        anatomy: Anatomy,
        link: Link,
        filled: Cells,
        reduced: Callable[[Cells, np.ndarray], Matrices],
        conditions: Conditions,
        units: Units,
        scatter: Matrices | None = None,
    ) -> None:
        self.anatomy, self.filled, self.conditions, self.units = anatomy, filled, conditions, units
        self.generated = anatomy.generated(len(filled.latent_cov))
        self.reduced = reduced(filled, self.generated)
        #: −2 log density of the normal outcomes and the factors, at zero for all the factors and products.
        self.deviance: Any = jnp.zeros(units.count.size)
        if anatomy.normal or anatomy.factors:
            self._measure(scatter)
        if anatomy.items:
            self._prepare_items(link)

    def by_case(self, array: Array) -> Array:
        """Give each case the element of its condition, along the last axis."""
        number = self.conditions.number
        return array if number is None or array.shape[-1] == 1 else pick(array, number)

    def _values(self, known: Sequence[Known]) -> Float[Array, "k n"]:
        return _rows(self.units.values, [one.column for one in known])

    def _measure(self, scatter: Matrices | None) -> None:
        anatomy, filled, normal = self.anatomy, self.filled, self.anatomy.normal
        outcomes, factors = len(normal), len(anatomy.factors)
        below = ((0, factors), (0, 0))
        selector = np.eye(len(self.generated))[list(anatomy.factors), :, None]
        loadings = _rows(filled.loadings, normal)
        loadings = jnp.concatenate([loadings, jnp.broadcast_to(selector, (factors, *loadings.shape[1:]))])
        effects = loadings if filled.regressions is None else times(loadings, self.reduced)
        own = effects * self.generated[:, None]
        residual_cov = _rows(_rows(filled.residual_cov, normal), normal, 1)
        cov = sandwich(own, filled.latent_cov) + jnp.pad(residual_cov, ((0, factors), *below))
        observed = _rows(self.conditions.observed, normal) if normal else np.ones((0, 1), bool)
        observed = jnp.pad(observed, below, constant_values=True)
        precision, logdet = invert_observed(cov, observed)

        mean = jnp.pad(_rows(filled.intercepts, normal), below) + times_vector(own, filled.latent_means)
        slopes = _rows(effects, [one.node for one in anatomy.inputs], 1)
        residual = jnp.pad(_rows(self.units.values, normal), below) - self.by_case(mean)
        if anatomy.inputs:
            residual -= times_vector(self.by_case(slopes), self._values(anatomy.inputs))
        weighted = times_vector(self.by_case(precision), residual)
        constant = logdet + (observed.sum(0) - factors + anatomy.dimensions) * _LOG_TWO_PI
        self.deviance = self.by_case(constant) + _squares(self.by_case(cov), residual, weighted)
        if scatter is not None:
            columns = np.eye(len(scatter))[..., None]
            residuals = columns[list(normal)] - times(slopes, columns[[one.column for one in anatomy.inputs]])
            self.deviance += (self.by_case(precision) * sandwich(self.by_case(residuals), scatter)).sum((0, 1))
        if factors:
            of_products = _rows(effects, [one.node for one in anatomy.products], 1)
            of_factors: Array = np.eye(outcomes + factors)[:, outcomes:, None]
            of_factors = jnp.broadcast_to(of_factors, (*of_factors.shape[:2], of_products.shape[-1]))
            self._expand(precision, weighted, jnp.concatenate([of_factors, -of_products], 1).swapaxes(0, 1))

    def _expand(self, precision: Matrices, weighted: Array, changes: Matrices) -> None:
        """Find the deviance's `slope` and `curvature` in the factors and products, which make these `changes`."""
        factors, dimensions = len(self.anatomy.factors), self.anatomy.dimensions
        curvature = sandwich(changes, precision)
        self.curvature = self.by_case(curvature)
        self.slope = jnp.asarray(times_vector(self.by_case(changes), weighted))
        if dimensions:
            # The nodes are in the units of the linear model's posterior, and so follow a variance that tends to zero.
            posterior = inverse_logdet(curvature[:factors, :factors])[0][:dimensions]
            self.centre = -times_vector(self.by_case(posterior), self.slope[:factors])
            self.root = self.by_case(cholesky(posterior[:, :dimensions]))

    def _prepare_items(self, link: Link) -> None:
        anatomy = self.anatomy
        paths, location, scale = item_equations(anatomy, link, self.filled)
        location, scale = self.by_case(location), self.by_case(scale)
        if anatomy.causes:
            slopes = self.by_case(_rows(paths, [one.node for one in anatomy.causes], 1))
            location += times_vector(slopes, self._values(anatomy.causes))
        self.paths = self.by_case(paths) * scale[:, None]
        thresholds = self.by_case(self.filled.thresholds) * scale[:, None]
        self.responses = Responses(anatomy.items, link, self.units, location * scale, thresholds)

    def factors_at(self, nodes: Float[Array, "dimensions nodes #n"]) -> list[AtNodes]:
        """Return the values of the factors that are integrated numerically, at nodes in standard units."""
        return [
            reduce(add, (self.root[row, column] * nodes[column] for column in range(row + 1)), self.centre[row])
            for row in range(self.anatomy.dimensions)
        ]

    def __call__(self, nodes: Float[Array, "dimensions nodes #n"]) -> Float[Array, "nodes n"]:
        """Return the logarithm of what is integrated over the nodes' coordinates."""
        anatomy, values = self.anatomy, self.factors_at(nodes)
        columns = self._linear_in_the_rest(values)
        total = -(self.deviance + self._added_deviance(columns)) / 2
        total = reduce(add, (jnp.log(self.root[k, k]) for k in range(anatomy.dimensions)), jnp.atleast_2d(total))
        if not anatomy.items:
            return total
        places = [*anatomy.factors, *(product.node for product in anatomy.products)]
        shifts = (self.paths[:, places[k], None] * value for k, value in columns[0].items())
        return total + self.responses.log_probability(reduce(add, shifts, 0.0))

    def _linear_in_the_rest(self, values: list[AtNodes]) -> list[Sparse]:
        """Return the factors and then the products as a constant vector, and their slopes in each other factor."""
        anatomy, first = self.anatomy, len(values)
        columns: list[Sparse] = [dict(enumerate(values)), *({k: 1.0} for k in range(first, len(anatomy.factors)))]

        def is_known(part: Part) -> bool:
            return not part.is_factor or part.place < first

        def value(part: Part) -> AtNodes:
            return values[part.place] if part.is_factor else self.units.values[part.place]

        for place, product in enumerate(anatomy.products, len(anatomy.factors)):
            other, known = sorted(product.parts, key=is_known)
            if is_known(other):
                columns[0][place] = value(known) * value(other)
            else:
                columns[1 + other.place - first][place] = value(known)
        return columns

    def _added_deviance(self, columns: list[Sparse]) -> Any:
        """Return the quadratic form in the factors and products, with the other factors integrated out."""

        def form(left: Sparse, right: Sparse) -> Any:
            rows = (reduce(add, (self.curvature[i, j] * b for j, b in right.items()), 0.0) for i in left)
            return reduce(add, (a * row for a, row in zip(left.values(), rows, strict=True)), 0.0)

        def pull(column: Sparse) -> Any:
            return reduce(add, (self.slope[i] * a for i, a in column.items()), 0.0)

        matrix = {(i, j): form(columns[i], columns[j]) for i in range(len(columns)) for j in range(i + 1)}
        for i, column in enumerate(columns):
            matrix[i, 0] += pull(column) * (1 if i else 2)
        for k in range(len(columns) - 1, 0, -1):
            matrix[0, 0] += jnp.log(matrix[k, k])
            for i, j in (pair for pair in matrix if pair[0] < k):
                matrix[i, j] -= matrix[k, i] * matrix[k, j] / matrix[k, k]
        return matrix[0, 0]
