"""Ordinal items without covariates, whose cases can all share one grid of nodes (Bock and Aitkin, 1981).

The log probability of each response at each node is then one table, and the log likelihood of a case at a node is the
product of that table with the case's indicators of the responses. The scores and the Hessian (Louis, 1982) are matrix
products too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, Count, ParameterMatrix, Scalar, Theta, widened
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.estimators.units import ClosedForms, summed, total_of_blocks
from jaxsem.families.casewise.integrand import item_equations
from jaxsem.families.casewise.items import FAR
from jaxsem.families.casewise.model import CasewiseLayout, CasewiseModel
from jaxsem.families.casewise.quadrature import FIRST_NODES, Rule, even_grid, gauss_hermite
from jaxsem.linalg.mapping import jacobian_rows, map_in_a_loop
from jaxsem.linalg.products import diagonal, inner, pick
from jaxsem.linalg.stacks import cholesky, sandwich, times, times_vector
from jaxsem.pytree import pytree
from jaxsem.sample.units import Conditions, Units

#: For each response: its upper and its lower threshold, and its item's slope in each dimension of the grid.
Coefficients = Float[Array, "2+dimensions responses"]
Table = Float[Array, "responses nodes"]
Indicators = Float[Array, "k n"]
# By the number of dimensions: the nodes along each axis with which a fit begins, and the most that it can have.
_GRID_NODES = {1: (41, 500), 2: (27, 250), 3: (21, 74)}
# The cases of one block have about so many numbers at the nodes, which a processor's cache holds.
_BLOCK_NUMBERS = 1 << 17
# The Hessian has blocks of cases with a number for each pair of responses, within blocks of nodes.
_PAIR_NUMBERS, _SHORTEST_FOR_PAIRS, _NODE_NUMBERS = 1 << 19, 256, 1 << 22
_SHORTEST_BLOCK = 16


class _Cases(NamedTuple):
    """The cases' indicators of all the responses are `basis`' times those that are `given`."""

    given: Bool[Array, "k n"]
    basis: Float[np.ndarray, "k responses"]

    def each(self, function: Callable[[Indicators], Array], nodes: int) -> Array:
        """Return a function of the indicators that has the cases last, in bounded memory."""
        (blocks,) = _in_blocks(_BLOCK_NUMBERS // nodes, self.given)
        results = jnp.moveaxis(map_in_a_loop(lambda given: function(given.astype(float)), blocks), 0, -2)
        return results.reshape(*results.shape[:-2], -1)[..., : self.given.shape[1]]


@pytree
class GridModel(CasewiseModel, ClosedForms):
    """Its `rule` is in standard units of the factors' own distribution."""

    @property
    def all_responses(self) -> tuple[np.ndarray, np.ndarray]:
        """The place of each response's item, and its category, counted from 0."""
        counts = [item.categories for item in self.anatomy.items]
        return np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(count) for count in counts])

    @traced_once
    def coefficients(self, theta: Theta, group: Count) -> Coefficients:
        filled, factors = self.filled(theta, group, Conditions(None, None, None)), np.array(self.anatomy.factors)  # type: ignore[arg-type]
        effects = self.reduced_form(filled, np.ones(len(filled.latent_cov)))[factors]
        paths, location, scale = item_equations(self.anatomy, self.link, filled)
        paths = paths[:, factors]
        location += times_vector(paths, times_vector(effects, filled.latent_means))
        slopes = times(paths, cholesky(sandwich(effects, filled.latent_cov)))[..., 0] * scale
        thresholds = ((filled.thresholds[..., 0] - location) * scale).ravel()
        (item, category), width = self.all_responses, filled.thresholds.shape[1]
        is_last, places = np.append(category[1:] == 0, True), item * width + category
        ends = np.where([is_last, category == 0], len(thresholds) + np.c_[:2], [places, places - 1])
        return jnp.concatenate([pick(jnp.append(thresholds, np.array([FAR, -FAR])), ends), pick(slopes.T, item)])

    def table(self, coefficients: Coefficients, nodes: Array | None = None) -> Table:
        """Return the log probability of each response at each node of the rule, or at some others."""
        upper, lower = coefficients[:2, :, None]
        return self.link.log_between(lower, upper, coefficients[2:].T @ (self.rule.nodes if nodes is None else nodes))

    def _cases(self, units: Units) -> "_Cases":
        item, category = self.all_responses
        columns = np.array([one.column for one in self.anatomy.items])[item]
        given, basis = pick(units.values, columns, 0) == category[:, None] + 1, np.eye(len(item))
        if units.patterns.shape[-1] == 1 < units.count.size:
            # Where no response is missing, an item's first category follows from its others and a constant.
            later, first = np.flatnonzero(category), np.arange(len(item)) - category
            basis = np.vstack([basis[later] - basis[first[later]], category == 0])
            given = jnp.pad(pick(given, later, 0), ((0, 1), (0, 0)), constant_values=True)
        return _Cases(given, basis)

    def loglik(self, theta: Theta, group: Count, units: Units) -> Float[Array, " n"]:
        cases, prior = self._cases(units), self.rule.log_probabilities
        table = cases.basis @ self.table(self.coefficients(theta, group))
        return cases.each(partial(_logliks, table, prior), prior.size)

    def total(self, theta: Theta, group: Count, units: Units) -> Scalar:
        cases, prior = self._cases(units), self.rule.log_probabilities
        table = cases.basis @ self.table(self.coefficients(theta, group))
        given, count = _in_blocks(_BLOCK_NUMBERS // prior.size, cases.given.astype(float), units.count)
        return total_of_blocks(lambda k: jnp.asarray(count)[k] @ _logliks(table, prior, given[k]), len(count))

    @traced_once
    def _slopes(self, theta: Theta, group: Count) -> tuple[Coefficients, Array, Array]:
        """Return the coefficients, their derivatives in θ, and the table's in those of each kind."""
        of_theta = partial(self.coefficients, group=group)
        coefficients = of_theta(theta)
        return coefficients, jacobian_rows(of_theta, theta), _by_kind(self.table, coefficients)

    @traced_once
    def scores(self, theta: Theta, group: Count, units: Units) -> Float[Array, "q n"]:
        (coefficients, in_theta, in_kinds), cases = self._slopes(theta, group), self._cases(units)
        table, prior = cases.basis @ self.table(coefficients), self.rule.log_probabilities

        def of_block(given: Indicators) -> Float[Array, "q n"]:
            _, terms, sums = _posterior(table, prior, given)
            means = (in_kinds.reshape(-1, prior.size) @ terms).reshape(len(in_kinds), -1, len(sums))
            return in_theta.reshape(theta.size, -1) @ (means * (cases.basis.T @ given)).reshape(-1, len(sums)) / sums

        return cases.each(of_block, prior.size)

    @traced_once
    def curvature(self, theta: Theta, group: Count, units: Units) -> tuple[ParameterMatrix, Float[Array, "q n"]]:
        """The Hessian is the posterior mean of that at a node, plus the posterior covariance of the scores there."""
        (coefficients, in_theta, in_kinds), cases = self._slopes(theta, group), self._cases(units)
        table, prior = cases.basis @ self.table(coefficients), self.rule.log_probabilities
        (first, second), places = np.triu_indices(len(table)), np.zeros((len(table),) * 2, int)
        places[first, second] = places[second, first] = np.arange(len(first))
        length = max(_PAIR_NUMBERS // max(len(first), prior.size), _SHORTEST_FOR_PAIRS)
        blocks = _in_blocks(length, cases.given, units.count, self.loglik(theta, group, units))
        gradient = jax.grad(lambda at, nodes, expected: (expected * self.table(at, nodes)).sum())

        def of_nodes(part: tuple[Array, ...]) -> tuple[Any, ...]:
            nodes, is_node, log_weights, logs, slopes = part

            def of_block(block: tuple[Array, ...]) -> Array:
                given, count, logliks = block
                logs_given = logs.T @ given.astype(float) + log_weights[:, None] - logliks
                pairs = pick(given, first, 0) & pick(given, second, 0)
                return inner(jnp.exp(jnp.minimum(logs_given, 1.0)) * count, pairs.astype(float))

            together = pick(summed(of_block, blocks) * is_node[:, None], places)
            at_nodes = jnp.einsum("pkr,krq->qpr", in_theta, slopes) @ cases.basis.T
            of_table = partial(gradient, nodes=nodes, expected=(diagonal(together) @ cases.basis).T)
            products = jnp.einsum("qpr,qsr->ps", at_nodes @ together, at_nodes)
            return products, of_table(coefficients), _by_kind(of_table, coefficients)

        by_node = self.rule.nodes, jnp.ones(prior.size), prior, table, in_kinds
        length = _NODE_NUMBERS // (coefficients.shape[1] * max(coefficients.shape[1], theta.size))
        products, pull, curvature = summed(of_nodes, _in_blocks(length, *by_node))
        scores = self.scores(theta, group, units)
        bending = jacobian_rows(jax.grad(lambda at: (pull * self.coefficients(at, group)).sum()), theta)
        curved = jnp.einsum("pkr,klr->plr", in_theta, curvature).reshape(theta.size, -1)
        curved = bending + curved @ in_theta.reshape(theta.size, -1).T
        return products - inner(scores * units.count, scores) + curved, scores

    def adaptive(self) -> CasewiseModel:
        """Return the same model with nodes that follow each case."""
        dimensions = self.anatomy.dimensions
        return replace(CasewiseModel(**vars(self)), rule=gauss_hermite(FIRST_NODES[dimensions] * 3 // 2, dimensions))


class GridLayout(CasewiseLayout):
    """The layout of any such model, which has one grid where its cases can share that."""

    @cached_property
    def has_items_alone(self) -> bool:
        """Whether all observed variables are ordinal, and depend on normal factors alone."""
        anatomy = self.anatomy
        others = anatomy.normal, anatomy.inputs, anatomy.products, anatomy.moderators
        is_ordinal = all(item.categories for item in anatomy.items)
        return is_ordinal and anatomy.dimensions > 0 and not any(others) and self.table.classes == 1

    @property
    def has_grid(self) -> bool:
        """Fewer nodes than a grid begins with would be too coarse, so those that are asked for adapt."""
        dimensions, asked = self.anatomy.dimensions, self.table.nodes or np.inf
        return self.has_items_alone and dimensions in _GRID_NODES and asked >= _GRID_NODES[dimensions][0]

    @property
    def first_nodes(self) -> int:
        return _GRID_NODES[self.anatomy.dimensions][0] if self.has_grid else super().first_nodes

    @property
    def most_nodes(self) -> int:
        return _GRID_NODES[self.anatomy.dimensions][1] if self.has_grid else super().most_nodes

    @property
    def rule(self) -> Rule:
        return even_grid(self.nodes, self.anatomy.dimensions) if self.has_grid else super().rule

    @cached_property
    def model(self) -> CasewiseModel:
        return GridModel(**vars(super().model)) if self.has_grid else super().model


def _by_kind(function: Callable[[Coefficients], Array], coefficients: Coefficients) -> Array:
    """Differentiate a function whose part for each response depends on that response's coefficients alone."""
    return jacobian_rows(lambda change: function(coefficients + change[:, None]), jnp.zeros(len(coefficients)))


def _in_blocks(length: int, *arrays: Array) -> tuple[Array, ...]:
    """Cut the last axis into blocks of about this length, along a new first axis. Zeros fill the last block up."""
    size = arrays[0].shape[-1]
    blocks = -(-size // max(length, _SHORTEST_BLOCK))
    filled = (widened(array, size + -size % blocks) for array in arrays)
    return tuple(jnp.moveaxis(array.reshape(*array.shape[:-1], blocks, -1), -2, 0) for array in filled)


def _posterior(table: Table, prior: Array, given: Indicators) -> tuple[Array, Array, Array]:
    """Return each case's log likelihood, a multiple of its posterior probabilities at the nodes, and their sum."""
    logs = table.T @ given + prior[:, None]
    largest = lax.stop_gradient(logs.max(0))
    terms = jnp.exp(logs - largest)
    sums = terms.sum(0)
    return largest + jnp.log(sums), terms, sums


@jax.custom_jvp
def _logliks(table: Table, prior: Array, given: Indicators) -> Float[Array, " n"]:
    return _posterior(table, prior, given)[0]


@_logliks.defjvp
def _logliks_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The gradient in the table is the expected count of each response at each node, which is one matrix product."""
    logliks, terms, sums = _posterior(*primals)
    return logliks, (tangents[0] @ terms * primals[2]).sum(0) / sums
