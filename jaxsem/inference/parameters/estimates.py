"""The estimates of a fit with their standard errors, plain and standardized, and Wald tests of them."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.references import Verdict, chi_square, normal_pvalue
from jaxsem.inference.statistics.bordered import is_uninformed
from jaxsem.inference.statistics.products import standardized_products
from jaxsem.inference.statistics.standard_errors import delta_method
from jaxsem.inference.statistics.standardized import (
    defined_from,
    formulas_with_slopes,
    standardized_rows,
    standardized_with_slopes,
    standardizing_index,
    unscaled_rows,
    with_standardizing,
)
from jaxsem.model.formulas import compile_formulas, slack
from jaxsem.syntax import ModelText


def critical_value(level: float) -> float:
    """Return the half-width, in standard errors, of a normal interval."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald_columns(estimates: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Return the estimates with their standard errors, z tests and intervals."""
    margin, z = critical_value(level) * errors, estimates / np.where(errors > 0, errors, np.nan)
    intervals = {"ci_lower": estimates - margin, "ci_upper": estimates + margin}
    return {"est": estimates, "se": errors, "z": z, "pvalue": normal_pvalue(z), **intervals}


def _meaningless(fitted: Fitted, variances: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Mark the functions of θ that inherit the vast variance of a parameter with singular information."""
    return fitted.singular.any() & is_uninformed(variances, units, float(fitted.observed.multiplier))


def errors_of(fitted: Fitted, slopes: np.ndarray) -> np.ndarray:
    """Return the standard errors of functions of θ̂, given a column of derivatives for each."""
    with np.errstate(invalid="ignore"):
        variances, units = _variances(fitted, slopes), fitted.units @ np.abs(slopes[: len(fitted.theta)])
        return np.sqrt(np.where(_meaningless(fitted, variances, units), np.nan, variances))


def _variances(fitted: Fitted, slopes: np.ndarray) -> np.ndarray:
    """Any derivatives after those in θ are in errors of unit variance, which are independent of it."""
    in_theta, others = np.split(slopes, [len(fitted.theta)])
    return np.asarray(delta_method(in_theta, fitted.vcov)) + np.square(others).sum(0)


def row_errors(fitted: Fitted) -> np.ndarray:
    """Return the standard errors of the rows, followed by those of the defined parameters."""
    of_fixed = 0.0 if fitted.has_standard_errors else np.nan
    of_theta = np.append(np.where(fitted.singular, np.nan, fitted.vcov.diagonal()), of_fixed)
    with np.errstate(invalid="ignore"):
        of_rows = np.sqrt(of_theta[[row.index for row in fitted.table.rows]])
    return np.concatenate([of_rows, errors_of(fitted, fitted.defined[1])])[fitted.table.stand_ins]


def row_covariances(fitted: Fitted) -> np.ndarray:
    """Return the covariance matrix of the free rows."""
    places = fitted.specification.places
    return np.where(fitted.singular[:, None] | fitted.singular, np.nan, fitted.vcov)[np.ix_(places, places)]


def values_and_variances(fitted: Fitted, observed_too: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' values with the parts of any products centred, and the variances that standardize them."""
    if not standardized_products(fitted.table, observed_too):
        return fitted.values, np.asarray(fitted.structure.variances)
    layout = fitted.analysis.path_specification("A product").layout
    model = with_standardizing(layout, observed_too).without_definitions()
    values, variances = map(np.asarray, unscaled_rows(model, fitted.padded_sample, fitted.theta))
    return values[: len(fitted.values)], variances


def standardized_values(fitted: Fitted, observed_too: bool = True) -> np.ndarray:
    """Return the standardized rows, followed by the defined parameters computed from those."""
    layout = fitted.analysis.path_specification("The standardized solution").layout
    index = standardizing_index(layout, observed_too=observed_too)[:, : len(fitted.values)]
    fitted.analysis.require_variances("The standardized solution")
    values = np.asarray(standardized_rows(*values_and_variances(fitted, observed_too), index))
    values = np.concatenate([values, defined_from(layout.model.defined_formulas, values[None])[0]])
    return values if fitted.converged else values * np.nan


def standardized_slopes(fitted: Fitted, observed_too: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the `standardized_values`, and their derivatives as `errors_of` takes them."""
    layout = fitted.analysis.path_specification("The standardized solution").layout
    shifts = _errors_of_means(fitted) if observed_too and fitted.table.products and not fitted.table.has_means else None
    fitted.analysis.require_variances("The standardized solution")
    model = with_standardizing(layout, observed_too)
    padded = standardized_with_slopes(model, fitted.padded_sample, fitted.theta, shifts)
    values, slopes = (np.delete(part, slice(len(fitted.table.rows), layout.sizes[2]), -1) for part in padded)
    return values, slopes


def _errors_of_means(fitted: Fitted) -> np.ndarray:
    """Return a root of the covariance matrix of the sample's means, given the fixed covariates.

    The parts of a product are centred at those means, which θ does not hold without a mean structure.
    """
    cov, fixed = fitted.padded_sample.cov, np.asarray(fitted.model.outline.exogenous)
    groups, size = cov.shape[:2]
    roots = np.zeros((groups, size, groups, size))
    for g, cases in enumerate(fitted.observed.size):
        # With the covariates first, the later columns of Cholesky's factor are those of the others given them.
        order = np.argsort(~fixed[g], kind="stable")
        roots[g, order, g] = np.linalg.cholesky(cov[g][np.ix_(order, order)] / cases) * ~fixed[g][order]
    return roots.reshape(groups, size, -1)


def standardized_estimates(fitted: Fitted, observed_too: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the `standardized_values`, and their standard errors by the delta method."""
    values, slopes = standardized_slopes(fitted, observed_too)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.abs(_variances(fitted, slopes)))
    # A value that standardizing fixes, such as a variance of 1, has no error beyond rounding.
    errors = np.where(errors < 1e-12 * np.abs(values), 0.0, errors)
    return values, np.where(_meaningless(fitted, errors**2, 1 + np.abs(values)), np.nan, errors)


def r_squared(fitted: Fitted) -> list[dict[str, float]]:
    """Return, for each group, the explained share of each dependent variable's variance."""
    layout, table, shares = fitted.analysis.path_specification("R²").layout, fitted.table, []
    fitted.analysis.require_variances("R²")
    variances = fitted.structure.variances
    for (total, residual), group, rows in zip(variances, table.groups, table.rows_by_group, strict=True):
        dependent = {row.ends[0] for row in rows if row.is_path}
        names = [name for name in (*group.observed, *group.latent) if name in dependent]
        nodes = [layout.node(name) for name in names]
        # As in lavaan, a negative residual variance gives none.
        usable = (total[nodes] > 0) & (residual[nodes] >= -1e-9 * total[nodes])
        shares.append(dict(zip(names, 1 - residual[nodes] / np.where(usable, total[nodes], np.nan), strict=True)))
    return shares


def wald_test(fitted: Fitted, hypothesis: ModelText) -> Verdict:
    """Test equalities among the labels and defined parameters."""
    value, slopes = restrictions(fitted, hypothesis)
    standard = whitening(value, slopes, fitted.vcov) @ value
    return chi_square(float(standard @ standard), len(standard))


def restrictions(fitted: Fitted, hypothesis: ModelText) -> tuple[np.ndarray, np.ndarray]:
    """Return the differences h that a hypothesis sets to zero, and a row of derivatives in θ for each."""
    table, constraints = fitted.table, hypothesis.constraints
    has_formulas = hypothesis.parameters or any(block.relations for block in hypothesis.blocks)
    if has_formulas or {constraint.op for constraint in constraints} != {"=="}:
        raise JaxsemError("A Wald test takes equalities among labels and defined parameters, such as 'a == b; c == 0'.")
    # Each row and defined parameter becomes one labelled value, so that text and function models are alike.
    labels = ("" if row.computed else row.label if row.op else row.lhs for row in table.rows)
    rows = [replace(row, label=label, computed=False) for row, label in zip(table.rows, labels, strict=True)]
    rows += [replace(rows[0], label=definition.name) for definition in table.definitions]
    flat = replace(table, rows=rows, definitions=hypothesis.definitions, constraints=(), moderators={})
    formulas = compile_formulas(flat, [slack(constraint) for constraint in constraints])
    if not len(formulas.rows):
        raise JaxsemError("The hypothesis names no parameter.")
    if derived := [rows[number].text for number in formulas.rows if number < len(table.rows) and rows[number].derived]:
        raise JaxsemError(f"{derived[0]} follows from the other parameters. To test it, name it with := in the model.")
    value, local = map(np.asarray, formulas_with_slopes(formulas, fitted.estimates))
    selector = np.vstack([np.eye(len(fitted.vcov)), np.zeros(len(fitted.vcov))])
    slopes = local.T @ np.vstack([selector[[row.index for row in table.rows]], fitted.defined[1].T])[formulas.rows]
    if (available := fitted.analysis.design_df) is not None and np.isfinite(slopes).all():
        rank = np.linalg.matrix_rank(slopes * fitted.units)
        if rank > available:
            raise JaxsemError(f"A Wald test of {rank} restrictions needs more clusters, which give {available} df.")
    return value, slopes


def whitening(value: np.ndarray, slopes: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    """Return rows that make h independent with unit variances. Restrictions may repeat one another or the model's."""
    if not np.isfinite(value).all() or not np.isfinite(slopes).all():
        raise JaxsemError("The hypothesis or its derivative is not finite at the estimates.")
    units = np.abs(slopes) @ np.sqrt(vcov.diagonal())
    units = np.where(units > 0, units, 1.0)
    variances, vectors = np.linalg.eigh(slopes @ vcov @ slopes.T / np.outer(units, units))
    rotated, kept = vectors.T @ (value / units), variances > 1e-10
    if np.abs(rotated[~kept]).max(initial=0.0) > 1e-4:
        raise JaxsemError("The hypothesis contradicts itself or the model's own constraints.")
    if not kept.any():
        raise JaxsemError("The model already imposes this hypothesis, so there is nothing to test.")
    return (vectors[:, kept] / np.sqrt(variances[kept])).T / units
