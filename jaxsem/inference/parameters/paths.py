"""A fitted model as matrices over all its variables: LISREL's matrices, implied moments, and predicted indicators."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.cases.factor_scores import ScoringMethod, linear_scores
from jaxsem.inference.fitted import Fitted
from jaxsem.model.equalities import Partition
from jaxsem.model.linear import LinearModel
from jaxsem.model.table import ParameterTable
from jaxsem.sample.selection import Selection


def _with_products_as_factors(table: ParameterTable) -> ParameterTable:
    groups = tuple(replace(group, latent=(*group.latent, *group.latent_products)) for group in table.groups)
    return replace(table, groups=groups) if table.latent_products else table


class PathMatrices:
    """One group's `linear` model under lavaan's names. `values` has a number for each row of the whole table."""

    def __init__(self, table: ParameterTable, group: int, values: np.ndarray) -> None:
        self.variables, self.has_means = table.groups[group], table.has_means
        self.linear = LinearModel.of(_with_products_as_factors(table), group, values)
        self.names = list(map(str, self.linear.names))
        self.rows = [(row, value) for row, value in zip(table.rows, values, strict=True) if row.group == group]

    def moments(self, names: list[str]) -> tuple[pd.Series | None, pd.DataFrame]:
        """Return the implied means, or None without a mean structure, and the covariances of some variables."""
        mean, cov = self.linear.moments(names)
        return pd.Series(mean, names) if self.has_means else None, pd.DataFrame((cov + cov.T) / 2, names, names)

    @cached_property
    def structural(self) -> list[str]:
        """The factors, and then the observed variables that lavaan copies into η.

        Those are the ones in a regression, and any that covary with a variable in η.
        """
        linked: Partition[str] = Partition()
        inner = set(self.variables.latent)
        for row, _ in self.rows:
            if row.op == "~~":
                linked.join(row.ends)
            elif row.op in ("~", "<~"):
                inner.update(row.ends)
        roots = set(map(linked.find, inner))
        copied = (name for name in self.variables.observed if linked.find(name) in roots)
        return list(map(str, (*self.variables.latent, *self.variables.latent_products, *copied)))

    def lisrel(self, copied: float = 1.0) -> dict[str, pd.DataFrame | pd.Series]:
        """Return the matrices under lavaan's names. An observed variable loads on its own copy in η by `copied`."""
        observed, inner = self.names[: len(self.variables.observed)], self.structural
        paths = pd.DataFrame(self.linear.paths, self.names, self.names)
        cov = pd.DataFrame(self.linear.residual_cov, self.names, self.names)
        intercepts, copies = pd.Series(self.linear.intercepts, self.names), [name for name in observed if name in inner]
        if copied and (products := list(map(str, self.variables.latent_products))):
            # A product's moments are no parameters, and are not zero either.
            cov.loc[products], cov[products], intercepts[products] = np.nan, np.nan, np.nan
        loadings, theta = paths.loc[observed, inner].copy(), cov.loc[observed, observed].copy()
        nu = intercepts[observed].copy()
        loadings.loc[copies], theta.loc[copies], theta[copies], nu[copies] = 0.0, 0.0, 0.0, 0.0
        for name in copies:
            loadings.loc[name, name] = copied
        matrices = {"lambda": loadings, "theta": theta, "psi": cov.loc[inner, inner]}
        if any(row.is_path and row.ends[0] in inner for row, _ in self.rows):
            matrices["beta"] = paths.loc[inner, inner]
        if self.has_means:
            matrices |= {"nu": nu, "alpha": intercepts[inner]}
        if thresholds := {row.text: value for row, value in self.rows if row.op == "|"}:
            matrices["tau"] = pd.Series(thresholds)
        if scale_factors := {row.lhs: value for row, value in self.rows if row.op == "~*~"}:
            matrices["delta"] = pd.Series(scale_factors)
        return matrices


def path_matrices(fitted: Fitted, subject: str, values: np.ndarray | None = None) -> list[PathMatrices]:
    """Return the matrices of each group, and of each level in it, with the estimates or with other `values`."""
    fitted.analysis.path_specification(subject)
    values = fitted.values if values is None else values[: len(fitted.table.rows)]
    return [PathMatrices(fitted.table, group, values) for group in range(len(fitted.table.groups))]


def implied_moments(fitted: Fitted, variables: str) -> list[tuple[pd.Series | None, pd.DataFrame]]:
    """Return the implied means and covariances of the `latent` variables or of `all`, in each group."""
    matrices = path_matrices(fitted, "An implied moment of a latent variable")
    if variables == "latent" and not fitted.table.latent:
        raise JaxsemError("The model has no latent variables.")
    return [group.moments(list(group.variables.latent) if variables == "latent" else group.names) for group in matrices]


def predicted_indicators(fitted: Fitted, method: ScoringMethod, selection: Selection) -> list[pd.DataFrame]:
    """Predict each group's observed variables from the factor scores and the observed values of their causes.

    A variable that has no cause keeps its own value.
    """
    subject, frames = "A predicted indicator", []
    fitted.settings.require(subject, Need.MEAN_COV)
    groups = path_matrices(fitted, subject), selection.rows, linear_scores(fitted, method, selection)
    for g, (matrices, rows, scores) in enumerate(zip(*groups, strict=True)):
        places = [fitted.table.observed.index(name) for name in matrices.variables.observed]
        mean, slopes = fitted.implied.mean[g, places], matrices.linear.paths[: len(places)].copy()
        centred = np.hstack([rows[:, places] - mean, scores.to_numpy() - method(fitted, g).origin])
        uncaused = np.flatnonzero(~slopes.any(1))
        slopes[uncaused, uncaused] = 1.0
        # A score or value that is missing matters only to the variables that depend on it.
        predicted = np.where(np.isnan(centred) @ (slopes != 0).T, np.nan, mean + np.nan_to_num(centred) @ slopes.T)
        frames.append(pd.DataFrame(predicted, columns=matrices.names[: len(places)]))
    return frames
