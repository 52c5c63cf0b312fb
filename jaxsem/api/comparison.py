"""The test of one model against a wider one."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import moment_places
from jaxsem.api.options import choice
from jaxsem.api.results import Test, named_test
from jaxsem.errors import JaxsemError
from jaxsem.estimators.criterion import Criterion
from jaxsem.inference.catalogue import recipe_for
from jaxsem.inference.difference import METHODS, NESTED, difference_eigenvalues, difference_verdict
from jaxsem.linalg.units import in_units, spreads
from jaxsem.pytree import Static
from jaxsem.solve.search import Outcome, search_sample
from jaxsem.solve.specification import Specification


def comparison_method(method: Any, restricted: Fitted, general: Fitted) -> str:
    """The method asked for, or the one that suits the fits; refused if they lack what it needs."""
    robust = any(
        fit.settings.scaled_test or not fit.settings.method.criterion.is_efficient for fit in (restricted, general)
    )
    if method is None:
        method = "satorra.bentler.2010" if robust and restricted.settings.evidence.gamma else "standard"
    method = choice("method", method, METHODS)
    if method != "standard":
        restricted.analysis.check_test("satorra.bentler")
        tables = restricted.table, general.table
        if len({(table.has_means, *map(table.moments_of, table.groups)) for table in tables}) > 1:
            raise JaxsemError(
                f"The method '{method}' needs two models of the same moments. Fit both with meanstructure=True and "
                "fixed_x=False."
            )
    return method


def _check_same_analysis(first: Fitted, second: Fitted) -> None:
    variables = [[set(group.observed) for group in fit.table.groups] for fit in (first, second)]
    if first.labels != second.labels or variables[0] != variables[1]:
        raise JaxsemError("The two fits are not on the same data: their variables or groups differ.")
    one, other = (fit.solved.observed for fit in (first, second))
    criteria = [replace(fit.settings.method.criterion, optimizer=None) for fit in (first, second)]
    if vars(criteria[0]) != vars(criteria[1]) or one.lost != other.lost or one.estimator != other.estimator:
        raise JaxsemError(
            "The two fits differ in their estimator, moments or divisor, so their statistics do not subtract."
        )
    order = [second.table.observed.index(name) for name in first.table.observed]
    (mean, cov), (other_mean, other_cov) = one.unscaled, other.unscaled
    spread = spreads(cov)
    gaps = (
        (mean - other_mean[:, order]) / (spread + 1e-6 * np.abs(mean)),
        in_units(cov - other_cov[:, order][:, :, order], spread),
    )
    if not np.array_equal(one.size, other.size) or max(np.abs(gap).max() for gap in gaps) > 1e-7:
        raise JaxsemError("The two fits are not on the same data: their sizes or moments differ.")
    if one.given_weight is not None:
        moments = moment_places(order, len(order))
        if not np.allclose(one.given_weight, other.given_weight[:, moments][:, :, moments], atol=0):
            raise JaxsemError("The two fits have different weight matrices, so their statistics do not subtract.")


def in_order(first: Fitted, second: Fitted) -> tuple[Fitted, Fitted]:
    """The restricted fit, then the general one."""
    for fitted in (first, second):
        fitted.require_identified("A comparison")
    _check_same_analysis(first, second)
    if first.solved.basis.df == second.solved.basis.df:
        raise JaxsemError(
            f"Both models have {first.solved.basis.df} degrees of freedom, so neither is a restriction of the other. "
            "Compare their AIC or BIC."
        )
    return (first, second) if first.solved.basis.df > second.solved.basis.df else (second, first)


def embed(restricted: Fitted, general: Fitted) -> tuple[Specification, Outcome]:
    """The general model fitted to the restricted one's implied moments, which it must reproduce if they are nested."""
    specification = general.analysis.specification.ordered(restricted.table.observed)
    implied = restricted.solved["implied"]
    observed = replace(
        restricted.solved.observed.moments_only(), estimated=implied, lost=np.array(0.0), given_weight=None
    )
    from_estimate = specification.starts(implied)
    from_estimate.first = from_estimate.first._replace(theta=general.solved.theta)
    for starts in (from_estimate, specification.starts(implied)):
        outcome = search_sample(Criterion(), specification.roomy, observed, starts)
        if outcome.solution.discrepancy < NESTED:
            return specification, outcome
    raise JaxsemError(
        "The models are not nested: the one with fewer degrees of freedom cannot reproduce the other's fitted "
        "moments. Compare their AIC or BIC."
    )


def scaling_trace(restricted: Fitted, general: Fitted) -> str:
    """The ingredient that both models' own scaling factors come from."""
    name = restricted.settings.scaled_test or general.settings.scaled_test or "satorra.bentler"
    return str(recipe_for(name).needs[0])


def difference_test(first: Fitted, second: Fitted, method: Any) -> Test:
    restricted, general = in_order(first, second)
    method = comparison_method(method, restricted, general)
    specification, embedded = embed(restricted, general)
    narrow, wide = restricted.solved, general.solved
    worse = narrow.basis.statistic < wide.basis.statistic - 1e-6 * (1 + wide.basis.statistic)
    # LISREL's weights on the means differ between the models, so there the general one may fit worse.
    if worse and not narrow.method.criterion.lisrel:
        raise JaxsemError(
            "The general model fits worse than the restricted one, so it is at a local minimum. "
            "Give it other start values."
        )
    found: Any = None
    if method == "satorra.bentler.2001":
        trace = scaling_trace(restricted, general)
        found = narrow[trace] - wide[trace] * (wide.basis.df > 0)
        if not found > 0:
            raise JaxsemError(
                "The scaling factor of 'satorra.bentler.2001' is negative here. Use 'satorra.bentler.2010'."
            )
    elif method != "standard":
        at_restricted = method != "satorra.2000"
        models = (narrow.model.for_solver(), specification.roomy.for_solver())
        thetas = (narrow.theta, embedded.solution.theta if at_restricted else wide.theta)
        found = difference_eigenvalues(Static((at_restricted,)), narrow.method, narrow.observed, models, thetas)
        if np.isnan(found).any():
            raise JaxsemError(
                f"The method '{method}' fails on these fits, whose variables may differ too much in scale."
            )
    return named_test(method, difference_verdict(method, narrow.basis, wide.basis, found))
