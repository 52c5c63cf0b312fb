"""The standardized solution, as a function of θ."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsem.compilation.kernel import Kernel
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.products import diagonal, matmul, pick, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.formulas import Formulas
from jaxsem.model.layout import Layout
from jaxsem.model.structure import PathModel
from jaxsem.model.table import Row
from jaxsem.pytree import Array


class Structure(NamedTuple):
    """Variances `(groups, 2, m + p)`, total then residual, in the order of `Layout.node`; and the moments of η."""

    variances: Array
    mean: Array
    cov_with_observed: Array


def structure_of(model: PathModel, theta: Array) -> Structure:
    matrices, (mean, cov) = model.matrices(theta), model.structural_moments(theta)
    totals = jnp.concatenate([diagonal(cov), diagonal(model.implied(theta).cov)], -1)
    residuals = jnp.concatenate([diagonal(matrices.latent_cov), diagonal(matrices.residual_cov)], -1)
    return Structure(jnp.stack([totals, residuals], 1), mean, matmul(cov, transpose(matrices.loadings)))


@Kernel
def fitted_structure(model: PathModel, sample: MeanCov, theta: Array) -> Structure:
    """`structure_of` a model, given its sample."""
    return structure_of(model.given(sample), theta)


def standardizing_index(layout: Layout, *, observed_too: bool = True, rows: Sequence[Row] = ()) -> np.ndarray:
    """For each row, the spread that multiplies it and the two that divide it: 0 for none, or a `Structure` variance.

    A covariance is divided by the residuals' spreads, which makes it a correlation.
    """
    table = layout.table
    nodes, latent = layout.sizes[1] + len(table.observed), set(table.latent)
    index = np.zeros((3, len(rows) or layout.sizes[2]), np.int32)

    def spread(name: str, group: int, residual: bool) -> int:
        if not name or not (observed_too or name in latent):
            return 0
        return 1 + (2 * group + residual) * nodes + layout.node(name)

    for number, row in enumerate(rows or table.rows):
        own, other = (spread(name, row.group, row.op == "~~" and not row.is_variance) for name in row.ends)
        index[:, number] = (other, own, 0) if row.is_path else (0, own, other)
    return index


def standardizing_factors(variances: Array, index: Array, xp: ModuleType = jnp) -> Array:
    """What each row's value is multiplied by, in NumPy or JAX. A variable with no variance changes nothing."""
    variances = xp.concatenate([xp.ones(1), xp.stack([variances[:, 0], xp.abs(variances[:, 1])], 1).ravel()])
    factor, first, second = xp.sqrt(xp.where(variances == 0, 1.0, xp.where(variances < 0, xp.nan, variances)))[index]
    return factor / (first * second)


def standardized(model: PathModel, index: Array, theta: Array) -> Array:
    """The rows' standardized values, then the defined parameters computed from those."""
    values = model.values(theta) * standardizing_factors(structure_of(model, theta).variances, index)
    return jnp.concatenate([values, model.defined_formulas(values)])


@Kernel
def standardized_solution(
    model: PathModel, sample: MeanCov, index: Array, theta: Array, vcov: Array
) -> tuple[Array, Array]:
    """`standardized` and its standard errors by the delta method."""
    model = model.given(sample)
    slopes = jacobian_rows(lambda at: standardized(model, index, at), theta)
    return standardized(model, index, theta), jnp.sqrt(jnp.abs(((vcov @ slopes) * slopes).sum(0)))


@Kernel
def defined_with_slopes(model: ModelArrays, sample: MeanCov, theta: Array) -> tuple[Array, Array]:
    """The defined parameters, and their derivatives `(q, k)`."""
    model = model.given(sample)
    return model.defined(theta), jacobian_rows(model.defined, theta)


@Kernel
def formulas_with_slopes(formulas: Formulas, values: Array) -> tuple[Array, Array]:
    """Some expressions in the rows' values, and their derivatives in those that they name."""
    local = replace(formulas, rows=jnp.arange(len(formulas.names)))
    own = pick(values, formulas.rows)
    return local(own), jacobian_rows(local, own)
