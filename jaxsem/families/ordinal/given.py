"""Thresholds and latent correlations that stand in the place of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsem.data.names import NameIndex, in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.base import GivenMoments
from jaxsem.families.ordinal.moments import LatentMoments
from jaxsem.families.ordinal.rows import scales_of
from jaxsem.families.ordinal.scales import Scales
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.table import ParameterTable
from jaxsem.moments.given import check_semi_definite, labelled_array
from jaxsem.option_values import count, texts
from jaxsem.pytree import stack
from jaxsem.report import Displayed, Document, Facts, Table
from jaxsem.sample.categories import Categories, Declaration


class LabelledLatentMoments(NamedTuple):
    """The responses' intercepts and covariances given the covariates, with their thresholds and slopes."""

    mean: pd.Series
    cov: pd.DataFrame
    thresholds: pd.Series
    slopes: pd.DataFrame

    def _repr_html_(self) -> str:
        vectors = self.mean.to_frame("mean").join(self.slopes), self.thresholds.to_frame("threshold")
        return "".join(frame.to_html() for frame in (self.cov, *vectors) if len(frame))


def labelled_parts(variables: Sequence[str], moments: LatentMoments, variance: float) -> list[LabelledLatentMoments]:
    """Return each group's moments by name, with this `variance` on the diagonal for an ordinal variable."""
    scales, (thresholds, given) = moments.scales, moments.parts(variance)
    names, covariates = ([variables[place] for place in places] for places in (scales.responses, scales.covariates))
    cuts = np.array(scales.moment_names(tuple(variables)))[scales.places[0]].tolist()
    return [
        LabelledLatentMoments(
            pd.Series(mean, names),
            pd.DataFrame(cov, names, names),
            pd.Series(values, cuts),
            pd.DataFrame(slopes, names, covariates),
        )
        for values, mean, slopes, cov in zip(thresholds, given.intercepts, given.slopes, given.cov, strict=True)
    ]


@dataclass(frozen=True, eq=False, repr=False)
class OrdinalMoments(GivenMoments, Displayed):
    """Thresholds and latent correlations with their Γ: all that a fit needs of a sample with ordinal variables.

    `estimate_moments(data, ordered=...)` returns one, and `sem` takes it in place of data. `names` are the
    responses, and `categories` gives those of each ordinal one. `vector` is a Series in lavaan's order: each
    response's thresholds or intercept, the slopes, the continuous responses' residual variances, and then the pairs.
    `gamma` is n times its covariance matrix. `thresholds`, `mean`, `slopes` and `cov` show the vector's parts. With
    covariates, whose own moments are `covariate_mean` and `covariate_cov`, all are conditional on those.

    >>> moments = js.estimate_moments(js.datasets.load("questionnaire"), variables=["w1", "w2"], ordered=True)
    >>> float(moments.cov.loc["w1", "w2"].round(2))
    0.56
    """

    vector: Any
    gamma: Any
    n: int
    names: Sequence[str]
    categories: Mapping[str, Sequence[Any]]
    covariate_mean: pd.Series | None = None
    covariate_cov: pd.DataFrame | None = None
    dropped: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", texts("names", self.names))
        object.__setattr__(self, "n", count("n", self.n, 2))
        known = isinstance(self.categories, Mapping) and self.categories and set(self.categories) <= set(self.names)
        if not known or any(np.ndim(levels) != 1 or len(levels) < 2 for levels in self.categories.values()):
            raise JaxsemError("categories must map some of the names to lists of two or more categories.")
        mean, cov = self.covariate_mean, self.covariate_cov
        are_labelled = isinstance(mean, pd.Series) and isinstance(cov, pd.DataFrame)
        if not (are_labelled or (mean is None and cov is None)):
            raise JaxsemError("covariate_mean and covariate_cov go together, as a labelled Series and DataFrame.")
        if len(set(self._variables)) < len(self._variables):
            raise JaxsemError(f"The names and covariates must be distinct; they are {listing(self._variables)}.")
        labels = self._scales.moment_names(self._variables)
        object.__setattr__(self, "vector", pd.Series(labelled_array("vector", self.vector, [labels]), labels))
        object.__setattr__(self, "gamma", labelled_array("gamma", self.gamma, [labels] * 2))
        check_semi_definite(self.gamma, "The gamma of OrdinalMoments")
        cuts = self.thresholds.to_numpy()
        if (np.diff(cuts)[np.diff(self._scales.owners) == 0] <= 0).any():
            raise JaxsemError("Each variable's thresholds must increase.")

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables on which the moments are conditional."""
        return () if self.covariate_mean is None else tuple(self.covariate_mean.index)

    @property
    def thresholds(self) -> pd.Series:
        """The thresholds, labelled as `u|t1`."""
        return self._parts.thresholds

    @property
    def mean(self) -> pd.Series:
        """The responses' means or intercepts, which are 0 for an ordinal one."""
        return self._parts.mean

    @property
    def slopes(self) -> pd.DataFrame:
        """The probit or linear slopes of each response on the covariates."""
        return self._parts.slopes

    @property
    def cov(self) -> pd.DataFrame:
        """The responses' covariances given the covariates. Between ordinal ones these are polychoric correlations."""
        return self._parts.cov

    @property
    def _variables(self) -> tuple[str, ...]:
        return (*self.names, *self.covariates)

    @property
    def _scales(self) -> Scales:
        counts = tuple(len(self.categories.get(name, ())) for name in self._variables)
        return Scales(counts, tuple(range(len(self.names), len(counts))))

    def _covariate_moments(self, names: Sequence[str]) -> MeanCov:
        if self.covariate_mean is None or self.covariate_cov is None:
            return MeanCov(np.zeros(0), np.zeros((0, 0)))
        cov = labelled_array("covariate_cov", self.covariate_cov, [names] * 2)
        return MeanCov(labelled_array("covariate_mean", self.covariate_mean, [names]), cov)

    @property
    def _parts(self) -> LabelledLatentMoments:
        moments = LatentMoments(self.vector.to_numpy(), self._covariate_moments(self.covariates), self._scales)
        return labelled_parts(self._variables, stack([moments]), 1.0)[0]

    def _document(self) -> Document:
        dropped = [(f"Rows left out: {reason}", rows) for reason, rows in self.dropped.items()]
        tables = [Table(self.cov, "Covariances of the latent responses", index=True)]
        tables.append(Table(self.thresholds.to_frame("estimate"), "Thresholds", index=True))
        if self.covariates or len(self.categories) < len(self.names):
            tables.append(Table(self.mean.to_frame("(intercept)").join(self.slopes), "Regressions", index=True))
        return Document("Moments", [Facts(None, [("Cases", self.n), *dropped]), *tables])

    def categories_for(self, declaration: Declaration, groups: Sequence[Self]) -> Categories:
        index = NameIndex(self._variables, "the moments")
        spelt = {name: self._variables[index.position(name)] for name in declaration.observed}
        ordinal = {name: tuple(self.categories[known]) for name, known in spelt.items() if known in self.categories}
        if any(tuple(group.categories.get(spelt[name], ())) != ordinal[name] for group in groups for name in ordinal):
            raise JaxsemError("The groups' moments differ in their categories. Estimate them together, with group=.")
        if not ordinal or declaration.ordered is False:
            raise JaxsemError(
                "These are the moments of ordinal data, so the model needs an ordinal variable of theirs."
            )
        if continuous := [name for name in declaration.declared(self._variables) if name not in ordinal]:
            raise JaxsemError(f"These moments have no thresholds for {listing(continuous)}.")
        if covariates := [name for name in declaration.covariates if name in ordinal]:
            raise JaxsemError(f"{listing(covariates)} is ordinal in these moments, but a covariate in the model.")
        return ordinal

    def for_model(self, table: ParameterTable, label: Any) -> tuple[LatentMoments, np.ndarray]:
        scales = scales_of(table)
        covariates = [table.observed[place] for place in scales.covariates]
        if set(covariates) != set(self.covariates):
            raise JaxsemError(
                f"The moments{in_group(label)} are conditional on {listing(self.covariates) or 'nothing'}, but the "
                f"model is conditional on {listing(covariates) or 'nothing'}. Estimate them with the model's "
                "covariates, or fit with conditional_x=False to moments that have none."
            )
        index = NameIndex(self._variables, "the moments")
        variables = tuple(self._variables[index.position(name)] for name in table.observed)
        for name, expected in zip(variables, scales.categories, strict=True):
            if expected != len(self.categories.get(name, ())):
                raise JaxsemError(
                    f"The groups' moments, or the model and its moments, differ in the categories of '{name}'."
                )
        places = {frozenset(name.split("~~")): place for place, name in enumerate(self.vector.index)}
        kept = [places[frozenset(name.split("~~"))] for name in scales.moment_names(variables)]
        moments = LatentMoments(self.vector.to_numpy()[kept], self._covariate_moments(covariates), scales)
        return moments, self.gamma[np.ix_(kept, kept)]
