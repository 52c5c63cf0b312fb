"""The state behind a `Fit`, and what is wrong with it, in words."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jaxsem.api.analysis import Analysis
from jaxsem.api.results import Test, named_test
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.inference.bordered import IDENTIFIED, singular_parameters
from jaxsem.inference.catalogue import canonical, recipe_for
from jaxsem.inference.solved import Solved
from jaxsem.inference.standardized import Structure, defined_with_slopes, fitted_structure
from jaxsem.model.formulas import constraint_text
from jaxsem.model.table import Row
from jaxsem.solve.search import cautions
from jaxsem.solve.solver import DRIFT
from jaxsem.solve.specification import PathSpecification
from jaxsem.status import Status


class Fitted:
    """An analysis and its solution. `replicates` holds the bootstraps that the options asked for, by kind."""

    def __init__(self, analysis: Analysis, solved: Solved) -> None:
        self.analysis, self.solved = analysis, solved
        self.settings, self.table, self.labels = analysis.settings, solved.table, analysis.labels
        self.status = Status(int(solved.outcome.solution.status))
        self.converged = solved.outcome.converged
        self.admissible = solved.outcome.admissible
        self.replicates: dict[str, Any] = {}

    def require_converged(self, subject: str) -> None:
        if not self.converged:
            raise JaxsemError(f"{subject} needs a fit that converged. {self.problems[0]}")

    def require_inference(self, subject: str) -> None:
        self.require_converged(subject)
        if self.analysis.penalty is not None:
            raise JaxsemError(f"{subject} is not valid for a penalized fit. Refit the chosen model without a penalty.")

    def require_identified(self, subject: str) -> None:
        self.require_inference(subject)
        if not self.solved["identified"]:
            raise JaxsemError(f"{subject} needs a model that is identified. {self._unidentified()}")

    def path_specification(self, subject: str) -> PathSpecification:
        if not isinstance(specification := self.analysis.specification, PathSpecification):
            raise JaxsemError(f"{subject} needs a model written as text, which has paths and variances.")
        return specification

    def test(self, name: str) -> Test:
        self.require_inference("A test")
        self.analysis.check_test(name)
        return named_test(canonical(name).replace("c2.", "c2_"), self.solved.verdict(recipe_for(name)))

    @property
    def has_standard_errors(self) -> bool:
        return self.converged and self.analysis.penalty is None and self.settings.se != "none"

    @cached_property
    def vcov(self) -> np.ndarray:
        """Of the padded θ; NaN where there is none."""
        size = len(self.solved.theta)
        if not self.has_standard_errors:
            return np.full((size, size), np.nan)
        if self.settings.se == "bootstrap" and self.solved["identified"]:
            return np.pad(found := self.replicates["cases"]._vcov(), (0, size - len(found)))
        return self.solved["vcov"]

    @cached_property
    def units(self) -> np.ndarray:
        """The natural size of each element of θ at the estimate."""
        return self.solved.outcome.start.scale + np.abs(self.solved.theta)

    @cached_property
    def singular(self) -> np.ndarray:
        """Marks the elements of θ whose standard errors mean nothing, because the information is singular there."""
        solved = self.solved
        if not self.has_standard_errors or self.settings.se == "bootstrap":
            return np.zeros(len(solved.theta), bool)
        cases = float(solved.observed.multiplier)
        return singular_parameters(self.vcov.diagonal(), self.units, cases, lambda: solved["information_diagonal"])

    @cached_property
    def defined(self) -> tuple[np.ndarray, np.ndarray]:
        """The defined parameters, and their derivatives in θ."""
        solved = self.solved
        if not self.table.definitions:
            return np.zeros(0), np.zeros((len(solved.theta), 0))
        values, slopes = defined_with_slopes(solved.model, solved.sample, solved.theta)
        if self.analysis.penalty is not None and len(zeroed := solved.active[len(solved.model.outline.inequality) :]):
            places = self.analysis.penalty._terms(solved.specification).terms[zeroed] - len(solved.model.outline.source)
            values = np.where(np.isin(np.arange(len(values)), places), 0.0, values)
        return values, slopes

    @cached_property
    def structure(self) -> Structure:
        return fitted_structure(self.solved.model.for_solver(), self.solved.sample, self.solved.theta)

    def describe(self, row: Row) -> str:
        return row.text + in_group(self.labels[row.group] if row.op else None)

    @cached_property
    def problems(self) -> list[str]:
        """What a reader must know before the numbers."""
        return list(self._cautions()) if self.converged else [self._failure()]

    def _failure(self) -> str:
        text = f"The fit did not converge: {self.status.explanation}."
        start, rows = self.solved.outcome.start, self.table.free_rows
        travel = (np.abs(self.solved.theta - start.theta) / start.scale)[: len(rows)]
        if self.status == Status.DIVERGED:
            far = [index for index in np.argsort(-travel) if travel[index] > min(DRIFT, travel.max() / 2)]
            return f"{text} They are {listing(self.describe(rows[index]) for index in far)}."
        return text

    def _cautions(self) -> Iterator[str]:
        solved, by_formula = self.solved, self.has_standard_errors and self.settings.se != "bootstrap"
        if self.analysis.penalty is None and not solved["identified"]:
            yield f"{self._unidentified()} There are no standard errors or p-values."
        elif by_formula and not (solved["vcov"].diagonal() >= 0).all():
            yield "The information matrix is not positive definite: this may be a saddle point and not a minimum."
        if self.singular.any():
            names = listing(self.describe(row) for row in self.table.free_rows if self.singular[row.index])
            yield (
                f"The information matrix is singular at the estimate of {names}, as it is where a parameter enters as "
                "its square and is zero. No standard error is given there, and the chi-square reference may not hold."
            )
        if not self.admissible:
            negative = [
                self.describe(row)
                for row, value in zip(self.table.rows, solved.values, strict=True)
                if row.is_variance and value < 0
            ]
            cause = f"these variances are negative: {listing(negative)}" if negative else self._improper_covariances()
            yield f"The solution is not admissible: {cause}."
        yield from cautions(solved.outcome, float(solved.observed.multiplier), solved.specification.random_starts > 0)
        binding = solved.active[: len(inequality := solved.model.outline.inequality)] & inequality
        if binding.any() and self.analysis.penalty is None:
            texts = [constraint_text(c) for c, binds in zip(self.table.constraints, binding, strict=False) if binds]
            yield (
                f"An inequality is active{': ' + listing(texts) if texts else ''}. Standard errors treat it as an "
                "equality, the df are unchanged, and the chi-square reference no longer holds."
            )
        if solved.method.criterion.estimator == "wls" and (dependent := solved["dependent_moments"]).any():
            where = "".join(in_group(label) for label, count in zip(self.labels, dependent, strict=True) if count)
            yield (
                f"Γ is singular{where}, as it is with a two-valued variable, so WLS uses a generalized inverse. "
                "The test 'browne.residual.adf' has the df that go with it."
            )

    def _improper_covariances(self) -> str:
        variances = {
            (row.group, row.lhs): value
            for row, value in zip(self.table.rows, self.solved.values, strict=True)
            if row.is_variance
        }
        beyond = [
            self.describe(row)
            for row, value in zip(self.table.rows, self.solved.values, strict=True)
            if row.op == "~~" and value**2 > variances[row.group, row.lhs] * variances[row.group, row.rhs] * (1 + 1e-9)
        ]
        if beyond:
            return f"these covariances amount to a correlation beyond 1: {listing(beyond)}"
        return "the covariance matrix of the factors or of the residuals is not positive definite"

    def _unidentified(self) -> str:
        values, vectors = np.linalg.eigh(self.solved["tangent_information"])
        involvement = (vectors[:, values <= max(IDENTIFIED, values[0])] ** 2).sum(1)
        names = [self.describe(row) for row in self.table.free_rows if involvement[row.index] > 1e-8]
        return f"The model is not identified: the data cannot tell apart the values of {listing(names, 24)}."
