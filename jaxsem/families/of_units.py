"""The base of the families whose models give each unit's log likelihood, and have no saturated model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError, listing
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.likelihood import FIML, ML
from jaxsem.estimators.units import UnitML
from jaxsem.families.base import Family
from jaxsem.families.needs import Need
from jaxsem.families.request import Request
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.function import Model
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.descriptive import CompleteDescriptive, Descriptive
from jaxsem.moments.estimators import NormalEM
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.selection import Selection
from jaxsem.sample.units import pack_units
from jaxsem.syntax import ModelText


class UnitLayout(Layout):
    """Its arrays are never padded, since each spare parameter would cost a pass over the units."""

    def __init__(self, table: ParameterTable, *, padded: bool, at_least: Layout | None = None) -> None:
        super().__init__(table, padded=False)


def is_moderated(text: ModelText, request: Request) -> bool:
    return text.columns is not None or (bool(text.moderators) and Correction.DATA_COLUMNS in request.corrections)


@dataclass(frozen=True)
class UnitFamily(Family[MeanCov]):
    """Its moments only describe the sample, for the start values and the covariates."""

    title = "a likelihood of your own"
    defaults: ClassVar[Mapping[str, str]] = {"estimator": "ml"}
    offers = Need.CASES
    refused_options: ClassVar[tuple[str, ...]] = (
        *("moments", "auxiliary", "weight_matrix", "test", "h1_information", "likelihood", "sample_cov_rescale"),
        *("gamma_unbiased", "std_ov", "correlation", "sam_method", "parameterization", "conditional_x"),
    )

    stored_name = "Likelihood"

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        if not (isinstance(request.model, Model) and request.model._is_likelihood):
            return None
        if request.categories:
            raise JaxsemError(f"A likelihood of your own takes numbers. Recode {listing(request.categories)} as such.")
        return cls()

    def check_model(self, table: ParameterTable, *, has_rows: bool) -> None:
        if not has_rows:
            raise JaxsemError(f"Means and covariances are not enough for {self.title}. Give the rows.")

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[MeanCov]:
        if asked is not None and asked != NormalEM():
            raise JaxsemError(f"A first stage is not available for {self.title}. Use missing='listwise' or 'ml'.")
        return CompleteDescriptive() if asked is None else Descriptive()

    def estimator(self, asked: Estimator, name: str) -> Estimator[MeanCov]:
        if not isinstance(asked, ML | FIML):
            raise JaxsemError(f"The estimator {name} does not apply to {self.title}. Use ML, MLR or MLF.")
        return UnitML()

    def cases(self, selection: Selection, table: ParameterTable) -> GroupedCases:
        return pack_units(selection.rows, selection.survey)

    def mean_cov(self, moments: MeanCov) -> MeanCov:
        return moments

    def of_population(self, population: MeanCov) -> MeanCov:
        return population
