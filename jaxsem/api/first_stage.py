"""Rows to estimated moments, for a single fit."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsem.api.user_functions import checked_estimator
from jaxsem.compilation.kernel import Kernel
from jaxsem.data import GroupRows
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.base import MomentEstimator, MomentFit
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.equation import Weights, geometry, unit_weights
from jaxsem.moments.estimators import StudentT
from jaxsem.moments.groupwise import Groupwise, one_group
from jaxsem.moments.weighted import WeightedEstimator
from jaxsem.pytree import Array, Static
from jaxsem.sample.cases import Cases, pack_cases
from jaxsem.sizes import MAX_PATTERN_ELEMENTS
from jaxsem.status import Status


@Kernel
def fit_moments(estimator: Static, cases: Cases) -> MomentFit:
    return estimator.items[0].fit_groups(cases)


@Kernel
def _chosen_df(estimator: Static, cases: Cases, moments: MeanCov) -> Array:
    return estimator.items[0].chosen_df(cases, moments)


@Kernel
def _weigh(estimator: Static, cases: Cases, moments: MeanCov) -> tuple[Array, Weights]:
    view, (method,) = jax.vmap(geometry)(cases, moments), estimator
    weigh = method.weight_function(moments.mean.shape[-1]) if isinstance(method, WeightedEstimator) else unit_weights
    weights = weigh(view.squared_distance.ravel(), view.n_observed.ravel())
    return view.squared_distance, jax.tree.map(lambda flat: flat.reshape(cases.count.shape), weights)


def aligned_rows(rows: GroupRows, names: Sequence[str]) -> np.ndarray:
    """A group's values in the order of `names`; NaN for a variable that it lacks."""
    if tuple(names) == rows.names:
        return rows.values
    values = np.full((len(rows.values), len(names)), np.nan)
    values[:, [names.index(name) for name in rows.names]] = rows.values
    return values


class FirstStage:
    """The moments of all groups. `estimator` is the one asked for; `chosen` has any tuning constant that it picked."""

    def __init__(self, groups: Sequence[GroupRows], names: Sequence[str], estimator: MomentEstimator) -> None:
        self.groups, self.names = groups, tuple(names)
        self.rows = [aligned_rows(rows, self.names) for rows in groups]
        self.incomplete = any(np.isnan(rows.values).any() for rows in groups)
        self.estimator = self.chosen = checked_estimator(estimator, self.rows[0])
        self.cases = pack_cases(self.rows, incomplete=self.incomplete)
        if self.incomplete and self.cases.patterns.size * len(names) > MAX_PATTERN_ELEMENTS:
            raise JaxsemError(
                f"Too many missing-data patterns: their number times the squared number of variables exceeds "
                f"{MAX_PATTERN_ELEMENTS:,}. Use fewer variables."
            )
        self.fit = fit_moments(Static((self.estimator,)), self.cases)
        for rows, status in zip(groups, self.fit.status, strict=True):
            _raise_failure(Status(status), estimator, rows.label)
        if isinstance(estimator, StudentT) and isinstance(estimator.df, tuple):
            self.chosen = StudentT(
                float(_chosen_df(Static((estimator,)), self.cases, self.fit.moments)), estimator.gamma
            )

    def refitted(self, rows: Sequence[np.ndarray]) -> "FirstStage":
        """The same estimator on other values, laid out as `rows` is."""
        groups = [
            replace(group, values=new[:, [self.names.index(name) for name in group.names]])
            for group, new in zip(self.groups, rows, strict=True)
        ]
        return FirstStage(groups, self.names, self.chosen)

    def weights(self) -> list[tuple[np.ndarray, Weights]]:
        """For each group, its cases' squared distances and weights."""
        estimators = self.chosen.estimators if isinstance(self.chosen, Groupwise) else [self.chosen] * len(self.groups)
        found = []
        for g, (estimator, rows) in enumerate(zip(estimators, self.rows, strict=True)):
            own = _weigh(Static((estimator,)), one_group(self.cases, g), one_group(self.fit.moments, g))
            found.append(jax.tree.map(itemgetter((0, slice(len(rows)))), own))
        return found


def _raise_failure(status: Status, estimator: MomentEstimator, label: Any) -> None:
    if status != Status.CONVERGED and isinstance(estimator, EstimatingEquation):
        raise JaxsemError(
            f"Newton's method found no root of the estimating equation{in_group(label)} with a positive definite "
            "covariance matrix. The equations must be smooth, and must determine every mean and covariance."
        )
    if status == Status.SINGULAR_MOMENTS:
        raise JaxsemError(
            f"Under {estimator} the covariance matrix{in_group(label)} collapses to a singular one. Most cases are "
            "tied or lie in a plane, or too few have the variables together. Downweight less, or drop a variable."
        )
    if status != Status.CONVERGED:
        raise JaxsemError(
            f"The iteration for the moments{in_group(label)} under {estimator} did not converge. Most cases may be "
            "tied, or too much may be missing."
        )
