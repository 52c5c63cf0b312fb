"""Score tests: modification indices for freeing a fixed parameter, and tests for releasing a constraint."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Rows, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.loss import pooled
from jaxsem.families.needs import Need
from jaxsem.inference.calibration import has_units, inflation_of
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.candidates import added_parameter_tests, with_rows_freed
from jaxsem.inference.parameters.estimates import values_and_variances
from jaxsem.inference.parameters.multipliers import IDENTIFIED, Multipliers, unit_scores
from jaxsem.inference.significance.references import Verdict, chi_square
from jaxsem.inference.statistics.core import Errors, Method
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.standard_errors import score_parts
from jaxsem.inference.statistics.standardized import standardizing_factors, standardizing_index
from jaxsem.linalg.inverse import unit_scale
from jaxsem.linalg.rank import generalized_inverse
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.correlation import CorrelationModel
from jaxsem.model.formulas import constraint_text
from jaxsem.model.table import ParameterTable, Row
from jaxsem.model.variants import untied_table
from jaxsem.moments.observed import Observed

_CANDIDATES_AT_ONCE = 128


class Modifications(NamedTuple):
    """For each candidate: its normal-theory index, its index under the fit's own Γ, and its expected change."""

    plain: Float[Array, " k"]
    robust: Float[Array, " k"]
    change: Float[Array, " k"]


def modification_indices(fitted: Fitted) -> tuple[list[Row], dict[str, np.ndarray]]:
    """Return the parameters that could be freed, and the columns `mi`, `epc`, `sepc_all` and perhaps `mi_robust`."""
    layout, method = fitted.analysis.path_specification("A modification index").layout, fitted.settings.method
    table = fitted.family.extended(fitted.table)
    numbers = [number for number, row in enumerate(table.rows) if row.index < 0 and not (row.given or row.derived)]
    if fitted.settings.has(Need.MOMENTS):
        tests = _of_moments(fitted, fitted.family.layout(table, padded=True, at_least=layout).model, numbers)
    else:
        numbers = [number for number in numbers if table.rows[number].value == 0 and not table.rows[number].is_variance]
        tests = Modifications(**added_parameter_tests(fitted, with_rows_freed(table, numbers)))
    usable = np.flatnonzero(np.isfinite(tests.plain[: len(numbers)]))
    rows = [table.rows[numbers[k]] for k in usable]
    plain, robust, change = (np.asarray(part)[usable] for part in tests)
    index = standardizing_index(layout, rows=rows)
    factors = standardizing_factors(values_and_variances(fitted)[1], index)[: len(rows)]
    columns = {"mi": plain, "epc": change, "sepc_all": change * (np.nan if table.slopes else factors)}
    return rows, columns | {"mi_robust": robust} if method.is_robust else columns


def _of_moments(fitted: Fitted, model: ModelArrays, numbers: list[int]) -> Modifications:
    chunks = -(-len(model.outline.source) // _CANDIDATES_AT_ONCE)
    candidates = np.resize(np.array(numbers or [0], np.int32), (chunks, _CANDIDATES_AT_ONCE))
    solution = fitted.for_errors, fitted.theta, fitted.active
    return _modifications(fitted.settings.method, model.without_definitions(), *solution, candidates)


def score_tests(fitted: Fitted) -> tuple[list[str], dict[str, Verdict]]:
    """Return the names of the constraints and then `total`, with their tests by the suffix of their columns."""
    (table, model, theta, ties), method = _untied(fitted), fitted.settings.method
    binding = fitted.active | ~model.outline.inequality
    conditions = len(binding) - len(table.constraints) if table.from_text else 0
    if not ties and not binding[: len(binding) - conditions].any():
        raise JaxsemError("The model has no equality or active constraint to release.")
    parts = _score_parts if fitted.settings.has(Need.MOMENTS) else score_parts
    *padded, slopes = fitted.of_model(parts, model, theta, fitted.for_errors)
    size = len(table.free_rows)
    score, information, *covariances = (part[(slice(size),) * part.ndim] for part in padded)
    identity = np.eye(size)
    normals = np.vstack([*(identity[a.index] - identity[b.index] for a, b in ties), slopes[binding, :size]])
    numbered = [f"constraint {k + 1}" for k in range(len(binding) - conditions)]
    written = list(map(constraint_text, table.constraints)) or numbered
    names = [f"{table.name(a)} == {table.name(b)}" for a, b in ties]
    names += [text for text, binds in zip(written, binding, strict=False) if binds]
    multipliers, cases = Multipliers.of(information, normals, len(names)), fitted.observed.informative_sizes.sum()
    verdicts = {"": chi_square(cases * multipliers.statistics(score, covariances[0]), multipliers.df)}
    if method.is_robust:
        statistics = cases * multipliers.statistics(score, covariances[1])
        # A robust covariance has no higher rank than the clusters allow.
        if multipliers.df[-1] > (fitted.analysis.design_df or np.inf):
            statistics[-1] = np.nan
        verdicts["_robust"] = chi_square(statistics, multipliers.df)
    if fitted.settings.calibrates and has_units(fitted.analysis, size):
        scores, information = fitted.of_model(unit_scores, model, theta, fitted.with_cases)
        multipliers = Multipliers.of(information[:size, :size], normals, len(names))
        verdicts["_calibrated"] = multipliers.calibrated(scores, inflation_of(fitted.analysis))
    return [*names, "total"], verdicts


def _untied(fitted: Fitted) -> tuple[ParameterTable, ModelArrays, np.ndarray, list[tuple[Row, Row]]]:
    """Return the fit with a parameter for each free row, and the pairs of rows that it holds equal."""
    if not fitted.table.from_text:
        return fitted.table, fitted.model, fitted.theta, []
    table, ties = untied_table(fitted.table)
    model = fitted.family.layout(table, padded=True).model
    theta, places = np.zeros(len(model.outline.free)), np.array([row.index for row in table.rows])
    theta[places[places >= 0]] = fitted.values[places >= 0]
    return table, model, theta, ties


def _score(inference: MomentInference, directions: Rows) -> Float[Array, " k"]:
    """Return one case's score along changes in the implied moments: minus half the discrepancy's derivative."""
    observed, slopes = inference.observed, inference.loss.gradient(inference.implied)
    score = pooled(directions, -slopes[:, None] / 2, observed.weights)[:, 0]
    if isinstance(inference.estimator, Likelihood):
        return score
    # lavaan divides the score of least squares by N, although its groups count n − 1.
    return score * observed.multiplier / observed.informative_sizes.sum()


def _score_covariances(inference: MomentInference) -> Callable[[Rows, Rows], tuple[Rows, Rows]]:
    """Return a function that multiplies directions by the scores' covariance: the normal-theory one, and the fit's own.

    It takes the directions, and their products with W.
    """
    weight, method = inference.expected.weight, inference.method
    # Where there is no normal theory, the plain index takes W as efficient, as lavaan's does.
    as_efficient = inference.estimator.is_efficient or inference.observed.conventions.trusts_weight
    as_efficient |= not isinstance(inference.implied, MeanCov)
    normal = None if as_efficient else inference.normal_gamma(inference.implied)
    scores = inference.score_covariance(inference.implied) if method.se is Errors.HUBER_WHITE else None
    gamma = inference.gamma if method.se is Errors.SANDWICH else None

    def multiply(directions: Rows, weighted: Rows) -> tuple[Rows, Rows]:
        plain = weighted if normal is None else weight.apply(normal.apply(weighted))
        if scores is not None:
            return plain, scores.apply(directions)
        return plain, plain if gamma is None else weight.apply(gamma.apply(weighted))

    return multiply


def _moments_at(inference: MomentInference) -> Callable[[Array], Array]:
    """Return the implied moments as a function of the constants, near the model's own.

    A constant changes the variances of a correlation structure, so θ moves with it to keep the constraints.
    """
    model, theta = inference.model, inference.theta
    if not isinstance(model, CorrelationModel):
        return lambda constants: model.with_constants(constants).implied(theta).vector()
    scale = unit_scale(inference.expected.information)
    normals = inference.binding_normals * scale
    restoring = -scale[:, None] * normals.T @ generalized_inverse(normals @ normals.T)[0]

    def moments(constants: Array) -> Array:
        changed = model.with_constants(constants)
        return changed.implied(theta + restoring @ changed.constraints(theta)).vector()

    return moments


@Kernel
def _modifications(
    method: Method,
    model: ModelArrays,
    observed: Observed,
    theta: Theta,
    active: Bool[Array, " r"],
    candidates: Int[Array, "chunks k"],
) -> Modifications:
    """`candidates` are places among the model's constants."""
    inference = MomentInference.at(method, model, observed, theta, active)
    fit, model, shares = inference.expected, inference.model, observed.shares[:, None]
    constants = model.outline.constants
    _, change_in = jax.linearize(_moments_at(inference), constants)
    bread, covariances = fit.bread, _score_covariances(inference)

    def of_chunk(places: Array) -> Modifications:
        raw = jax.vmap(change_in, out_axes=1)(jax.nn.one_hot(places, len(constants))) * inference.modelled[:, None]
        directions = raw - pooled(raw, fit.weighted, observed.shares) @ bread @ fit.jacobian
        weighted = fit.weight.apply(directions)

        def form(left: Rows, right: Rows) -> Float[Array, " k"]:
            return (shares * (left * right).sum(-1)).sum(0)

        left = form(weighted, directions)
        score = jnp.where(left > IDENTIFIED * form(fit.weight.apply(raw), raw), _score(inference, raw), jnp.nan)
        plain, robust = (form(rows, directions) for rows in covariances(directions, weighted))
        squared = observed.informative_sizes.sum() * score**2
        return Modifications(squared / plain, squared / robust, score / left)

    return jax.tree.map(jnp.ravel, lax.map(of_chunk, candidates))


def _score_parts(inference: MomentInference) -> tuple[Array, ...]:
    """The score in θ, the information, the score's covariance under normal theory and as the fit assumes, and ḣ."""
    fit = inference.expected
    covariances = _score_covariances(inference)(fit.jacobian, fit.weighted)
    plain, robust = (pooled(rows, fit.jacobian, fit.shares) for rows in covariances)
    return _score(inference, fit.jacobian), fit.information, plain, robust, inference.normals
