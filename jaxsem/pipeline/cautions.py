"""What a reader must know about a solution before its numbers."""

from collections.abc import Iterator

import numpy as np

from jaxsem.data.names import in_group
from jaxsem.errors import listing
from jaxsem.families.needs import Need
from jaxsem.inference.cases.likelihoods import faulty_cases
from jaxsem.inference.fitted import NO_SATURATED_MODEL, Fitted
from jaxsem.inference.parameters.degeneracy import degeneracies
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import BOLLEN_STINE, YUAN_CHAN, recipe_for
from jaxsem.inference.statistics import misfit
from jaxsem.inference.statistics.core import Errors
from jaxsem.model.formulas import constraint_text
from jaxsem.pipeline.fitting import procedure_of
from jaxsem.solve import search

# With fewer independent clusters than this, a t quantile exceeds the normal one by more than 6%.
_FEW_CLUSTERS = 20


def cautions(fitted: Fitted) -> Iterator[str]:
    """Yield a sentence or two for each thing that is wrong with the solution."""
    selection = None if fitted.analysis.stage is None else fitted.analysis.stage.selection
    if not fitted.converged:
        yield fitted.failure()
    yield from faulty_cases(fitted)
    yield from degeneracies(fitted)
    yield from fitted.family.cautions(fitted.table.observed, fitted.observed.estimated, fitted.labels, selection)
    if not fitted.converged:
        return
    settings, table = fitted.settings, fitted.table
    if settings.penalty is None and not fitted.identified:
        yield f"{fitted.unidentified()} There are no standard errors or p-values."
    elif fitted.has_errors_by_formula and not (fitted.vcov.diagonal() >= 0).all():
        yield "The information matrix is not positive definite: this may be a saddle point and not a minimum."
    if fitted.singular.any():
        names = listing(fitted.describe(row) for row in table.free_rows if fitted.singular[row.index])
        yield (
            f"The information matrix is singular at the estimate of {names}, as it is where a parameter enters as "
            "its square and is zero. No standard error is given there, and the chi-square reference may not hold."
        )
    if fitted.has_coarse_nodes:
        change = f"changes by {fitted.integration_error:.3g}" if fitted.analysis.finer() else "cannot be tried"
        yield (
            f"The integrals may not be accurate: the log likelihood {change} with more nodes. The estimates may "
            "change too."
        )
    if not fitted.admissible:
        yield f"The solution is not admissible: {_improper(fitted)}."
    procedure = procedure_of(fitted.specification)
    yield from procedure.cautions(fitted)
    is_unexpected = settings.random_starts > 0 and table.classes == 1
    yield from search.cautions(fitted.outcome, float(fitted.observed.multiplier), is_unexpected)
    if settings.design_based and settings.penalty is None and fitted.identified:
        yield from _of_design(fitted)
    if table.levels > 1 and fitted.analysis.has_saturated and fitted.outcome.solution.discrepancy < -1e-9:
        yield (
            "The fitted covariance matrix between clusters is not positive semi-definite, as the saturated model's "
            "must be, and so this model fits better than that one. Its test statistic is given as zero, and is no test."
        )
    if settings.has(Need.MOMENTS) and not fitted.analysis.has_saturated:
        yield NO_SATURATED_MODEL
    inequality = fitted.model.outline.inequality
    binding = fitted.active[: len(inequality)] & inequality
    binding[procedure.own_constraints(fitted)] = False
    if table.from_text:
        binding, of_family = np.split(binding, [len(table.constraints)])
        yield from fitted.family.boundaries(table, fitted.values, of_family, fitted.labels)
    if binding.any() and settings.penalty is None:
        texts = [constraint_text(c) for c, binds in zip(table.constraints, binding, strict=False) if binds]
        yield (
            f"An inequality is active{': ' + listing(texts) if texts else ''}. Standard errors treat it as an "
            "equality, the df are unchanged, and the chi-square reference no longer holds."
        )
    if settings.estimator.inverts_gamma and (dependent := fitted[misfit.dependent_moments]).any():
        where = "".join(in_group(label) for label, count in zip(fitted.labels, dependent, strict=True) if count)
        yield (
            f"Gamma is singular{where}, as it is with a two-valued variable, so WLS uses a generalized inverse. "
            "The test 'browne.residual.adf' has the df that go with it."
        )


def _of_design(fitted: Fitted) -> Iterator[str]:
    settings, available = fitted.settings, fitted.analysis.design_df
    test, tested = settings.default_test, "none" not in settings.tests and fitted.basis.df > 0
    if not settings.estimator.inverts_gamma:
        if settings.se is Errors.STANDARD:
            yield f"se='standard' ignores the design ({settings.design}). Leave out se for errors that follow it."
        # The test of two-step estimates has the Γ of their errors.
        follows = test in (CALIBRATED, BOLLEN_STINE) or (test == YUAN_CHAN and settings.method.is_robust)
        if tested and not follows and not recipe_for(test).allows_any_distribution:
            yield f"test='{test}' ignores the design ({settings.design}). Leave out test for one that follows it."
    if available is None:
        return
    few = f"There are few clusters: less the strata, they give {available} degrees of freedom"
    limits = {
        f"the {fitted.basis.df} of the model's test": fitted.basis.df * tested,
        f"the {fitted.parameter_count} parameters": fitted.parameter_count * fitted.has_standard_errors,
    }
    if exceeded := [text for text, needed in limits.items() if needed > available]:
        yield (
            f"{few}, fewer than {' and '.join(exceeded)}. Standard errors may be too small, and the classical tests of "
            "the model or of many parameters at once are not reliable."
        )
    elif available < _FEW_CLUSTERS and any(limits.values()):
        yield f"{few}. Standard errors and p-values may be too small."


def _improper(fitted: Fitted) -> str:
    rows = list(zip(fitted.table.rows, fitted.values, strict=True))
    # A variance on a bound of zero may be a rounding error below it.
    units = np.append(fitted.outcome.start.scale, 0.0)
    if negative := [row for row, value in rows if row.is_variance and value < -1e-12 * units[row.index]]:
        return f"these variances are negative: {listing(map(fitted.describe, negative))}"
    variances = {(row.group, row.lhs): value for row, value in rows if row.is_variance}
    beyond = [
        fitted.describe(row)
        for row, value in rows
        if row.op == "~~" and value**2 > variances[row.group, row.lhs] * variances[row.group, row.rhs] * (1 + 1e-9)
    ]
    if beyond:
        return f"these covariances amount to a correlation beyond 1: {listing(beyond)}"
    return "the covariance matrix of the factors or of the residuals is not positive definite"
