"""The functions of `jaxsem.pure`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxsem.api.fit import Fit
from jaxsem.api.options import choice
from jaxsem.api.settings import moment_estimator
from jaxsem.api.user_functions import traced_estimator
from jaxsem.batch.job import member_from
from jaxsem.batch.replication import Member
from jaxsem.errors import JaxsemError
from jaxsem.inference.ingredients import Inference, Method
from jaxsem.linalg.mapping import calls_lapack
from jaxsem.linalg.vech import MeanCov, moment_count
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.estimators import MEstimator
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample
from jaxsem.pytree import Array, pytree, static
from jaxsem.sample.cases import Cases, traced_cases
from jaxsem.solve.implicit import differentiable_moments, differentiable_theta
from jaxsem.solve.search import pose, solve_cold
from jaxsem.status import Status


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


def _cases(rows: Any, method: Any, counts: Any) -> tuple[MomentEstimator, Cases]:
    estimator, rows = moment_estimator(Sample() if method is None else method, name="method"), _float64("rows", rows)
    counts = jnp.ones(rows.shape[:1]) if counts is None else _float64("counts", counts)
    if rows.ndim != 2 or counts.shape != rows.shape[:1]:
        raise JaxsemError(f"rows must have shape (n, p) and counts (n,); got {rows.shape} and {counts.shape}.")
    observed = ~jnp.isnan(rows)
    if estimator.uses_incomplete_rows:
        cases = traced_cases(rows, counts, observed)
    else:
        cases = traced_cases(jnp.where(observed, rows, 0.0), counts * observed.all(1))
    if isinstance(estimator, MEstimator | EstimatingEquation):
        estimator = traced_estimator(estimator, rows.shape[1])
        standard = MeanCov(np.zeros(rows.shape[1]), np.eye(rows.shape[1]))
        _refuse_batched_lapack(lambda at: estimator.equation(cases, at), standard, cases)
    return estimator, jax.tree.map(lambda leaf: leaf[None], cases)


def _unless_failed(status: Array, values: Any) -> Any:
    """NaN in the values and in their derivatives, where the status is not convergence."""
    factor = jnp.where((status == Status.CONVERGED).all(), 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, values)


def moments(rows: Array, method: Any = None, counts: Array | None = None) -> MeanCov:
    """The `(mean, cov)` of one group's `rows` `(n, p)`, NaN where missing, with divisor n.

    `method` is a value of `moments=`. `counts` says how often each row occurs.
    """
    found, status = differentiable_moments(*_cases(rows, method, counts))
    return _unless_failed(status, MeanCov(found.mean[0], found.cov[0]))


def gamma(rows: Array, method: Any = None, counts: Array | None = None) -> Array:
    """Γ of `moments`, ordered as in `Moments`."""
    estimator, cases = _cases(rows, method, counts)
    found, status = differentiable_moments(estimator, cases)
    return _unless_failed(status, estimator.asymptotic_covariance(cases, found, cases.values.shape[1]).dense()[0])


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
    _member: Member
    _observed: Observed


def solver(fit: Fit) -> Solver:
    """The model, options and sample sizes of a converged fit, whose estimates are the start values. Not traceable."""
    if not isinstance(fit, Fit):
        raise JaxsemError("solver takes a fit, as returned by sem.")
    fitted, subject = fit._fitted, "A pure solver"
    (fitted.require_converged if fitted.analysis.penalty else fitted.require_identified)(subject)
    if fitted.settings.is_fiml:
        raise JaxsemError("missing='ml' fits rows and not moments. Use missing='robust.two.stage' for a pure solver.")
    solved, table = fitted.solved, fitted.table
    names, defined = tuple(map(table.name, table.free_rows)), tuple(definition.name for definition in table.definitions)
    member = member_from(solved, fitted.analysis.penalty)
    return Solver(
        names,
        defined,
        table.observed,
        solved.basis.df,
        fitted.labels != [None],
        solved.method,
        member,
        solved.observed.moments_only(),
    )


class Estimate(NamedTuple):
    """θ̂, the defined parameters, the discrepancy F, the standard statistic, and the number of a `Status`."""

    theta: Array
    defined: Array
    discrepancy: Array
    statistic: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def _require_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise JaxsemError(f"The first argument comes from js.pure.solver(fit); got {type(solver).__name__}.")


def _solve(solver: Solver, mean: Any, cov: Any, gamma: Any, n: Any, method: Method) -> tuple[Inference, Array]:
    groups, size = solver._observed.estimated.mean.shape

    def grouped(name: str, value: Any, *shape: int) -> Array:
        value, wanted = _float64(name, value), (groups, *shape)[not solver._grouped :]
        if value.shape != wanted:
            raise JaxsemError(f"{name} must have shape {wanted}; got {value.shape}.")
        return value.reshape(groups, *shape)

    if gamma is None and method.criterion.needs_cases:
        raise JaxsemError("The weights of WLS and DWLS come from gamma, which is not given.")
    cov = grouped("cov", cov, size, size)
    observed = replace(
        solver._observed,
        estimated=MeanCov(grouped("mean", mean, size), (cov + cov.swapaxes(1, 2)) / 2),
        size=jnp.asarray(solver._observed.size) if n is None else grouped("n", n),
        given_gamma=None if gamma is None else grouped("gamma", gamma, *[moment_count(size)] * 2),
    )
    member = jax.tree.map(jnp.asarray, solver._member)
    constant, held = lax.stop_gradient((member, observed))
    fixed = pose(method.criterion, constant.model, held, constant.penalty)
    _refuse_batched_lapack(lambda at: (fixed.objective(at), fixed.constraints(at)), constant.start.theta, held)
    solution = solve_cold(method.criterion, fixed, constant.start)
    problem = pose(method.criterion, member.model, observed, member.penalty)
    theta = differentiable_theta(problem, solution, member.start.scale)
    return Inference(method, problem, observed, theta, solution.active), solution.status


def estimate(solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None) -> Estimate:
    """Fit the model to moments with divisor n. WLS and DWLS need `gamma`; `n` is by default the fit's."""
    _require_solver(solver)
    inference, status = _solve(solver, mean, cov, gamma, n, solver._method)
    value = inference.problem.discrepancy(inference.theta)
    theta, defined, value = _unless_failed(status, (inference.theta, inference.defined, value))
    return Estimate(theta[: len(solver.names)], defined, value, inference.observed.multiplier * value, status)


def implied(solver: Solver, theta: Array) -> MeanCov:
    """The `(mean, cov)` that θ implies. Moments that the model does not explain are the fit's sample's."""
    _require_solver(solver)
    member, theta = jax.tree.map(jnp.asarray, solver._member), _float64("theta", theta)
    if theta.shape != (len(solver.names),):
        raise JaxsemError(f"theta must have shape {(len(solver.names),)}; got {theta.shape}.")
    model = member.model.given(solver._observed.moments(member.model.outline.present))
    theta = jnp.pad(theta, (0, len(member.start.theta) - len(theta)))
    _refuse_batched_lapack(model.implied, theta, theta)
    found = model.implied(theta)
    return found if solver._grouped else MeanCov(found.mean[0], found.cov[0])


def _inference(solver: Solver, mean: Any, cov: Any, gamma: Any, n: Any) -> tuple[Inference, Array]:
    _require_solver(solver)
    if solver._member.penalty is not None:
        raise JaxsemError("A penalized fit has no standard errors or tests.")
    if gamma is not None and solver._member.model.outline.exogenous is not None:
        raise JaxsemError("A gamma treats the covariates as random, so the fit needs fixed_x=False.")
    information = "observed" if solver._method.information == "observed" else "expected"
    method = replace(solver._method, se="standard" if gamma is None else "robust.sem", information=information)
    return _solve(solver, mean, cov, gamma, n, method)


def covariance(solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None) -> Array:
    """The covariance matrix of θ̂: the sandwich with `gamma`, and without it that of normal theory."""
    inference, status = _inference(solver, mean, cov, gamma, n)
    return _unless_failed(status, inference.vcov[: len(solver.names), : len(solver.names)])


def statistic(
    solver: Solver, mean: Array, cov: Array, gamma: Array | None = None, n: Array | None = None, name: str = "standard"
) -> Array:
    """A statistic on `solver.df` df: `standard`, `c2_nt`; or with `gamma`, `satorra.bentler`, `c2_nnt` or `c3`."""
    name = choice("name", name, ("standard", "satorra.bentler", "c2.nt", "c2.nnt", "c3"), {"c1": "standard"})
    if gamma is None and name not in ("standard", "c2.nt"):
        raise JaxsemError(f"The statistic '{name}' needs gamma.")
    inference, status = _inference(solver, mean, cov, gamma, n)
    if name in ("standard", "satorra.bentler"):
        form = inference.problem.discrepancy(inference.theta)
    else:
        form = inference.free_residual_form[0] if name == "c2.nnt" else inference.normal_residual_form
    if solver.df and name in ("satorra.bentler", "c3"):
        form = form * solver.df / (inference.normal_trace if name == "c3" else inference.trace)
    return _unless_failed(status, inference.observed.multiplier * form)
