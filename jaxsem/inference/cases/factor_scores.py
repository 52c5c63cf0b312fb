"""Each case's scores on the factors, from the values that it has."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.mean_structure import MeanStructure
from jaxsem.model.linear import LinearModel
from jaxsem.sample.cases import rows_by_pattern
from jaxsem.sample.selection import Selection

_SUBJECT = "A factor score"


class Scoring(NamedTuple):
    """One group's scores are `origin + weights(observed) @ (x − centre)`, where `observed` marks a pattern."""

    factors: list[str]
    centre: np.ndarray | float
    origin: np.ndarray | float
    weights: Callable[[np.ndarray], np.ndarray]


#: Gives the `Scoring` of one group.
ScoringMethod = Callable[[Fitted, int], Scoring]


def factor_scores(fitted: Fitted, method: ScoringMethod, selection: Selection, level: int) -> pd.DataFrame:
    """Return the scores of the cases in `selection`, or at level 2 of their clusters. `method` is one of `METHODS`."""
    layout = fitted.analysis.path_specification(_SUBJECT).layout
    if not fitted.table.latent:
        raise JaxsemError("The model has no latent variables to score.")
    if fitted.settings.has(Need.MEAN_COV):
        parts = linear_scores(fitted, method, selection)
    elif method is regression:
        parts = fitted.family.factor_scores(layout, fitted.theta, fitted.observed, selection, level)
    else:
        raise JaxsemError(f"This factor score is not available for {fitted.family.title}. Use method='regression'.")
    if level == 1:
        return selection.by_case(parts)
    parts = [part.rename_axis(fitted.settings.design.cluster) for part in parts]
    return parts[0] if fitted.labels == [None] else pd.concat(parts, keys=fitted.labels, names=["group"])


def with_errors(fitted: Fitted, method: ScoringMethod, scores: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """Return the scores of the cases in `selection`, followed by their standard errors given the estimates."""
    layout = fitted.analysis.path_specification(_SUBJECT).layout
    if fitted.settings.has(Need.MEAN_COV):
        parts = [_linear_errors(fitted, g, method(fitted, g), rows) for g, rows in enumerate(selection.rows)]
    else:
        parts = fitted.family.factor_score_errors(layout, fitted.theta, fitted.observed, selection)
    return pd.concat([scores, selection.by_case(parts).add_suffix("_se")], axis=1)


def _linear_errors(fitted: Fitted, group: int, scoring: Scoring, rows: np.ndarray) -> pd.DataFrame:
    size, count = len(fitted.table.observed), len(scoring.factors)
    cov = _linear(fitted, group).moments((*fitted.table.observed, *scoring.factors))[1]
    errors = np.full((len(rows), count), np.nan)
    for observed, cases in rows_by_pattern(rows[:, :size]):
        if observed.any():
            # A score less its factor, as a combination of the observed variables and the factors.
            misses = np.hstack([np.zeros((count, size)), -np.eye(count)])
            misses[:, np.flatnonzero(observed)] = scoring.weights(observed)
            variances = (misses @ cov * misses).sum(1)
            errors[cases] = np.sqrt(np.where(variances > -1e-9 * cov.diagonal()[size:], np.abs(variances), np.nan))
    return pd.DataFrame(errors, columns=scoring.factors)


def linear_scores(fitted: Fitted, method: ScoringMethod, selection: Selection) -> list[pd.DataFrame]:
    """Return each group's scores by factor, where the moments are means and covariances."""
    size = len(fitted.table.observed)
    frames = []
    for g, rows in enumerate(selection.rows):
        factors, centre, origin, weights = method(fitted, g)
        scores = np.full((len(rows), len(factors)), np.nan)
        for observed, cases in rows_by_pattern(rows[:, :size]):
            if observed.any():
                scores[cases] = origin + (rows[cases, :size] - centre)[:, observed] @ weights(observed).T
        frames.append(pd.DataFrame(scores, columns=factors))
    return frames


def regression(fitted: Fitted, group: int) -> Scoring:
    """The best linear prediction of the factors (Thomson, 1934)."""
    layout, factors = fitted.analysis.path_specification(_SUBJECT).layout, list(fitted.table.groups[group].latent)
    across = np.transpose(fitted.structure.cov_with_observed[group, [layout.structural[name] for name in factors]])
    across = across[: len(fitted.table.observed)]
    mean, cov = (part[group] for part in fitted.implied)
    return Scoring(factors, mean, _factor_means(fitted, group), lambda seen: _solve(cov[seen][:, seen], across[seen]).T)


def bartlett(fitted: Fitted, group: int) -> Scoring:
    """The best scores that are unbiased given the factors and the variables that are no indicators (Bartlett, 1937).

    A higher-order factor is scored through the factors that measure it, whose disturbances then count as error.
    """
    variables, rows = fitted.table.groups[group], fitted.table.rows_by_group[group]
    factors, loadings = list(variables.latent), [(row.lhs, row.rhs) for row in rows if row.op == "=~"]
    # What is held fixed has a column in the design, and the paths into it do not matter.
    held = [*factors, *(name for name in variables.observed if name not in {rhs for _, rhs in loadings})]
    designs, unscored = [], set(factors)
    while True:
        design = _effects_on_observed(fitted, group, held)
        scored = [name for name in held if name in unscored and design[:, held.index(name)].any()]
        designs.append((design, [held.index(name) for name in scored], [factors.index(name) for name in scored]))
        unscored -= set(scored)
        lower = {rhs for lhs, rhs in loadings if lhs in unscored and rhs in held and rhs not in unscored}
        if not lower:
            break
        held = [name for name in held if name not in lower]
    mean, cov = (part[group] for part in fitted.implied)

    def weights(seen: np.ndarray) -> np.ndarray:
        matrix = np.full((len(factors), seen.sum()), np.nan)
        for design, columns, places in designs:
            matrix[places] = _unbiased_weights(design[seen], cov[seen][:, seen])[columns]
        return matrix

    return Scoring(factors, mean, _factor_means(fitted, group), weights)


def bentler_yuan(fitted: Fitted, group: int) -> Scoring:
    """The exogenous factors on the scale of the raw means, weighted by Υ⁻¹ (Bentler and Yuan, 1999)."""
    fitted.require_identified("The Upsilon-weighted factor score")
    fitted.require_saturated("The Upsilon-weighted factor score")
    fitted.analysis.check_free_means()
    layout, size = fitted.analysis.path_specification(_SUBJECT).layout, len(fitted.table.observed)
    parts, nodes = fitted[MeanStructure()], layout.sizes[1] + layout.width
    factors = [name for name in fitted.table.groups[group].latent if layout.model.origins[group, layout.node(name)]]
    rows, places = slice(group * layout.width, group * layout.width + size), [layout.node(name) for name in factors]
    design = np.asarray(parts.design[rows, group * nodes : (group + 1) * nodes])
    upsilon = np.asarray(parts.upsilon[rows, rows])
    return Scoring(factors, 0.0, 0.0, lambda seen: _unbiased_weights(design[seen], upsilon[seen][:, seen])[places])


METHODS = {"regression": regression, "bartlett": bartlett, "bentler.yuan": bentler_yuan}


def _linear(fitted: Fitted, group: int) -> LinearModel:
    """Return a group's fitted model on all groups' observed variables, and then its factors."""
    table = fitted.table
    return LinearModel.of(table, group, fitted.values).on((*table.observed, *table.groups[group].latent))


def _effects_on_observed(fitted: Fitted, group: int, held: list[str]) -> np.ndarray:
    """Return the effect of each `held` variable on the observed ones, while the other held variables stay fixed."""
    model = _linear(fitted, group)
    model.paths[model.places(held)] = 0.0
    return model.effects[: len(fitted.table.observed), model.places(held)]


def _factor_means(fitted: Fitted, group: int) -> np.ndarray:
    """Without a mean structure these are, as in lavaan, what the factors' observed predictors give them."""
    model, size = _linear(fitted, group), len(fitted.table.observed)
    if not fitted.table.has_means:
        model.paths[:size], model.intercepts[:size] = 0.0, fitted.sample.mean[group]
    return model.mean[size:]


def _solve(cov: np.ndarray, right: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(cov.diagonal())[:, None]
    return np.linalg.solve(cov / deviations / deviations.T, right / deviations) / deviations


def _unbiased_weights(design: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return (Λ'Σ⁻¹Λ)⁻¹Λ'Σ⁻¹, with NaN for a factor that the observed variables do not determine."""
    weighted = _solve(cov, design).T
    scale = np.sqrt(np.maximum((weighted * design.T).sum(1), 1e-300))[:, None]
    gram = weighted @ design / scale / scale.T
    inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    return np.where(np.diag(inverse @ gram)[:, None] > 1 - 1e-6, inverse @ (weighted / scale) / scale, np.nan)
