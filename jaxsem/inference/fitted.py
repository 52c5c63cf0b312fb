"""One model fitted to one sample: its solution, and its statistics in NumPy as they are asked for."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import Array, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.calibration import is_of_units, recipe_of
from jaxsem.inference.significance.catalogue import TESTS, Recipe, recipe_for
from jaxsem.inference.significance.references import Basis, Verdict
from jaxsem.inference.statistics import misfit, of_steps
from jaxsem.inference.statistics import standard_errors as errors
from jaxsem.inference.statistics.bordered import IDENTIFIED, singular_parameters
from jaxsem.inference.statistics.core import Errors, Method, Statistic
from jaxsem.inference.statistics.of_units import inference_of
from jaxsem.inference.statistics.standardized import Structure, defined_with_slopes, structure
from jaxsem.model.base import ModelArrays
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.model.table import Row
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Static
from jaxsem.solve.problem import pose
from jaxsem.solve.search import Outcome
from jaxsem.solve.solver import DRIFT
from jaxsem.status import Status

T = TypeVar("T")

_STABLE_LOGLIK = 0.01
NO_SATURATED_MODEL = (
    "The saturated model cannot be estimated, since too few cases have some of the variables together. The estimates "
    "and their standard errors do not need it, but the test of the model, the fit indices and the residuals do."
)


@Kernel
def compute(
    wanted: Static, method: Method, model: ModelArrays, observed: Observed, theta: Theta, active: Bool[Array, " r"]
) -> list[Any]:
    """Return the `wanted` statistics of one solution."""
    inference = inference_of(method, pose(method.estimator, model, observed), observed, theta, active)
    return [statistic(inference) for statistic in wanted]


def _usual(fitted: "Fitted") -> Iterator[Statistic]:
    """Yield what a summary needs. These are computed together, so that one program serves them all."""
    settings = fitted.settings
    yield from (errors.discrepancy, errors.identified, errors.equality_rank)
    if settings.se is not Errors.NONE:
        yield errors.vcov
    if settings.has(Need.LIKELIHOOD):
        yield errors.loglikelihood
    if fitted.table.from_text and not fitted.table.latent_products:
        yield structure
    if not settings.has(Need.MOMENTS):
        if settings.method.is_robust:
            yield errors.score_trace
        return
    yield misfit.implied
    if "gfi" not in settings.family.omitted_measures:
        yield misfit.explained_share
    if settings.scaled_test:
        yield from recipe_for(settings.scaled_test).needs
    if settings.estimator.inverts_gamma:
        yield misfit.dependent_moments
    if settings.has(Need.LIKELIHOOD):
        yield misfit.saturated_loglikelihood
    if not settings.has(Need.MINIMUM):
        yield of_steps.step_results
    if reference := fitted.reference_misfit:
        yield reference


class Draws(NamedTuple):
    """The results of a bootstrap, as arrays with a row for each draw."""

    kind: str
    seed: int
    results: dict[str, np.ndarray]


class Fitted:
    """An analysis and the outcome of solving it. `fitted[statistic]` computes a statistic on first use."""

    def __init__(self, analysis: Analysis, outcome: Outcome) -> None:
        self.analysis, self.outcome = analysis, outcome
        self.settings, self.labels, self.observed = analysis.settings, analysis.labels, analysis.observed
        self.specification, self.table = analysis.specification, analysis.table
        self.family, self.model = analysis.specification.family, analysis.specification.padded
        self.theta, self.active = np.asarray(outcome.solution.theta), np.asarray(outcome.solution.active)
        self.status = Status(int(outcome.solution.status))
        self.converged, self.admissible = outcome.converged, outcome.admissible
        self.known: dict[Statistic, Any] = {}
        #: The bootstraps that the options `se` and `test` asked for, by kind.
        self.requested: dict[str, Draws] = {}

    # Statistics.

    @property
    def reference_misfit(self) -> misfit.ReferenceMisfit | None:
        """The statistic behind the robust fit indices, where that is not the fit's own discrepancy."""
        reference = self.family.misfit_reference(self.table, self.settings.estimator)
        if not self.settings.scaled_test or reference is None or reference is self.settings.estimator:
            return None
        return misfit.ReferenceMisfit(reference)

    def need(self, *statistics: Statistic) -> dict[Statistic, Any]:
        """Compute those of the statistics that are not yet known, and return all that are."""
        missing = tuple(wanted for wanted in dict.fromkeys(statistics) if wanted not in self.known)
        if not missing:
            return self.known
        usual = tuple(_usual(self))
        others = tuple(wanted for wanted in missing if wanted not in usual)
        if others != missing:
            self._compute(usual, self.padded if self.settings.scaled_test else self.for_errors)
        if of_units := tuple(filter(is_of_units, others)):
            # These owe nothing to the kind of standard errors, so one program serves all kinds.
            self._compute(of_units, self.with_cases, Method(self.settings.estimator))
        if rest := tuple(wanted for wanted in others if wanted not in of_units):
            self._compute(rest, self.padded)
        return self.known

    def _compute(self, wanted: tuple[Statistic, ...], observed: Observed, method: Method | None = None) -> None:
        arguments = Static(wanted), method or self.settings.method, self.model.without_definitions(), observed
        self.known |= zip(wanted, compute(*arguments, self.theta, self.active), strict=True)

    def of_model(self, statistic: Statistic, model: ModelArrays, theta: Theta, observed: Observed) -> Any:
        """Return a statistic of another model with the same constraints, such as one with more parameters."""
        arguments = self.settings.method, model.without_definitions(), observed, theta, self.active
        return compute(Static((statistic,)), *arguments)[0]

    @cached_property
    def padded(self) -> Observed:
        """The sample as it goes to a compiled program together with `model`."""
        return self.specification.pad(self.observed)

    @cached_property
    def with_cases(self) -> Observed:
        """The same with the cases, even where Γ is kept in their place."""
        return self.padded if self.observed.cases else self.specification.pad(self.analysis.with_cases)

    @cached_property
    def for_errors(self) -> Observed:
        """The part of `padded` that standard errors need. Without the cases, one program serves all sample sizes."""
        return self.padded if self.settings.errors_use_cases else self.specification.pad(self.observed.moments_only())

    def __getitem__(self, statistic: Statistic[T]) -> T:
        return self.need(statistic)[statistic]

    @cached_property
    def sample(self) -> Any:
        """The moments that the model was fitted to, of its family."""
        return self.specification.trim(self.padded_sample)

    @cached_property
    def padded_sample(self) -> Any:
        return self.for_errors.moments(self.model.outline.present)

    @property
    def implied(self) -> Any:
        return self.specification.trim(self[misfit.implied])

    @property
    def identified(self) -> bool:
        return bool(self[errors.identified])

    @cached_property
    def integration_error(self) -> float:
        """How much the log likelihood changes with more nodes. It is NaN where there can be no more."""
        if not (self.converged and isinstance(self.model, LikelihoodModel) and self.model.integrates):
            return 0.0
        if (finer := self.analysis.finer()) is None:
            return np.nan
        discrepancy = self.of_model(errors.discrepancy, finer.specification.padded, self.theta, self.padded)
        return float(abs(discrepancy - self.outcome.solution.discrepancy) * self.observed.size.sum() / 2)

    @property
    def has_coarse_nodes(self) -> bool:
        """Whether more nodes would change the log likelihood by more than is negligible beside its sampling error."""
        return not self.integration_error <= _STABLE_LOGLIK * np.sqrt(max(self.observed.size.sum() / 1000, 1.0))

    @cached_property
    def values(self) -> np.ndarray:
        """The value of each row of the table."""
        return self.family.row_values(self.model, self.theta, self.padded_sample)[: len(self.table.rows)]

    @cached_property
    def defined(self) -> tuple[np.ndarray, np.ndarray]:
        """The defined parameters, and their derivatives in θ."""
        if not self.table.definitions:
            return np.zeros(0), np.zeros((len(self.theta), 0))
        values, slopes = map(np.asarray, defined_with_slopes(self.model, self.padded_sample, self.theta))
        penalty, outline = self.analysis.penalty, self.model.outline
        if penalty is not None and len(zeroed := self.active[len(outline.inequality) :]):
            values = np.where(np.isin(len(outline.source) + np.arange(len(values)), penalty.terms[zeroed]), 0.0, values)
        return values, slopes

    @property
    def estimates(self) -> np.ndarray:
        """The values of the rows, followed by those of the defined parameters."""
        return np.concatenate([self.values, self.defined[0]])

    @property
    def structure(self) -> Structure:
        return self[structure]

    @property
    def has_standard_errors(self) -> bool:
        return self.converged and self.settings.penalty is None and self.settings.se is not Errors.NONE

    @property
    def has_errors_by_formula(self) -> bool:
        return self.has_standard_errors and self.settings.se is not Errors.BOOTSTRAP

    @cached_property
    def vcov(self) -> np.ndarray:
        """The covariance matrix of the padded θ̂, which is NaN where there is none."""
        size = len(self.theta)
        if not self.has_standard_errors:
            return np.full((size, size), np.nan)
        if self.settings.se is Errors.BOOTSTRAP and self.identified:
            results, first = self.requested["cases"].results, np.unique(self.specification.places, return_index=True)[1]
            draws = results["estimates"][results["status"] == Status.CONVERGED][:, first]
            cov = np.atleast_2d(np.cov(draws.T)) if len(draws) > 1 else np.full((len(first),) * 2, np.nan)
            return np.pad(cov, (0, size - len(first)))
        return np.asarray(self[errors.vcov])

    @cached_property
    def units(self) -> np.ndarray:
        """The natural size of each element of θ at the estimate."""
        return np.asarray(self.outcome.start.scale + np.abs(self.theta))

    @cached_property
    def singular(self) -> np.ndarray:
        """Marks the elements of θ whose standard errors mean nothing, because the information is singular there."""
        if not self.has_errors_by_formula:
            return np.zeros(len(self.theta), bool)
        cases = float(self.observed.multiplier)
        return singular_parameters(self.vcov.diagonal(), self.units, cases, lambda: self[errors.information_diagonal])

    @property
    def parameter_count(self) -> int:
        """The free parameters, less the independent equalities among them."""
        return len(self.table.free_rows) - int(self[errors.equality_rank])

    @cached_property
    def basis(self) -> Basis:
        """Without moments, the df are minus the number of parameters, and only differences have a meaning."""
        df = int(self.specification.moment_counts.sum()) - self.analysis.unobserved - self.parameter_count
        sizes, multiplier = self.observed.size, float(self.observed.multiplier)
        discrepancy = self.outcome.solution.discrepancy
        return Basis(discrepancy, df, multiplier, float(sizes.sum()), len(sizes), self.settings.has_chi_square)

    def recipe(self, name: object) -> Recipe:
        """Return the test of this name, or refuse one that the fit cannot have."""
        self.analysis.check_test(str(name))
        return recipe_of(self.analysis, name, self.basis.df)

    def verdict(self, recipe: Recipe = TESTS["standard"]) -> Verdict:
        """Return a test in floats. A model that is not identified has no known df, and so no p-value."""
        if not self.analysis.has_saturated:
            return Verdict(np.nan, float(self.basis.df), np.nan)
        verdict = recipe(self.basis, self.need(*recipe.needs))
        verdict = verdict if self.identified else verdict._replace(pvalue=np.nan)
        return Verdict(*(None if value is None else float(value) for value in verdict))

    # What the solution allows.

    def require_converged(self, subject: str) -> None:
        if not self.converged:
            raise JaxsemError(f"{subject} needs a fit that converged. {self.failure()}")

    def require_inference(self, subject: str) -> None:
        self.require_converged(subject)
        if self.settings.penalty is not None:
            raise JaxsemError(f"{subject} is not valid for a penalized fit. Refit the chosen model without a penalty.")

    def require_identified(self, subject: str, *, at_minimum: bool = True) -> None:
        """`at_minimum` says that the subject also needs estimates that minimise the whole model's discrepancy."""
        self.require_inference(subject)
        if at_minimum:
            self.settings.require(subject, Need.MINIMUM)
        if not self.identified:
            raise JaxsemError(f"{subject} needs a model that is identified. {self.unidentified()}")

    def require_saturated(self, subject: str) -> None:
        self.settings.require(subject, Need.MOMENTS)
        if not self.analysis.has_saturated:
            raise JaxsemError(f"{subject} is not available. {NO_SATURATED_MODEL}")

    def describe(self, row: Row) -> str:
        """Name a row for a message."""
        level = f" at level {self.table.level_of(row)}" * (self.table.levels > 1)
        level += f" in class {self.table.class_of(row)}" if self.table.classes > 1 and row.op != "new" else ""
        return row.text + level + in_group(self.labels[self.table.group_of(row)] if row.is_of_variables else None)

    def failure(self) -> str:
        """Say why the fit did not converge."""
        text = f"The fit did not converge: {self.status.explanation}."
        if self.status != Status.DIVERGED:
            return text
        start, rows = self.outcome.start, self.table.free_rows
        travel = (np.abs(self.theta - start.theta) / start.scale)[: len(rows)]
        far = [index for index in np.argsort(-travel) if travel[index] > min(DRIFT, travel.max() / 2)]
        return f"{text} They are {listing(self.describe(rows[index]) for index in far)}."

    def unidentified(self) -> str:
        """Say which parameters are not identified."""
        values, vectors = np.linalg.eigh(self[errors.tangent_information])
        involvement = (vectors[:, values <= max(IDENTIFIED, values[0])] ** 2).sum(1)
        names = [self.describe(row) for row in self.table.free_rows if involvement[row.index] > 1e-8]
        return f"The model is not identified: the data cannot tell apart the values of {listing(names, 24)}."
