"""Each unit's log likelihood and scores, and the cases at which a likelihood fails."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, Theta, namespace
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import listing
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.units import by_unit
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.fitted import Fitted
from jaxsem.model.base import ModelArrays
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Static
from jaxsem.status import Status


def of_units(name: str, likelihood: Likelihood, model: ModelArrays, observed: Observed, theta: Theta) -> list[Array]:
    """Return the likelihood's `loglik` or `scores` for each stack of groups, with any padding."""
    model, method = model.given(observed.moments(model.outline.present)), getattr(likelihood, name)
    groups = np.arange(observed.size.size)
    return observed.rows.by_stack(lambda units, group: method(model, theta, group, units), groups)


@Kernel
def _of_units(names: Static, likelihood: Likelihood, model: ModelArrays, observed: Observed, theta: Theta) -> list[Any]:
    return [of_units(name, likelihood, model, observed, theta) for name in names]


def counted(observed: Observed, by_stack: list[Any]) -> Any:
    """Join results by stack into those of the units that count, group after group."""
    cases, xp = observed.rows, namespace(*by_stack)
    places = map(cases.locate, range(observed.size.size))
    return xp.concatenate([by_stack[stack][place, cases.stacks[stack].count[place] > 0] for stack, place in places])


def logliks_and_scores(analysis: Analysis, theta: Theta) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n q"]]:
    """Return those of an analysis by maximum likelihood, at a padded θ."""
    specification, likelihood = analysis.specification, analysis.settings.estimator
    observed = specification.pad(analysis.observed)
    model, names = specification.padded.without_definitions(), Static(("loglik", "scores"))
    logliks, scores = (counted(observed, part) for part in _of_units(names, likelihood, model, observed, theta))
    return logliks, scores


@Kernel
def _proper(model: LikelihoodModel, observed: Observed, theta: Theta) -> list[Array]:
    model = model.given(observed.moments(model.outline.present))

    def of_group(units: Any, group: Any) -> Array:
        return units.unmerged(by_unit(lambda block: model.is_proper(theta, group, block), model, units.merged()))

    return observed.rows.by_stack(of_group, np.arange(observed.size.size))


def faulty_cases(fitted: Fitted) -> Iterator[str]:
    """Name the cases that have no likelihood at the start values, or an impossible covariance matrix at the end."""
    model, stage = fitted.model, fitted.analysis.stage
    if fitted.admissible or not isinstance(model, LikelihoodModel) or stage is None or fitted.table.levels > 1:
        return
    if fitted.status == Status.BAD_START:
        logliks, scores = logliks_and_scores(fitted.analysis, fitted.theta)
        is_faulty, fault = ~np.isfinite(logliks + scores.sum(1)), "the log likelihood or its derivative is not finite"
        if fitted.table.from_text:
            fault = "the covariance matrix is not positive definite, or a definition has no value,"
        fault = f"At the start values {fault}"
    else:
        is_faulty = ~counted(fitted.observed, _proper(model.without_definitions(), fitted.observed, fitted.theta))
        fault = "A moderated covariance matrix of the factors or of the residuals is not positive definite"
    if is_faulty.any():
        rows = np.sort(stage.selection.positions[is_faulty]) + 1
        yield f"{fault} in data row{'s' * (len(rows) > 1)} {listing(map(str, rows))}."
