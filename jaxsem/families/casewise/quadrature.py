"""Adaptive Gauss-Hermite quadrature, at each case's posterior mean and spread (Naylor and Smith, 1982)."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Scalar
from jaxsem.linalg.stacks import Matrices, cholesky, times, times_vector

#: The number of nodes in each dimension with which a fit begins, by the number of dimensions.
FIRST_NODES = (1, 15, 9, 7, 5)
#: The same where all outcomes are normal, so that only the products keep the posterior from being normal too.
FIRST_NODES_OF_PRODUCTS = (1, 7, 5, 4, 4)
#: The nodes of all dimensions together.
MOST_NODES = 20_000
# Beyond this NumPy's weights underflow.
MOST_IN_A_DIMENSION = 150
_ADAPTING_NODES, _MOST_ADAPTATIONS, _ADAPTED = 5, 40, 0.03

LogIntegrand = Callable[[Float[Array, "dimensions nodes n"]], Float[Array, "nodes n"]]


class Rule(NamedTuple):
    """∫ f(t) dt is the sum of exp(`log_weights`) f(`nodes`), if f is a standard normal density times a polynomial."""

    nodes: Float[Array, "dimensions nodes"]
    log_weights: Float[Array, " nodes"]

    @property
    def log_probabilities(self) -> Float[Array, " nodes"]:
        """The nodes' weights in an expectation over the standard normal distribution."""
        return self.log_weights - ((self.nodes**2).sum(0) + len(self.nodes) * math.log(2 * math.pi)) / 2


class Anchor(NamedTuple):
    """A case's nodes are at `centre` plus the lower triangular `root` times those of a rule."""

    centre: Float[Array, "dimensions n"]
    root: Matrices

    @classmethod
    def standard(cls, dimensions: int, cases: int) -> "Anchor":
        return cls(jnp.zeros((dimensions, cases)), jnp.tile(jnp.eye(dimensions)[..., None], cases))

    def nodes(self, rule: Rule) -> Float[Array, "dimensions nodes n"]:
        return self.centre[:, None] + (self.root[:, :, None] * rule.nodes[..., None]).sum(1)


@functools.cache
def gauss_hermite(each: int, dimensions: int) -> Rule:
    """Return the product of rules with so many nodes in each dimension."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(each)
    places = np.indices((each,) * dimensions).reshape(dimensions, each**dimensions)
    return Rule(nodes[places], (np.log(weights) + nodes**2 / 2)[places].sum(0))


@functools.cache
def even_grid(each: int, dimensions: int) -> Rule:
    """Return the trapezoid rule with so many nodes along each axis, without the corners beyond a sphere.

    Unlike Gauss-Hermite nodes, these suit a narrow peak wherever it lies. More of them also reach further.
    """
    radius = 4.5 + math.sqrt(each) / 4
    nodes = np.linspace(-radius, radius, each)[np.indices((each,) * dimensions).reshape(dimensions, -1)]
    nodes = nodes[:, (nodes**2).sum(0) <= max(radius**2 * (1 + 1e-9), (nodes**2).sum(0).min())]
    rule = Rule(nodes, np.zeros(nodes.shape[1]))
    return Rule(nodes, rule.log_weights - np.log(np.exp(rule.log_probabilities).sum()))


def log_terms(integrand: LogIntegrand, rule: Rule, anchor: Anchor) -> Float[Array, "nodes n"]:
    """Return the logarithms of the terms whose sum is each case's integral."""
    return integrand(anchor.nodes(rule)) + rule.log_weights[:, None] + jnp.log(jnp.diagonal(anchor.root)).sum(-1)


def log_sum(terms: Float[Array, "k n"]) -> Float[Array, " n"]:
    """Return the logarithm of the sum of exp(`terms`) along the first axis."""
    if len(terms) == 1:
        return terms[0]
    largest = lax.stop_gradient(terms.max(0))
    return largest + jnp.log(jnp.exp(terms - largest).sum(0))


def adapted(integrand: LogIntegrand, dimensions: int, cases: int) -> Anchor:
    """Move each case's nodes to the mean and the covariance that they themselves give, until those stay."""
    rule, identity = gauss_hermite(_ADAPTING_NODES, dimensions), np.eye(dimensions)[..., None]
    products = (rule.nodes[:, None] * rule.nodes).reshape(dimensions**2, -1)

    def step(state: tuple[Anchor, Scalar, Count]) -> tuple[Anchor, Scalar, Count]:
        anchor, _, steps = state
        terms = log_terms(integrand, rule, anchor)
        shares = jnp.exp(terms - log_sum(terms))
        mean = rule.nodes @ shares
        # Where one node has all the weight, the spread must shrink by steps, and not at all in the direction of travel.
        squares = (products @ shares).reshape(dimensions, dimensions, -1)
        cov = 0.9 * squares - 0.75 * mean[:, None] * mean + 0.1 * identity
        moved = Anchor(anchor.centre + times_vector(anchor.root, mean), times(anchor.root, cholesky(cov)))
        return moved, jnp.maximum(jnp.abs(mean).max(), jnp.abs(cov - identity).max() / 2), steps + 1

    first: tuple[Anchor, Scalar, Count] = Anchor.standard(dimensions, cases), jnp.array(math.inf), jnp.array(0)
    return lax.while_loop(lambda state: (state[1] > _ADAPTED) & (state[2] < _MOST_ADAPTATIONS), step, first)[0]
