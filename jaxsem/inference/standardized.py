"""The standardized solution, as a function of θ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, ParameterMatrix, Theta, namespace, padded_size, widened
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


def structure(inference: Inference) -> Structure:
    assert isinstance(inference.model, PathModel)
    return structure_of(inference.model, inference.theta)


def standardizing_index(layout: Layout, *, observed_too: bool = True, rows: Sequence[Row] = ()) -> np.ndarray:
    """Return, for each row, the standard deviation that multiplies it and the two that divide it.

    Each is 0 for none, or else a place among a `Structure`'s variances. A covariance is divided by the standard
    deviations of the residuals, which makes it a correlation. A last element of −1 marks a scale factor, which
    standardizing makes 1.
    """
    table = layout.table
    nodes, latent = layout.sizes[1] + layout.width, set(table.latent)
    index = np.zeros((3, len(rows) or layout.sizes[2]), np.int32)

    def deviation(name: str, group: int, residual: bool) -> int:
        if not name or not (observed_too or name in latent):
            return 0
        return 1 + (2 * group + residual) * nodes + layout.node(name)

    for number, row in enumerate(rows or table.rows):
        own, other = (deviation(name, row.group, row.op == "~~" and not row.is_variance) for name in row.ends)
        index[:, number] = (other, own, 0) if row.is_path else (0, own, other)
        if row.op == "~*~":
            index[:, number] = own, 0, -1 if own else 0
    return index


def standardizing_factors(
    variances: Float[Array, "groups 2 m+p"], index: Int[Array, "3 rows"]
) -> Float[Array, " rows"]:
    """Return what each row's value is multiplied by, in NumPy or JAX. A variable with no variance changes nothing."""
    xp = namespace(variances, index)
    variances = xp.pad(xp.stack([variances[:, 0], xp.abs(variances[:, 1])], 1).ravel(), 1, constant_values=1.0)
    factor, first, second = xp.sqrt(xp.where(variances == 0, 1.0, xp.where(variances < 0, xp.nan, variances)))[index]
    return factor / (first * second)


def standardized_rows(
    values: Float[Array, " rows"], variances: Float[Array, "groups 2 m+p"], index: Int[Array, "3 rows"]
) -> Float[Array, " rows"]:
    """Return the rows' standardized values, in NumPy or JAX."""
    return namespace(values, variances, index).where(
        index[2] < 0, 1.0, values * standardizing_factors(variances, index)
    )


def with_standardizing(layout: Layout, observed_too: bool = True) -> PathModel:
    """Return a layout's model with the index that standardizes its latent variables, and its observed ones too."""
    return replace(layout.model, standardizing=standardizing_index(layout, observed_too=observed_too))


def _standardized(model: ModelArrays, theta: Theta) -> Float[Array, " rows"]:
    assert isinstance(model, PathModel)
    assert model.standardizing is not None
    return standardized_rows(model.values(theta), structure_of(model, theta).variances, model.standardizing)


def standardized(inference: Inference) -> Float[Array, " rows"]:
    """The rows' standardized values."""
    return _standardized(inference.model, inference.theta)


def row_values(inference: Inference) -> Float[Array, " rows"]:
    return inference.model.values(inference.theta)


@Kernel
def standardized_solution(
    model: PathModel, sample: MomentArrays, theta: Theta, vcov: ParameterMatrix
) -> tuple[Float[Array, " rows+defined"], Float[Array, " rows+defined"]]:
    """Return the `standardized` rows, the defined parameters computed from those, and the standard errors of both."""
    model = model.given(sample)

    def with_defined(at: Theta) -> Float[Array, " rows+defined"]:
        values = _standardized(model, at)
        return jnp.concatenate([values, model.defined_formulas(values)])

    return with_defined(theta), jnp.sqrt(jnp.abs(delta_method(jacobian_rows(with_defined, theta), vcov)))


@Kernel
def _evaluate(formulas: Formulas, values: Float[Array, "k named"]) -> Float[Array, "k outputs"]:
    return jax.vmap(formulas)(values)


def defined_from(formulas: Formulas, values: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k outputs"]:
    """Return the defined parameters for each of several sets of the rows' values.

    This small program is the only one that an edit to a definition makes a bootstrap compile.
    """
    if not formulas.outputs:
        return values[:, :0]
    named = widened(values[:, formulas.rows], padded_size(len(values), 512), 0)
    return np.asarray(_evaluate(replace(formulas, rows=np.arange(len(formulas.rows))), named))[: len(values)]


@Kernel
def standardized_slopes(model: PathModel, sample: MomentArrays, theta: Theta) -> Float[Array, "q rows"]:
    """Return the derivatives of the `standardized` values in θ."""
    model = model.given(sample)
    return jacobian_rows(lambda at: _standardized(model, at), theta)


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
    local = replace(formulas, rows=jnp.arange(len(formulas.rows)))
    own = pick(values, formulas.rows)
    return local(own), jacobian_rows(local, own)
