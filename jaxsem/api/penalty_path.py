"""`penalty_path`: penalized fits over many strengths, and the choice of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsem.api.analysis import Analysis
from jaxsem.api.first_stage import fit_moments
from jaxsem.api.fit import Fit
from jaxsem.api.fitted import Fitted
from jaxsem.api.options import choice, count
from jaxsem.api.results import Displayed
from jaxsem.api.sem import analysis_of
from jaxsem.errors import JaxsemError, warn
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Static
from jaxsem.report import Document, Facts, Table, penalty_path_plot
from jaxsem.solve.path import held_out_deviance, ridge_information, solve_path
from jaxsem.solve.penalties import Penalty, checked_strength
from jaxsem.solve.problem import PenaltyTerms, Start
from jaxsem.solve.search import Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

_STRENGTHS = 40


@dataclass(frozen=True, repr=False, eq=False)
class PenaltyPath(Displayed):
    """The result of `penalty_path`. `fit` is the penalized fit at the chosen `strength`.

    `table` has a row for each strength: `chisq`, the effective `npar`, the number of `zeros`, `bic`, with
    cross-validation `cv` and `cv_se`, and `converged`. `estimates` has a column for each free or defined parameter.
    `selected` names the `penalized` parameters that are not zero in `fit`.
    """

    fit: Fit
    strength: float
    criterion: str
    table: pd.DataFrame
    estimates: pd.DataFrame
    penalized: list[str]
    selected: list[str]

    def plot(self) -> Any:
        """The penalized parameters against the strength."""
        return penalty_path_plot(self.estimates[self.penalized], self.strength)

    def _document(self) -> Document:
        facts = [("Chosen by", self.criterion), ("Strength", self.strength), ("Not zero", ", ".join(self.selected))]
        return Document("Penalty path", [Facts(None, facts), Table(self.table, index=True)])


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _strengths(given: Any, analysis: Analysis, terms: PenaltyTerms, start: Start) -> np.ndarray:
    """Downwards. By default they end three decades below the one at which a lasso has made all its zeros."""
    if given is not None:
        values = [checked_strength(value) for value in np.ravel(given).tolist()]
        if not values:
            raise JaxsemError("strengths is empty.")
        return np.unique(values)[::-1].copy()
    model = analysis.specification.roomy
    source = model.outline.source[terms.terms[terms.terms < len(model.outline.source)]]
    unit = np.median(start.scale[source] if len(source) else start.scale[model.outline.free])
    if not terms.lasso:
        return np.geomspace(1e2, 1e-3, _STRENGTHS) / unit**2
    # The multipliers of the zeros say how strong the lasso must be. A whole path of one strength compiles nothing new.
    overwhelming = _solve(analysis, [analysis.observed], start, terms, np.full(_STRENGTHS, 1e2 / unit))[0]
    largest = np.abs(overwhelming.multipliers[0, -1, -len(terms.terms) :]).max()
    found = overwhelming.status[0, -1] == Status.CONVERGED and largest > 0
    return np.geomspace(1.001, 1e-3, _STRENGTHS) * (largest if found else 1 / unit)


def _solve(
    analysis: Analysis, samples: list[Observed], start: Start, terms: PenaltyTerms, strengths: np.ndarray
) -> Any:
    criterion = analysis.settings.method.criterion
    stacked = _stacked([criterion.needed(sample) for sample in samples])
    return solve_path(criterion, analysis.specification.roomy, stacked, start, terms, strengths)


def _effective_parameters(
    analysis: Analysis, terms: PenaltyTerms, theta: np.ndarray, normals: np.ndarray, scale: np.ndarray
) -> float:
    """A lasso's zeros count as constraints (Zou et al., 2007); a ridge counts the trace of its shrinkage."""
    from scipy.linalg import null_space

    model = analysis.specification.roomy
    free = model.outline.free
    normals = (normals * scale)[:, free]
    lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    basis = null_space(normals / lengths, 1e-8) if len(normals) else np.eye(free.sum())
    if terms.lasso:
        return basis.shape[1]
    basis = basis * scale[free, None]
    plain, penalized = (
        basis.T @ matrix[np.ix_(free, free)] @ basis
        for matrix in ridge_information(analysis.settings.method.criterion, model, analysis.observed, terms, theta)
    )
    return float(np.trace(np.linalg.lstsq(penalized, plain)[0]))


def _cross_validate(
    analysis: Analysis, start: Start, terms: PenaltyTerms, strengths: np.ndarray, folds: int, seed: int
) -> np.ndarray:
    """The held-out deviance a case, `(folds, strengths)`. Each fold takes its share of each group."""
    observed, model = analysis.observed, analysis.specification.roomy
    if observed.cases is None:
        raise JaxsemError("Cross-validation needs raw data; use criterion='bic'.")
    if folds > observed.size.min():
        raise JaxsemError(f"{folds} folds are more than the {int(observed.size.min())} cases of the smallest group.")
    fold_of, generator = np.full(observed.cases.count.shape, -1), np.random.default_rng(seed)
    for own, size in zip(fold_of, observed.size.astype(int), strict=True):
        own[:size] = generator.permutation(size) % folds
    training, held_out = [], []
    for fold in range(folds):
        cases = replace(observed.cases, count=observed.cases.count * (fold_of != fold))
        found = fit_moments(Static((observed.estimator,)), cases)
        if found.status.any():
            raise JaxsemError("Without one fold, the moments cannot be estimated. Use more folds, or criterion='bic'.")
        training.append(replace(observed, estimated=found.moments, size=cases.size, cases=cases))
        held_out.append(replace(cases, count=1.0 * (fold_of == fold)).leading(observed.variables))
    solution = _solve(analysis, training, start, terms, strengths)[0]
    samples = _stacked([sample.moments(model.outline.present) for sample in training])
    deviance = held_out_deviance(model.for_solver(), samples, _stacked(held_out), solution.theta)
    sizes = np.array([[cases.size.sum()] for cases in held_out])
    return np.where(solution.status == Status.CONVERGED, deviance / sizes, np.nan)


def _table(
    analysis: Analysis, terms: PenaltyTerms, start: Start, grid: np.ndarray, path: Solution, normals: np.ndarray
) -> pd.DataFrame:
    converged, npar = path.status == Status.CONVERGED, np.full(len(grid), np.nan)
    for k in np.flatnonzero(converged):
        own = replace(terms, strength=np.array(grid[k]))
        npar[k] = _effective_parameters(analysis, own, path.theta[k], normals[k][path.active[k]], start.scale)
    chisq = np.where(converged, analysis.observed.multiplier * path.discrepancy, np.nan)
    bic = chisq + np.log(analysis.observed.size.sum()) * npar
    columns = {"chisq": chisq, "npar": npar, "zeros": _zeroed(analysis, path).sum(1), "bic": bic}
    return pd.DataFrame(columns, pd.Index(grid, name="strength"))


def _zeroed(analysis: Analysis, path: Solution) -> np.ndarray:
    """Which of a lasso's terms are zero: they follow the model's own constraints."""
    return path.active[:, len(analysis.specification.roomy.outline.inequality) :]


def _estimates(
    analysis: Analysis, penalty: Penalty, path: Solution, defined: np.ndarray, index: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """The estimates along the path, and the names of the penalized ones."""
    specification, table = analysis.specification, analysis.specification.table
    values = np.hstack([path.theta[:, specification.places], defined])
    estimates = pd.DataFrame(values, index, specification.names)
    names = [*map(table.name, table.rows), *(definition.name for definition in table.definitions)]
    penalized = [names[place] for place in penalty._places(specification)]
    if penalty._lasso:
        estimates[penalized] = estimates[penalized].mask(_zeroed(analysis, path), 0.0)
    estimates.loc[path.status != Status.CONVERGED] = np.nan
    return estimates, penalized


def penalty_path(
    model: Any,
    data: Any = None,
    *,
    penalty: Penalty,
    strengths: Sequence[float] | None = None,
    criterion: str = "bic",
    folds: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> PenaltyPath:
    """Fit a model at each of many `strengths` of a `Lasso` or `Ridge`, as one batch, and choose among them.

    `criterion` is `bic`, the statistic plus log N for each effective parameter; or `cv`, the normal deviance of
    held-out cases over `folds` (5) folds drawn with `seed` (0). The options are those of `sem`.
    """
    criterion = choice("criterion", criterion, ("bic", "cv"))
    if not isinstance(penalty, Penalty) or penalty.strength is not None:
        raise JaxsemError(
            "penalty_path takes js.Lasso(parameters) or js.Ridge(parameters) with no strength; see strengths=."
        )
    if criterion != "cv" and (folds, seed) != (None, None):
        raise JaxsemError("folds and seed go with criterion='cv'.")
    folds, seed = count("folds", 5 if folds is None else folds, 2), count("seed", 0 if seed is None else seed, 0)
    analysis = analysis_of(model, data, options | {"penalty": replace(penalty, strength=0.0)})
    if criterion == "bic" and not analysis.settings.method.criterion.is_efficient:
        raise JaxsemError(
            "BIC needs a statistic on the chi-square scale, which this estimator lacks. Use criterion='cv'."
        )
    specification, observed = analysis.specification, analysis.observed
    terms, outline = replace(penalty, strength=0.0)._terms(specification), specification.roomy.outline
    start = padded(specification.starts(observed.moments(outline.present)).first, len(outline.free))
    grid = _strengths(strengths, analysis, terms, start)
    path, _, defined, normals = jax.tree.map(itemgetter(0), _solve(analysis, [observed], start, terms, grid))
    table, converged = _table(analysis, terms, start, grid, path, normals), path.status == Status.CONVERGED
    if criterion == "cv":
        deviance = _cross_validate(analysis, start, terms, grid, folds, seed)
        table["cv"] = np.where(converged, deviance.mean(0), np.nan)
        table["cv_se"] = deviance.std(0, ddof=1) / np.sqrt(folds)
    table["converged"] = converged
    if table[criterion].isna().all():
        raise JaxsemError("The penalized fit did not converge at any strength.")
    if failed := int(table[criterion].isna().sum()):
        warn(f"The fit did not converge at {failed} of {len(grid)} strengths, which are left out of the choice.")

    best = int(np.nanargmin(table[criterion]))
    estimates, penalized = _estimates(analysis, penalty, path, defined, table.index)
    analysis = replace(analysis, options={**analysis.options, "penalty": replace(penalty, strength=float(grid[best]))})
    fitted = Fitted(analysis, analysis.solve(Outcome(jax.tree.map(itemgetter(best), path), start)))
    for problem in fitted.problems:
        warn(problem)
    selected = [name for name in penalized if estimates[name].iloc[best] != 0]
    return PenaltyPath(Fit(fitted), float(grid[best]), criterion, table, estimates, penalized, selected)
