"""Estimates with derivatives in the data, by the implicit function theorem and not through the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Theta
from jaxsem.linalg.inverse import general_inverse
from jaxsem.linalg.mapping import jacobian_rows, map_safely
from jaxsem.linalg.rank import row_basis
from jaxsem.linalg.vech import M
from jaxsem.moments.base import MomentEstimator
from jaxsem.sample.cases import Cases, GroupedCases
from jaxsem.solve.problem import Problem
from jaxsem.solve.solver import Solution


def _root_with_derivative(equation: Callable[[Array], Array], root: Array, units: Array) -> Array:
    """Return `root` itself, but differentiable in whatever `equation` closes over."""
    root, units = lax.stop_gradient((root, units))

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        matrix = map_safely(linear, jnp.diag(units)).T
        size = lax.stop_gradient(jnp.abs(matrix).max(1))
        # An equation that nothing changes, such as that of padding, holds its own unknown still.
        silent = size == 0
        size = jnp.where(silent, 1.0, size)
        return units * (general_inverse(matrix / size[:, None] + jnp.diag(silent)) @ (target / size))

    return lax.custom_root(equation, root, lambda _, guess: guess, solve_linear)


def differentiable_moments(estimator: MomentEstimator[M], cases: GroupedCases) -> tuple[M, Int[Array, " groups"]]:
    """Return all groups' moments, differentiable in the cases' values and counts, and their status codes."""
    if estimator.closed_form:
        return estimator.fit_groups(cases)[:2]
    found = estimator.fit_groups(lax.stop_gradient(cases))
    settled = estimator.settled(lax.stop_gradient(cases), found.moments)

    def of_group(own: Cases, moments: M) -> M:
        def equation(vector: Float[Array, " t"]) -> Float[Array, " t"]:
            return settled.equation(own, moments.from_vector(vector)) @ own.share

        return moments.from_vector(_root_with_derivative(equation, moments.vector(), moments.units()))

    return cases.map(of_group, found.moments, looped=True), found.status


def differentiable_theta(problem: Problem, solution: Solution, scale: Theta) -> Theta:
    """Return θ̂, differentiable in all that `problem` holds. The conditions of Karush, Kuhn and Tucker define it."""
    theta, multipliers = lax.stop_gradient((solution.theta, solution.multipliers))
    size = len(theta)
    binding, units = solution.active, jnp.ones_like(multipliers)
    if len(multipliers):
        normals = lax.stop_gradient(jacobian_rows(problem.constraints, theta).T) * scale * binding[:, None]
        # A constraint that follows from the others keeps its multiplier, and adds no equation.
        binding = row_basis(normals)[1]
        units = 1 / jnp.where(binding, jnp.abs(normals).max(1), 1.0)

    def conditions(unknown: Array) -> Array:
        at, prices = unknown[:size], unknown[size:]
        current = problem.anchored(at)
        gradient = jax.grad(lambda point: current.objective(point) - prices @ current.constraints(point))(at)
        return jnp.concatenate([gradient, jnp.where(binding, problem.constraints(at), prices - multipliers)])

    root = _root_with_derivative(conditions, jnp.concatenate([theta, multipliers]), jnp.concatenate([scale, units]))
    return root[:size]
