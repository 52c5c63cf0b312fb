"""Functions of arrays that compose with `jit`, `vmap` and `grad`.

They need float64: call `jax.config.update("jax_enable_x64", True)`, or work inside `with jax.enable_x64(True):`.
Estimates have implicit derivatives, forward and reverse, also under constraints. What does not converge is NaN.
A model with groups has them along the first axis of `mean`, `cov`, `gamma` and `n`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxsem.api.fit import Fit
from jaxsem.arrays import Array, Count, Flag, ParameterMatrix, Scalar, Theta
from jaxsem.compilation.settings import with_standard_promotion
from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.cases.likelihoods import counted, of_units
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.catalogue import TESTS
from jaxsem.inference.significance.references import Basis
from jaxsem.inference.statistics.core import Errors, Information, Method, Statistic
from jaxsem.inference.statistics.standard_errors import defined, discrepancy, vcov
from jaxsem.linalg.mapping import calls_lapack
from jaxsem.linalg.vech import MeanCov, moment_count
from jaxsem.moments.base import MomentEstimator, require_estimator
from jaxsem.moments.custom import EstimatingEquation, MEstimator
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample
from jaxsem.option_values import choice
from jaxsem.pipeline.fitting import warm_candidate
from jaxsem.pipeline.run import Candidate, Plan, run
from jaxsem.pytree import pytree, static, take
from jaxsem.sample.cases import Cases, GroupedCases
from jaxsem.sample.selection import is_used
from jaxsem.solve.implicit import differentiable_moments
from jaxsem.solve.problem import pose
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

__all__ = [
    "Estimate",
    "Loglikelihood",
    "Solver",
    "covariance",
    "estimate",
    "gamma",
    "implied",
    "loglikelihood",
    "moments",
    "solver",
    "statistic",
]


def _float64(name: str, value: Any) -> Array:
    is_narrow = getattr(value, "dtype", None) in (np.float32, np.float16, jnp.bfloat16)
    if is_narrow or jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise JaxsemError(
            f"jaxsem.pure needs float64, but {name} is float32. Call jax.config.update('jax_enable_x64', True) before "
            "making any array, or work inside `with jax.enable_x64(True):`."
        )
    return jnp.asarray(value if isinstance(value, jax.Array) else np.asarray(value), float)


def _refuse_batched_lapack(function: Callable[[Any], Any], argument: Any, inputs: Any) -> None:
    """Refuse a `vmap` over `inputs` where a user's function factorizes a matrix: such batches can deadlock."""
    if not calls_lapack(function, argument):
        return
    watch = custom_vmap(lambda leaves: leaves)

    @watch.def_vmap
    def refuse(*_: Any) -> NoReturn:
        raise JaxsemError(
            "Your function calls jnp.linalg, and a batch of such calls can hang on a CPU. Use jax.lax.map in place of "
            "jax.vmap."
        )

    watch(lax.stop_gradient(inputs))


def _cases(rows: Any, method: Any, counts: Any) -> tuple[MomentEstimator, GroupedCases]:
    estimator, rows = require_estimator("method", Sample() if method is None else method), _float64("rows", rows)
    counts = jnp.ones(rows.shape[:1]) if counts is None else _float64("counts", counts)
    if rows.ndim != 2 or counts.shape != rows.shape[:1]:
        raise JaxsemError(f"rows must have shape (n, p) and counts (n,); got {rows.shape} and {counts.shape}.")
    observed, required = ~jnp.isnan(rows.T), np.full(rows.shape[1], not estimator.uses_incomplete_rows)
    patterns = observed if estimator.uses_incomplete_rows else jnp.ones((rows.shape[1], 1), bool)
    cases = Cases(jnp.where(observed, rows.T, 0.0), counts * is_used(observed, required), patterns)
    if isinstance(estimator, MEstimator | EstimatingEquation):
        estimator = estimator.traced(rows.shape[1])
        standard = MeanCov(np.zeros(rows.shape[1]), np.eye(rows.shape[1]))
        _refuse_batched_lapack(lambda at: estimator.equation(cases, at), standard, cases)
    return estimator, GroupedCases((take(cases, None),))


def _unless_failed(status: Array, values: Any) -> Any:
    """Put NaN in the values and in their derivatives, where the status is not convergence."""
    factor = jnp.where((status == Status.CONVERGED).all(), 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, values)


@with_standard_promotion
def moments(rows: Array, method: Any = None, counts: Array | None = None) -> MeanCov:
    """The `(mean, cov)` of one group's `rows` `(n, p)`, NaN where missing, with divisor n.

    `method` is a value of `moments=`. `counts` says how often each row occurs.
    """
    estimated, status = differentiable_moments(*_cases(rows, method, counts))
    return _unless_failed(status, MeanCov(estimated.mean[0], estimated.cov[0]))


@with_standard_promotion
def gamma(rows: Array, method: Any = None, counts: Array | None = None) -> Array:
    """Γ of `moments`, ordered as in `Moments`."""
    estimator, cases = _cases(rows, method, counts)
    estimated, status = differentiable_moments(estimator, cases)
    return _unless_failed(status, estimator.asymptotic_covariance(cases, estimated).dense()[0])


@pytree
class Solver:
    """A fit's model and options as arrays, from `solver`. It is a pytree, so it can be an argument under `jit`.

    `names` are those of the elements of θ, `defined` those of the defined parameters, and `variables` give the order
    of the moments.
    """

    names: tuple[str, ...] = static()
    defined: tuple[str, ...] = static()
    variables: tuple[str, ...] = static()
    df: int = static()
    _grouped: bool = static()
    _method: Method
    _member: Candidate
    _observed: Observed
    _optimizer: Any = static(default=None)


def solver(fit: Fit) -> Solver:
    """The model, options and sample sizes of a converged fit, whose estimates are the start values. Not traceable."""
    if not isinstance(fit, Fit):
        raise JaxsemError("solver takes a fit, as returned by sem.")
    fitted, subject, settings = fit._fitted, "A pure solver", fit._fitted.settings
    (fitted.require_converged if settings.penalty else fitted.require_identified)(subject)
    fitted.settings.require(subject, Need.MEAN_COV)
    if settings.estimator.is_full_information:
        raise JaxsemError("missing='ml' fits rows and not moments. Use missing='robust.two.stage' for a pure solver.")
    table = fitted.table
    return Solver(
        tuple(map(table.name, table.free_rows)),
        tuple(definition.name for definition in table.definitions),
        table.observed,
        fitted.basis.df,
        fitted.labels != [None],
        settings.method,
        # Without a metric it is solved as a single fit is, and so from any moments.
        warm_candidate(fitted)._replace(metric=None),
        fitted.observed.moments_only(),
        settings.optimizer,
    )


@dataclass(frozen=True, eq=False)
class Loglikelihood:
    """The function that `loglikelihood` returns. `names` are those of θ's elements, and `theta` is the estimate."""

    names: tuple[str, ...]
    theta: np.ndarray
    _fitted: Fitted = field(repr=False)

    @with_standard_promotion
    def __call__(self, theta: Array) -> Float[Array, " units"]:
        fitted, theta = self._fitted, _float64("theta", theta)
        if theta.shape != self.theta.shape:
            raise JaxsemError(f"theta must have shape {self.theta.shape}; got {theta.shape}.")
        model, observed = jax.tree.map(jnp.asarray, (fitted.specification.compact, fitted.observed))
        by_stack = of_units("loglik", fitted.settings.estimator, model, observed, theta)  # type: ignore[arg-type]
        logliks = counted(fitted.observed, by_stack)
        is_by_case = fitted.settings.has(Need.CASES)
        return logliks[np.argsort(fitted.analysis.rows("This").selection.positions)] if is_by_case else logliks


def loglikelihood(fit: Fit) -> Loglikelihood:
    """The function from θ to each unit's log likelihood, for a fit by maximum likelihood to the rows.

    The units are the cases that are used, in the order of the data, or a two-level model's clusters. The function
    ignores any sampling weights and constraints, and is NaN where a covariance matrix is not positive definite.
    """
    if not isinstance(fit, Fit):
        raise JaxsemError("loglikelihood takes a fit, as returned by sem.")
    fitted = fit._fitted
    fitted.settings.require("A log likelihood", Need.SCORES)
    names = tuple(map(fitted.table.name, fitted.table.free_rows))
    return Loglikelihood(names, fitted.theta[: len(names)].copy(), fitted)


class Estimate(NamedTuple):
    """θ̂, the defined parameters, the discrepancy F, the standard statistic, and the number of a `Status`."""

    theta: Theta
    defined: Float[Array, " defined"]
    discrepancy: Scalar
    statistic: Scalar
    status: Count

    @property
    def converged(self) -> Flag:
        return self.status == Status.CONVERGED


def _require_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise JaxsemError(f"The first argument comes from js.pure.solver(fit); got {type(solver).__name__}.")


def _observed(solver: Solver, mean: Any, cov: Any, gamma: Any, n: Any) -> Observed:
    _require_solver(solver)
    groups, size = solver._observed.estimated.mean.shape

    def grouped(name: str, value: Any, *shape: int) -> Array:
        value, wanted = _float64(name, value), (groups, *shape)[not solver._grouped :]
        if value.shape != wanted:
            raise JaxsemError(f"{name} must have shape {wanted}; got {value.shape}.")
        return value.reshape(groups, *shape)

    if gamma is None and solver._method.estimator.weighs_by_gamma:
        raise JaxsemError("The weights of WLS and DWLS come from gamma, which is not given.")
    cov = grouped("cov", cov, size, size)
    return replace(
        solver._observed,
        estimated=MeanCov(grouped("mean", mean, size), (cov + cov.swapaxes(1, 2)) / 2),
        size=jnp.asarray(solver._observed.size) if n is None else grouped("n", n),
        given_gamma=None if gamma is None else grouped("gamma", gamma, *[moment_count(size)] * 2),
    )


def _run(
    solver: Solver, observed: Observed, method: Method, *wanted: Statistic
) -> tuple[Solution, dict[Statistic, Any]]:
    candidate = jax.tree.map(jnp.asarray, solver._member)
    held, sample = lax.stop_gradient((candidate, observed))
    problem = pose(method.estimator, held.model, sample, held.penalty)
    _refuse_batched_lapack(lambda at: (problem.objective(at), problem.constraints(at)), held.start.theta, sample)
    (solution,), values = run(Plan(method, (candidate,), wanted, solver._optimizer, differentiable=True), observed)
    return solution, dict(zip(wanted, values, strict=True))


@with_standard_promotion
def estimate(solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None) -> Estimate:
    """Fit the model to moments with divisor n. WLS and DWLS need `gamma`; `n` is by default the fit's."""
    observed = _observed(solver, mean, cov, gamma, n)
    solution, results = _run(solver, observed, solver._method, defined, discrepancy)
    theta, values, value = _unless_failed(solution.status, (solution.theta, results[defined], results[discrepancy]))
    return Estimate(theta[: len(solver.names)], values, value, observed.multiplier * value, solution.status)


@with_standard_promotion
def implied(solver: Solver, theta: Array) -> MeanCov:
    """The `(mean, cov)` that θ implies. Moments that the model does not explain are the fit's sample's."""
    _require_solver(solver)
    member, theta = jax.tree.map(jnp.asarray, solver._member), _float64("theta", theta)
    if theta.shape != (len(solver.names),):
        raise JaxsemError(f"theta must have shape {(len(solver.names),)}; got {theta.shape}.")
    model = member.model.given(solver._observed.moments(member.model.outline.present))
    theta = jnp.pad(theta, (0, len(member.start.theta) - len(theta)))
    _refuse_batched_lapack(model.implied, theta, theta)
    by_group = model.implied(theta)
    return by_group if solver._grouped else take(by_group, 0)


def _inference_method(solver: Solver, gamma: Any) -> Method:
    if solver._member.penalty is not None:
        raise JaxsemError("A penalized fit has no standard errors or tests.")
    if gamma is not None and solver._member.model.outline.exogenous is not None:
        raise JaxsemError("A gamma treats the covariates as random, so the fit needs fixed_x=False.")
    information = solver._method.information
    information = Information.EXPECTED if information is Information.FIRST_ORDER else information
    return replace(solver._method, se=Errors.STANDARD if gamma is None else Errors.SANDWICH, information=information)


@with_standard_promotion
def covariance(
    solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None
) -> ParameterMatrix:
    """The covariance matrix of θ̂: the sandwich with `gamma`, and without it that of normal theory."""
    solution, results = _run(solver, _observed(solver, mean, cov, gamma, n), _inference_method(solver, gamma), vcov)
    return _unless_failed(solution.status, results[vcov][: len(solver.names), : len(solver.names)])


@with_standard_promotion
def statistic(
    solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None, name: str = "standard"
) -> Array:
    """A statistic on `solver.df` df: `standard`, `c2_nt`; or with `gamma`, `satorra.bentler`, `c2_nnt` or `c3`."""
    name = choice("name", name, ("standard", "satorra.bentler", "c2.nt", "c2.nnt", "c3"), {"c1": "standard"})
    if gamma is None and Need.GAMMA in TESTS[name].requires:
        raise JaxsemError(f"The statistic '{name}' needs gamma.")
    observed, recipe = _observed(solver, mean, cov, gamma, n), TESTS[name]
    solution, results = _run(solver, observed, _inference_method(solver, gamma), discrepancy, *recipe.needs)
    basis = Basis(results[discrepancy], solver.df, observed.multiplier, observed.size.sum(), len(observed.size))
    return _unless_failed(solution.status, recipe(basis, results).statistic)
