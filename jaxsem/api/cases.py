"""Results with a row for each case: factor scores, weights and influence."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.first_stage import FirstStage
from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import RowSource
from jaxsem.api.options import choice
from jaxsem.batch.null_data import patterns_of
from jaxsem.errors import JaxsemError
from jaxsem.inference.influence import case_influence
from jaxsem.inference.mean_structure import MeanStructure
from jaxsem.moments.groupwise import Groupwise


def rows_of(fitted: Fitted, subject: str) -> tuple[FirstStage, RowSource]:
    stage, source = fitted.analysis.reduced.stage, fitted.analysis.source
    if stage is None or not isinstance(source, RowSource):
        raise JaxsemError(f"{subject} needs raw data; this fit was made from moments.")
    return stage, source


def _in_data_order(fitted: Fitted, parts: list[pd.DataFrame]) -> pd.DataFrame:
    stage, source = rows_of(fitted, "A table of cases")
    positions = np.concatenate([rows.positions for rows in stage.groups])
    frame = pd.concat(parts, ignore_index=True).set_axis(source.frame.index[positions])
    return frame.iloc[np.argsort(positions, kind="stable")]


def case_weights(fitted: Fitted) -> pd.DataFrame:
    stage, _ = rows_of(fitted, "A case weight")
    parts = [
        pd.DataFrame({"distance": np.sqrt(squared), "weight": weights.mean}) for squared, weights in stage.weights()
    ]
    if fitted.labels != [None]:
        parts = [part.assign(group=label) for part, label in zip(parts, fitted.labels, strict=True)]
    return _in_data_order(fitted, parts)


def missing_patterns(fitted: Fitted) -> tuple[pd.DataFrame, np.ndarray]:
    """Which variables each pattern has, commonest first, and its number of cases."""
    stage, _ = rows_of(fitted, "A missing-data pattern")
    patterns, counts = np.unique(~np.isnan(np.concatenate(stage.rows)), axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return pd.DataFrame(patterns[order], columns=list(stage.names)), counts[order]


def influence(fitted: Fitted) -> pd.DataFrame:
    stage, _ = rows_of(fitted, "Influence")
    solved, specification = fitted.solved, fitted.analysis.specification
    if isinstance(stage.estimator, Groupwise):
        raise JaxsemError("Influence needs the same estimator of moments in every group.")
    effects = case_influence(solved.method.criterion, solved.model, solved.observed, solved.outcome)
    outputs = [*specification.places, *range(len(solved.theta), len(effects))]
    columns = [*specification.names, "chisq"]
    return _in_data_order(
        fitted, [pd.DataFrame(effects[outputs, g, : len(rows)].T, columns=columns) for g, rows in enumerate(stage.rows)]
    )


def _solve(cov: np.ndarray, right: np.ndarray) -> np.ndarray:
    spread = np.sqrt(cov.diagonal())[:, None]
    return np.linalg.solve(cov / spread / spread.T, right / spread) / spread


def _unbiased_weights(design: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """(Λ'Σ⁻¹Λ)⁻¹Λ'Σ⁻¹; NaN for a factor that the observed variables do not determine."""
    weighted = _solve(cov, design).T
    spread = np.sqrt(np.maximum((weighted * design.T).sum(1), 1e-300))[:, None]
    gram = weighted @ design / spread / spread.T
    inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    return np.where(np.diag(inverse @ gram)[:, None] > 1 - 1e-6, inverse @ (weighted / spread) / spread, np.nan)


def factor_scores(fitted: Fitted, method: str) -> pd.DataFrame:
    method = choice(
        "method", method, ("regression", "bartlett", "bentler.yuan"), {"upsilon": "bentler.yuan", "ebm": "regression"}
    )
    stage, _ = rows_of(fitted, "A factor score")
    table, size = fitted.table, len(fitted.table.observed)
    fitted.path_specification("A factor score")
    if not table.latent:
        raise JaxsemError("The model has no latent variables to score.")
    parts = []
    for g, rows in enumerate(stage.rows):
        factors, centre, origin, weights_on = _scoring(fitted, g, method)
        scores = np.full((len(rows), len(factors)), np.nan)
        for seen, cases in patterns_of(rows[:, :size]):
            if seen.any():
                scores[cases] = origin + (rows[cases, :size] - centre)[:, seen] @ weights_on(seen).T
        parts.append(pd.DataFrame(scores, columns=factors))
    return _in_data_order(fitted, parts)


def _means_from_predictors(fitted: Fitted, group: int) -> np.ndarray:
    """The factors' means in a model without means: as in lavaan, what their observed predictors' means give them."""
    table, solved = fitted.table, fitted.solved
    place = {name: number for number, name in enumerate(table.groups[group].latent)}
    system, predicted = np.eye(len(place)), np.zeros(len(place))
    for row, value in zip(table.rows, solved.values, strict=True):
        outcome, predictor = row.ends
        if row.group == group and row.is_path and outcome in place:
            if predictor in place:
                system[place[outcome], place[predictor]] = -value
            else:
                predicted[place[outcome]] += value * solved.sample.mean[group, table.observed.index(predictor)]
    return np.linalg.solve(system, predicted)


def _scoring(fitted: Fitted, group: int, method: str) -> tuple[list[str], Any, Any, Any]:
    """The factors; the centre of the variables and of the scores; and the weights for a pattern."""
    solved, table, layout = fitted.solved, fitted.table, fitted.path_specification("A factor score").layout
    factors, size = list(table.groups[group].latent), len(table.observed)
    mean, cov = (part[group] for part in solved["implied"])
    if method == "bentler.yuan":
        fitted.require_identified("The Υ-weighted factor score")
        fitted.analysis.check_free_means()
        found, nodes = solved[MeanStructure()], layout.sizes[1] + size
        factors = [name for name in factors if layout.model.origins[group, layout.node(name)]]
        own, places = slice(group * size, (group + 1) * size), [layout.node(name) for name in factors]
        design, upsilon = found.design[own, group * nodes : (group + 1) * nodes], found.upsilon[own, own]
        return factors, 0.0, 0.0, lambda seen: _unbiased_weights(design[seen], upsilon[np.ix_(seen, seen)])[places]
    places = [layout.structural[name] for name in factors]
    origin = fitted.structure.mean[group, places] if table.has_means else _means_from_predictors(fitted, group)
    if method == "regression":
        across = fitted.structure.cov_with_observed[group, places].T
        return factors, mean, origin, lambda seen: _solve(cov[np.ix_(seen, seen)], across[seen]).T
    # A variable that is no indicator gets a column of its own, and so no say in the factors.
    design = np.hstack([np.zeros((size, len(factors))), np.eye(size)])
    for row, value in zip(table.rows, solved.values, strict=True):
        if row.group == group and row.is_path and row.ends[0] in layout.observed and row.ends[1] in factors:
            design[layout.observed[row.ends[0]], factors.index(row.ends[1])] = value
            if row.op == "=~":
                design[:, len(factors) + layout.observed[row.rhs]] = 0.0
    return factors, mean, origin, lambda seen: _unbiased_weights(design[seen], cov[np.ix_(seen, seen)])[: len(factors)]
