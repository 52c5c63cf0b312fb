"""What a family of data provides outside compiled programs.

It says what the responses' scale and nesting are. Inside compiled programs a family is present as
two pytrees: its moments (`MomentArrays`), and its model (`ModelArrays`).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsem.arrays import Array, ByGroup, Covariance, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.least_squares import DWLS, ULS, WLS, GivenWeights
from jaxsem.families.needs import Need
from jaxsem.families.request import Request
from jaxsem.linalg.units import in_units, standard_deviations
from jaxsem.linalg.vech import M, MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.layout import Layout
from jaxsem.model.levels import Parts
from jaxsem.model.structure import PathModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.model.variants import extended_table, independence_table
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.observed import Observed
from jaxsem.report import Block
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.categories import Categories, Declaration
from jaxsem.sample.selection import GeneratedSelection, Selection
from jaxsem.solve.search import StartValues
from jaxsem.solve.starts import Starts
from jaxsem.syntax import ModelText


class GivenMoments:
    """Base of the moments of one group, other than means and covariances, that stand in the place of rows."""

    #: The number of cases.
    n: int

    def categories_for(self, declaration: Declaration, groups: Sequence[Self]) -> Categories:
        """Return the categories of a model's ordinal variables, which all the `groups` must share."""
        raise NotImplementedError

    def for_model(self, table: ParameterTable, label: Any) -> tuple[Any, np.ndarray]:
        """Return the moments and Γ of a model's variables, in its order."""
        raise NotImplementedError


class ItemCovariances(NamedTuple):
    """What reliability is made from: the covariances of the items' scores, in one group."""

    #: The part that is due to one factor, and all of them as fitted and as in the sample.
    common: Covariance
    fitted: Covariance
    sample: Covariance
    #: The variance of each item's response that is due to that factor, and the whole.
    extracted: Array
    totals: Array
    #: The sample's covariances of the latent responses, where the scores are not the responses themselves.
    responses: Covariance | None = None


class Categorical(NamedTuple):
    """The outcomes of a likelihood that are ordinal, with their link and their categories, or are counts."""

    link: Any
    ordinal: Categories
    counts: tuple[str, ...]


class MarginsTest(NamedTuple):
    """A limited-information test, and the root mean square of the residual correlations of the items' codes."""

    statistic: float
    df: int
    srmsr: float


@Kernel
def values_of_rows(model: ModelArrays, theta: Theta, sample: Any) -> Any:
    """Return the rows' values where some follow from the others."""
    return model.given(sample).values(theta)


@dataclass(frozen=True)
class Family(Generic[M]):
    """Base of the families. The defaults suit any moments that derive from a path model's means and covariances."""

    #: What the data are called in a message.
    title: ClassVar[str]
    #: The defaults of the options `estimator`, `se`, `test` and `information`, as a user would write them.
    defaults: ClassVar[Mapping[str, str]] = {"estimator": "wlsmv"}
    #: What its statistics can draw on.
    offers: ClassVar[Need] = Need.MOMENTS | Need.CASES
    #: The only options of `sem` that apply, or None if the family refuses for itself those that do not.
    options: ClassVar[frozenset[str] | None] = None
    #: Options that do not apply, where most do.
    refused_options: ClassVar[tuple[str, ...]] = ()
    #: The fit measures that have no meaning for these data.
    omitted_measures: ClassVar[tuple[str, ...]] = ()
    #: Places each row of a table in the model's arrays. Its `model` says what θ implies for t.
    layout: ClassVar[type[Layout]] = Layout
    #: Fits one model to the implied moments of another, to see whether they are nested.
    matching: ClassVar[Estimator] = ULS()
    #: What Mplus holds equal across groups by default. It is empty where `mimic="Mplus"` is not supported.
    mplus_equalities: ClassVar[tuple[str, ...]] = ()
    #: The default method of `compare` for robust fits.
    difference_method: ClassVar[str] = "satorra.bentler.2010"
    #: Whether the variables are standardized, so that the model says nothing of their units or means.
    is_standardized: ClassVar[bool] = False
    #: The operators of rows that the family adds for its own use, and which results leave out.
    hidden_operators: ClassVar[tuple[str, ...]] = ()
    #: What a message calls the constraints that the family adds to the written ones.
    own_constraints: ClassVar[tuple[str, ...]] = ()
    #: The classes of the family's own that a saved result may hold, by their frozen names.
    saved_classes: ClassVar[Mapping[str, type]] = {}

    # The choices that go with the family.

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        """Return the family for a call that is its to fit, and None for any other. It may also refuse a call."""
        raise NotImplementedError

    @property
    def ordinal_categories(self) -> Categories:
        """The categories of the responses that are ordinal."""
        return {}

    @property
    def required_columns(self) -> tuple[str, ...]:
        """The first of the table's moderators, without which listwise deletion leaves a row out."""
        return ()

    @property
    def categorical(self) -> Categorical | None:
        """The outcomes that a likelihood models through a link, if there are any."""
        return None

    @property
    def fixes_covariates(self) -> bool:
        """Whether the moments themselves are conditional on the covariates."""
        return False

    @property
    def is_conditional(self) -> bool:
        """Whether the model is one of the responses given the covariates, whatever its moments are."""
        return self.fixes_covariates

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[M]:
        """Return the estimator of t, given the one that the options `moments` and `missing` ask for, or refuse it."""
        raise NotImplementedError

    def pairwise_estimator(self) -> MomentEstimator[M]:
        """Return the estimator of t for `missing="pairwise"`, or refuse that."""
        raise JaxsemError(f"lavaan's missing='pairwise' is not supported for {self.title}.")

    def estimator_for(self, estimator: MomentEstimator[M], table: ParameterTable) -> MomentEstimator[M]:
        """Return the estimator of t with anything that it must know about this model's variables."""
        return estimator

    def estimator(self, asked: Estimator, name: str) -> Estimator[M]:
        """Return the estimator that the user knows by this `name`, or refuse it."""
        if not isinstance(asked, ULS | DWLS | WLS | GivenWeights):
            raise JaxsemError(f"The estimator {name} does not apply to {self.title}. Use ULS, DWLS, WLS or their kin.")
        return asked

    def cases(self, selection: Selection, table: ParameterTable) -> GroupedCases:
        """Return the selected rows in the form that the estimator of moments takes, or refuse them."""
        return selection.cases

    # The model and those made from it.

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        """Return the parameter table, with the family's default parameters."""
        return build_table(text, labels, options)

    def is_auxiliary(self, row: Row) -> bool:
        """Whether a row only relates an auxiliary variable to the others, and so is no part of the user's model."""
        return False

    def check_model(self, table: ParameterTable, *, has_rows: bool) -> None:
        """Refuse a model that the data, which are rows or else moments, cannot have."""

    def with_sample_thresholds(self, table: ParameterTable, sample: M) -> ParameterTable:
        """Return the table with the sample's values for the thresholds that `auto_th=False` leaves fixed."""
        return table

    def with_cases(self, table: ParameterTable, observed: Observed[M]) -> ParameterTable:
        """Return the table with anything that it takes from the sample's cases."""
        return table

    def lack_of_variances(self, table: ParameterTable) -> str | None:
        """Say why the paths do not add up to effects and variances, if so, in words that follow 'is not available'."""
        return None

    def starts(self, table: ParameterTable, sample: M, requested: int) -> StartValues:
        """Return the start values, among them as many random ones as are `requested`."""
        return Starts(table, self.mean_cov(sample), requested)

    def starts_for(self, table: ParameterTable, sample: M, observed: Observed[M], requested: int) -> StartValues:
        """Return the same, in a family that also draws on the cases."""
        return self.starts(table, sample, requested)

    def finer(self, table: ParameterTable) -> tuple[ParameterTable, int] | None:
        """Return the same model with more nodes in its integrals, and their number, if it can have more."""
        return None

    def row_values(self, model: ModelArrays[M], theta: Theta, sample: M) -> np.ndarray:
        """Return the value of each row of the table, followed by any padding."""
        if isinstance(model, PathModel) and model.computed is not None:
            return values_of_rows(model.without_definitions(), theta, sample)
        return np.asarray(model.given(sample).values(theta))

    def baseline(self, table: ParameterTable) -> ParameterTable:
        """Return the independence model, against which the comparative fit indices measure a model."""
        return independence_table(table)

    def baseline_solution(
        self, table: ParameterTable, estimator: Estimator[M], observed: Observed[M]
    ) -> tuple[Theta, float | None] | None:
        """Return the baseline model's θ̂ if there is a formula for it, with its discrepancy if there is one for that."""
        return None

    def extended(self, table: ParameterTable) -> ParameterTable:
        """Return the table followed by the parameters that modification indices consider, fixed at zero."""
        return extended_table(table)

    def moderable_rows(self, table: ParameterTable) -> list[int]:
        """Return the numbers of the rows that a column could moderate."""
        raise NotImplementedError

    def invariance_steps(self) -> dict[str, tuple[str, ...]]:
        """Return the `group_equal` of each model that follows the configural one in a test of invariance."""
        scalar = ("loadings", "intercepts")
        return {"metric": ("loadings",), "scalar": scalar, "strict": (*scalar, "residuals")}

    # The sample, and what a fit says of it.

    def check_rows(self, selection: Selection) -> None:
        """Refuse rows from which this family's moments cannot be estimated."""

    def cautions(
        self, variables: Sequence[str], sample: M, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[str]:
        """Yield what a reader must know about the sample's moments."""
        return iter(())

    def boundaries(
        self, table: ParameterTable, values: np.ndarray, binding: np.ndarray, labels: Sequence[Any]
    ) -> Iterator[str]:
        """Yield what it means that some of the family's own inequalities are `binding` at the rows' `values`."""
        return iter(())

    def facts(self) -> list[tuple[str, Any]]:
        """Return the lines that the family adds to the head of a summary."""
        return []

    def blocks(
        self, table: ParameterTable, sample: M | None, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[Block]:
        """Yield what a summary says of the sample. There is no `sample` without a saturated model."""
        return iter(())

    def departures(
        self, table: ParameterTable, options: Mapping[str, Any], moments: MomentEstimator | None, reference: Any
    ) -> Iterator[Correction]:
        """Yield the family's corrections that would change a fit.

        `moments` estimated t from any rows, and `reference` is any `misfit_reference` that the fit indices use.
        """
        return iter(())

    def intraclass_correlations(self, table: ParameterTable, sample: M) -> list[pd.Series]:
        """Return, for each group, the share of each variable's variance that lies between clusters."""
        raise JaxsemError("An intraclass correlation needs a two-level model, which has 'level:' blocks.")

    def item_covariances(self, sample: M) -> Callable[[Covariance, Array, M, M], ItemCovariances]:
        """Return the function behind reliability, or refuse that.

        It takes one factor's part of the responses' covariances, their variances, and the fitted and sample moments.
        """
        raise JaxsemError(f"Reliability is not available for {self.title}.")

    def profile_names(self, table: ParameterTable) -> Iterator[tuple[str, Any]]:
        """Yield, for a mixture's `profiles`, each continuous variable with None, and each item with each category."""
        raise NotImplementedError

    def misfit_reference(self, table: ParameterTable, estimator: Estimator[M]) -> Estimator[M] | None:
        """Return the estimator whose population discrepancy the robust fit indices estimate, if there are any."""
        return estimator

    def factor_scores(
        self, layout: Layout, theta: Theta, observed: Observed[M], selection: Selection, level: int
    ) -> list[pd.DataFrame]:
        """Return each group's scores, in a family without the linear ones of normal theory.

        They have a row for each case of `selection`, or at level 2 for each cluster, by its label.
        """
        raise JaxsemError(f"A factor score is not available for {self.title}.")

    def factor_score_errors(
        self, layout: Layout, theta: Theta, observed: Observed[M], selection: Selection
    ) -> list[pd.DataFrame]:
        """Return the posterior standard deviations that go with the `factor_scores`."""
        raise JaxsemError(f"The errors of factor scores are not available for {self.title}.")

    def margins_test(self, table: ParameterTable, theta: Theta, observed: Observed[M]) -> MarginsTest:
        """Return M2, in a family with `categorical` outcomes."""
        raise NotImplementedError

    # The moments.

    def moment_names(self, table: ParameterTable) -> list[str]:
        """Name the elements of the moment vector."""
        raise NotImplementedError

    def trimmed(self, table: ParameterTable, moments: Any) -> M:
        """Return moments, which may be padded, on the table's own variables."""
        return moments.resized(len(table.observed))

    def mean_cov(self, moments: M) -> MeanCov:
        """Return the means and covariances that stand behind the moments, in NumPy."""
        raise NotImplementedError

    def given_moments(self, selection: Selection, covariates: int, *, pairwise: bool) -> list[GivenMoments]:
        """Estimate each group's moments to stand in the place of its rows. The last variables are `covariates`."""
        raise NotImplementedError

    def of_population(self, population: MeanCov) -> M:
        """Return the moments of a population that has these means and covariances, in NumPy."""
        raise NotImplementedError

    def of_cut_population(self, table: ParameterTable, population: MeanCov, thresholds: Mapping[str, np.ndarray]) -> M:
        """Return the same where some variables are latent responses, with these `thresholds` in each group."""
        return self.of_population(population)

    def of_clustered_population(
        self, table: ParameterTable, population: Parts, cluster_sizes: Sequence[np.ndarray]
    ) -> tuple[M, GroupedCases]:
        """Return, in a family of two levels, a population's moments and the expected statistics of its clusters."""
        raise NotImplementedError

    def generated_clusters(
        self, table: ParameterTable, rows: GeneratedSelection, clusters: Sequence[np.ndarray], *, loses_rows: bool
    ) -> GeneratedSelection:
        """Return how such a family reads generated `rows`, each of which is in one of its group's `clusters`."""
        raise NotImplementedError

    def labelled(self, table: ParameterTable, moments: M) -> list[Any]:
        """Return each group's moments as the user sees them."""
        return [pd.Series(vector, self.moment_names(table)) for vector in moments.vector()]

    def labelled_residuals(self, table: ParameterTable, residuals: M) -> list[Any]:
        """Return each group's residuals as the user sees them."""
        return self.labelled(table, residuals)

    def correlation_residuals(self, sample: M, implied: M) -> M:
        """Return the residuals in standard units."""
        return sample.from_vector((sample.vector() - implied.vector()) / sample.units())

    def residual_measures(self, table: ParameterTable, sample: M, implied: M, shares: ByGroup) -> dict[str, float]:
        """Return the root mean squared residual, raw and in units of the sample's standard deviations."""
        (mean, cov), (fitted_mean, fitted_cov) = self.mean_cov(sample), self.mean_cov(implied)
        sizes, deviations = table.present.sum(1), standard_deviations(cov)
        counts = sizes * (sizes + 1 + 2 * table.has_means) / 2

        def root_mean_square(units: np.ndarray) -> float:
            squares = (np.tril(in_units(cov - fitted_cov, units)) ** 2).sum((1, 2))
            squares += table.has_means * (((mean - fitted_mean) / units) ** 2).sum(1)
            return float(shares @ np.sqrt(squares / counts))

        return {"rmr": root_mean_square(np.ones_like(deviations)), "srmr": root_mean_square(deviations)}
