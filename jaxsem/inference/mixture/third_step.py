"""Predictors and outcomes of a mixture's classes, which leave the classes as they are (Vermunt, 2010).

Each case is assigned to the classes in proportion to its probabilities. The errors of that assignment are undone by
weights for an outcome (Bolck, Croon and Hagenaars, 2004), and are part of the likelihood for predictors. The standard
errors come from each case's influence on all three steps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, Scalar, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError, listing
from jaxsem.estimators.units import UnitML
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture.classes import class_model, class_numbers, of_own_cases, posterior_of_cases
from jaxsem.inference.parameters.estimates import wald_columns
from jaxsem.inference.significance.references import chi_square
from jaxsem.inference.statistics.core import Method
from jaxsem.inference.statistics.of_units import UnitInference
from jaxsem.linalg.inverse import general_inverse
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.model.classes import CLASS, ClassModel
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Static, take
from jaxsem.sample.grouped_frame import GroupedFrame

Probabilities = Float[Array, "n classes"]
Coefficients = Float[Array, " b"]
#: Each case's term of the criterion, from the coefficients, the probabilities, their errors, and the columns.
Criterion = Callable[[Coefficients, Probabilities, Array, Array], Float[Array, " n"]]
# A slope or a curvature below this is none, since the columns are standardized.
_FLAT = 1e-7


class _Columns(NamedTuple):
    """Standardized values, which are zero in a case that is not `known`."""

    values: Float[Array, "n k"]
    known: Float[Array, " n"]


def _squares(means: Coefficients, probabilities: Probabilities, errors: Array, values: Array) -> Array:
    return ((probabilities @ general_inverse(errors)) * (values - means) ** 2).sum(1) / 2


def _deviances(logits: Coefficients, probabilities: Probabilities, errors: Array, values: Array) -> Array:
    coefficients = jnp.pad(logits.reshape(len(errors) - 1, -1), ((1, 0), (0, 0)))
    priors = jax.nn.softmax(coefficients[:, 0] + values @ coefficients[:, 1:].T)
    return -(probabilities * jnp.log(priors @ errors + 1e-300)).sum(1)


def _total(
    criterion: Criterion, at: Coefficients, probabilities: Probabilities, shares: Array, columns: _Columns
) -> Scalar:
    # The probability that a case of the row's class is assigned to the column's.
    errors = (probabilities.T * shares) @ probabilities / (shares @ probabilities)[:, None]
    return (shares * columns.known) @ criterion(at, probabilities, errors, columns.values)


@Kernel
def _with_derivatives(
    criterion: Static, at: Coefficients, probabilities: Probabilities, shares: Float[Array, " n"], columns: _Columns
) -> tuple[Scalar, Array, Array]:
    def total(point: Coefficients) -> Scalar:
        return _total(criterion.items[0], point, probabilities, shares, columns)

    return total(at), jax.grad(total)(at), jacobian_rows(jax.grad(total), at)


@Kernel
def _gradient_covariance(
    criterion: Static,
    at: Coefficients,
    columns: _Columns,
    method: Method,
    model: ClassModel,
    observed: Observed,
    theta: Theta,
    active: Bool[Array, " r"],
) -> Float[Array, "b b"]:
    """Return the covariance matrix of the criterion's gradient, on which a case acts by its weight and through θ̂."""
    cases = observed.rows

    def total(point: Coefficients, at_theta: Theta, shares: Array) -> Scalar:
        return _total(criterion.items[0], point, posterior_of_cases(model, at_theta, cases), shares, columns)

    units = take(cases.stacks[0], 0)
    in_theta, in_shares = jacobian_rows(lambda point: jax.grad(total, (1, 2))(point, theta, units.share), at)
    bread = UnitInference.at(method, model, observed, theta, active).inverse_information
    terms = in_shares.T + UnitML().scores(model, theta, np.array(0), units) @ (bread @ in_theta.T)
    return cases.covariance(lambda _: terms).dense()[0] / observed.size.sum()


def _estimated(fitted: Fitted, criterion: Criterion, size: int, columns: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients that minimise a criterion, and their covariance matrix."""
    from scipy.optimize import minimize

    model = class_model(fitted, "The third step")
    others = *of_own_cases(fitted, "The third step", len(columns.known)), columns

    def parts(at: np.ndarray) -> Any:
        return _with_derivatives(Static((criterion,)), at, *others)

    options = {"method": "trust-ncg", "options": {"gtol": 1e-9}}
    at = minimize(lambda at: parts(at)[:2], np.zeros(size), jac=True, hess=lambda at: parts(at)[2], **options).x
    # SciPy reports a failure where rounding stops it at the minimum, and a success where a logit runs to infinity.
    _, gradient, hessian = parts(at)
    if not (np.abs(gradient).max() < _FLAT and np.linalg.eigvalsh(hessian)[0] > _FLAT):
        raise JaxsemError("The third step has no solution: some values of these columns never occur in one class.")
    solution, bread = (fitted.theta, fitted.active), np.linalg.inv(hessian)
    meat = _gradient_covariance(
        Static((criterion,)), at, columns, fitted.settings.method, model, fitted.observed, *solution
    )
    return at, bread @ meat @ bread


def _check(fitted: Fitted, names: Sequence[str]) -> None:
    class_model(fitted, "The third step")
    fitted.require_identified("The third step")
    if fitted.table.classes == 1 or not names:
        raise JaxsemError("The third step needs two or more classes, and the name of a column.")
    if fitted.table.class_predictors:
        raise JaxsemError("The third step starts from a fit without class_predictors.")
    if inside := [name for name in names if name in fitted.table.columns]:
        raise JaxsemError(
            f"{listing(inside)} is in the model. The third step is for columns that did not define the classes."
        )


def _columns(fitted: Fitted, names: Sequence[str]) -> tuple[_Columns, np.ndarray, np.ndarray]:
    """Return some columns of the fit's cases, with their means and standard deviations."""
    selection = fitted.analysis.rows("The third step").selection
    (rows,) = GroupedFrame(selection.frame.iloc[selection.positions], None, [None]).select([names]).groups
    centres, deviations, length = rows.values.mean(0), rows.values.std(0), fitted.observed.rows.longest
    columns = _Columns(np.zeros((length, len(names))), np.zeros(length))
    columns.values[rows.positions], columns.known[rows.positions] = (rows.values - centres) / deviations, 1.0
    return columns, centres, deviations


def outcomes(fitted: Fitted, names: Sequence[str], level: float) -> pd.DataFrame:
    _check(fitted, names)
    frames, count = [], fitted.table.classes
    for name in names:
        columns, centre, deviation = _columns(fitted, [name])
        means, cov = _estimated(fitted, _squares, count, columns)
        contrasts = np.eye(count)[1:] - np.eye(count)[0]
        gaps = contrasts @ means
        test = chi_square(gaps @ np.linalg.solve(contrasts @ cov @ contrasts.T, gaps), count - 1)
        found = wald_columns(centre + deviation * means, deviation * np.sqrt(cov.diagonal()), level)
        kept = {column: found[column] for column in ("est", "se", "ci_lower", "ci_upper")}
        of_test = {"wald": float(test.statistic), "df": count - 1, "pvalue": float(test.pvalue)}
        frames.append(pd.DataFrame({"variable": name, CLASS: class_numbers(fitted), **kept, **of_test}))
    return pd.concat(frames, ignore_index=True)


def regression(fitted: Fitted, names: Sequence[str], level: float) -> pd.DataFrame:
    _check(fitted, names)
    (columns, centres, deviations), others = _columns(fitted, names), fitted.table.classes - 1
    logits, cov = _estimated(fitted, _deviances, others * (1 + len(names)), columns)
    in_units = np.diag([1.0, *(1 / deviations)])
    in_units[0, 1:] = -centres / deviations
    in_units = np.kron(np.eye(others), in_units)
    found = wald_columns(in_units @ logits, np.sqrt((in_units @ cov @ in_units.T).diagonal()), level)
    rows = [
        (CLASS, "~" if name else "~1", name, number) for number in class_numbers(fitted)[1:] for name in ("", *names)
    ]
    frame = pd.DataFrame(rows, columns=["lhs", "op", "rhs", CLASS]).assign(**found)
    return frame.assign(odds_ratio=np.exp(frame["est"].where(frame["op"] == "~")))
