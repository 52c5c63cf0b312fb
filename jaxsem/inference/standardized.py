"""The standardized solution, as a function of θ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, ParameterMatrix, Theta, namespace
from jaxsem.compilation.kernel import Kernel
from jaxsem.inference.core import Inference
from jaxsem.inference.standard_errors import delta_method
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.products import diagonal, matmul, pick, transpose
from jaxsem.linalg.vech import MomentArrays
from jaxsem.model.base import ModelArrays
from jaxsem.model.formulas import Formulas
from jaxsem.model.layout import Layout
from jaxsem.model.structure import PathModel
from jaxsem.model.table import Row


class Structure(NamedTuple):
    """What the model implies for η, and all variances, total and then residual, in the order of `Layout.node`."""

    variances: Float[Array, "groups 2 m+p"]
    mean: Float[Array, "groups m"]
    cov_with_observed: Float[Array, "groups m p"]


def structure_of(model: PathModel, theta: Theta) -> Structure:
    matrices, (mean, cov) = model.matrices(theta), model.structural_moments(theta)
    totals = jnp.concatenate([diagonal(cov), diagonal(model.mean_cov(theta).cov)], -1)
    residuals = jnp.concatenate([diagonal(matrices.latent_cov), diagonal(matrices.residual_cov)], -1)
    return Structure(jnp.stack([totals, residuals], 1), mean, matmul(cov, transpose(matrices.loadings)))


@Kernel
def fitted_structure(model: PathModel, sample: MomentArrays, theta: Theta) -> Structure:
    """Return the `Structure` of a model, given its sample."""
    return structure_of(model.given(sample), theta)


def standardizing_index(layout: Layout, *, observed_too: bool = True, rows: Sequence[Row] = ()) -> np.ndarray:
    """Return, for each row, the standard deviation that multiplies it and the two that divide it.

    Each is 0 for none, or else a place among a `Structure`'s variances. A covariance is divided by the standard
    deviations of the residuals, which makes it a correlation.
    """
    table = layout.table
    nodes, latent = layout.sizes[1] + len(table.observed), set(table.latent)
    index = np.zeros((3, len(rows) or layout.sizes[2]), np.int32)

    def deviation(name: str, group: int, residual: bool) -> int:
        if not name or not (observed_too or name in latent):
            return 0
        return 1 + (2 * group + residual) * nodes + layout.node(name)

    for number, row in enumerate(rows or table.rows):
        own, other = (deviation(name, row.group, row.op == "~~" and not row.is_variance) for name in row.ends)
        index[:, number] = (other, own, 0) if row.is_path else (0, own, other)
    return index


def standardizing_factors(
    variances: Float[Array, "groups 2 m+p"], index: Int[Array, "3 rows"]
) -> Float[Array, " rows"]:
    """Return what each row's value is multiplied by, in NumPy or JAX. A variable with no variance changes nothing."""
    xp = namespace(variances, index)
    variances = xp.concatenate([xp.ones(1), xp.stack([variances[:, 0], xp.abs(variances[:, 1])], 1).ravel()])
    factor, first, second = xp.sqrt(xp.where(variances == 0, 1.0, xp.where(variances < 0, xp.nan, variances)))[index]
    return factor / (first * second)


def with_standardizing(layout: Layout, observed_too: bool = True) -> PathModel:
    """Return a layout's model with the index that standardizes its latent variables, and its observed ones too."""
    return replace(layout.model, standardizing=standardizing_index(layout, observed_too=observed_too))


def _standardized(model: ModelArrays, theta: Theta) -> Float[Array, " rows+defined"]:
    assert isinstance(model, PathModel)
    assert model.standardizing is not None
    values = model.values(theta) * standardizing_factors(structure_of(model, theta).variances, model.standardizing)
    return jnp.concatenate([values, model.defined_formulas(values)])


def standardized(inference: Inference) -> Float[Array, " rows+defined"]:
    """The rows' standardized values, followed by the defined parameters computed from those."""
    return _standardized(inference.model, inference.theta)


@Kernel
def standardized_solution(
    model: PathModel, sample: MomentArrays, theta: Theta, vcov: ParameterMatrix
) -> tuple[Float[Array, " rows+defined"], Float[Array, " rows+defined"]]:
    """Return the `standardized` values, and their standard errors by the delta method."""
    model = model.given(sample)
    slopes = jacobian_rows(lambda at: _standardized(model, at), theta)
    return _standardized(model, theta), jnp.sqrt(jnp.abs(delta_method(slopes, vcov)))


@Kernel
def defined_with_slopes(
    model: ModelArrays, sample: MomentArrays, theta: Theta
) -> tuple[Float[Array, " k"], Float[Array, "q k"]]:
    """Return the defined parameters, and their derivatives in θ."""
    model = model.given(sample)
    return model.defined(theta), jacobian_rows(model.defined, theta)


@Kernel
def formulas_with_slopes(
    formulas: Formulas, values: Float[Array, " rows"]
) -> tuple[Float[Array, " k"], Float[Array, "named k"]]:
    """Return some expressions in the rows' values, and their derivatives in those that they name."""
    local = replace(formulas, rows=jnp.arange(len(formulas.names)))
    own = pick(values, formulas.rows)
    return local(own), jacobian_rows(local, own)
