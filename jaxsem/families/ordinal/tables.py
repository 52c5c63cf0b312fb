"""Polychoric correlations from contingency tables, for ordinal variables without covariates.

The cases are counted once, and all pairs are then solved together at a cost that does not depend on the number of
cases. The pairs are the last axis of every array, where the arithmetic vectorises.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.families.ordinal.margins import ByCase
from jaxsem.families.ordinal.pairs import LEAST_CELL_PROBABILITY, maximize, reciprocal, scores_and_information
from jaxsem.linalg.normal import cdf, density, dependence
from jaxsem.linalg.products import inner, pick, spread_sums

Codes = Float[Array, "items n"]
Thresholds = Float[Array, "items thresholds"]
Tables = Float[Array, "categories categories pairs"]
ByPair = Float[Array, " pairs"]


def pairs_among(items: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second member of each pair."""
    first, second = np.triu_indices(items, 1)
    return first.astype(np.int32), second.astype(np.int32)


def category_frequencies(codes: Codes, weights: ByCase, categories: int) -> Float[Array, "items categories"]:
    """Return the weight of the cases in each category of each item."""
    return _indicators(codes, categories) @ weights


def contingency_tables(codes: Codes, weights: ByCase, categories: int) -> Tables:
    """Return the table of each pair, from the cases that have both items."""
    items = len(codes)
    indicators = _indicators(codes, categories).reshape(items * categories, -1)
    every = inner(indicators * weights, indicators).reshape(items, categories, items, categories)
    first, second = pairs_among(items)
    return pick(every.transpose(1, 3, 0, 2).reshape(categories, categories, -1), first * items + second)


def _indicators(codes: Codes, categories: int) -> Float[Array, "items categories n"]:
    return (codes[:, None] == jnp.arange(1, categories + 1)[:, None]).astype(float)


def fit_tables(tables: Tables, thresholds: Thresholds) -> ByPair:
    """Return the polychoric correlations. That of a 2 × 2 table with an empty diagonal is ±1."""
    first, second = (pick(thresholds.T, members) for members in pairs_among(len(thresholds)))
    shares = tables * reciprocal(tables.sum((0, 1)))
    start = lax.stop_gradient(_correlation_of_codes(shares))
    found = maximize(lambda correlation: (shares * _log_probabilities(first, second, correlation)).sum((0, 1)), start)
    two_cells = (tables > 0).sum((0, 1)) == 2
    return jnp.where(two_cells & (jnp.abs(start) > 1 - 1e-9), jnp.sign(start), found)


def with_empty_cells_filled(tables: Tables, categories: Array) -> Tables:
    """Move half a case into the only empty cell of each 2 × 2 table, and keep the margins as they are."""
    first, second = (pick(categories, members) for members in pairs_among(len(categories)))
    signs = np.zeros((*tables.shape[:2], 1))
    signs[:2, :2, 0] = [[1, -1], [-1, 1]]
    empty = (tables == 0) * signs
    corrected = (first == 2) & (second == 2) & (jnp.abs(empty).sum((0, 1)) == 1)
    direction = signs * empty.sum((0, 1)) * corrected
    # With sampling weights, a cell that gives may hold less than one case.
    amount = jnp.minimum(jnp.where(direction < 0, tables, 1.0).min((0, 1)), 1.0) / 2
    return tables + amount * direction


def _correlation_of_codes(shares: Tables) -> ByPair:
    codes = jnp.arange(len(shares), dtype=float)
    x, y = (values - (shares * values).sum((0, 1)) for values in (codes[:, None, None], codes[:, None]))
    variances = (shares * x * x).sum((0, 1)) * (shares * y * y).sum((0, 1))
    return (shares * x * y).sum((0, 1)) * jnp.sqrt(reciprocal(variances))


def _log_probabilities(
    first: Float[Array, "thresholds pairs"], second: Float[Array, "thresholds pairs"], correlation: ByPair
) -> Tables:
    rows, columns = (jnp.diff(cdf(cuts), axis=0, prepend=0.0, append=1.0) for cuts in (first, second))
    corners = jnp.pad(dependence(first[:, None], second[None], correlation), ((1, 1), (1, 1), (0, 0)))
    probabilities = rows[:, None] * columns[None] + jnp.diff(jnp.diff(corners, axis=0), axis=1)
    return jnp.log(jnp.maximum(probabilities, LEAST_CELL_PROBABILITY))


def expected_tables(tables: Tables, thresholds: Thresholds, correlations: ByPair) -> Tables:
    """Return the tables that have the same totals, and exactly these thresholds and correlations."""
    first, second = (pick(thresholds.T, members) for members in pairs_among(len(thresholds)))
    probabilities = jnp.exp(_log_probabilities(first, second, jnp.clip(correlations, -0.9999, 0.9999)))
    return tables.sum((0, 1)) * probabilities


def threshold_influence(thresholds: Thresholds, observed_shares: Array) -> Float[Array, "items thresholds codes"]:
    """Return the influence on each threshold of a case with each code, from 0 for a missing value."""
    codes, below = np.arange(thresholds.shape[1] + 2), np.arange(1, thresholds.shape[1] + 1)[:, None]
    slopes = density(thresholds) * observed_shares[:, None]
    slopes = jnp.where(slopes > 1e-100, slopes, 0.0)
    return (codes > 0) * ((codes <= below) - cdf(thresholds)[..., None]) * reciprocal(slopes)[..., None]


def correlation_influence(
    shares: Tables, thresholds: Thresholds, on_thresholds: Float[Array, "items thresholds codes"], correlations: ByPair
) -> Float[Array, "pairs codes codes"]:
    """Return the influence on each correlation of a case with each two codes. `shares` are shares of all cases."""
    members = pairs_among(len(thresholds))
    first, second = (pick(thresholds.T, member) for member in members)
    scores, (*with_thresholds, own) = scores_and_information(_log_probabilities, first, second, correlations, shares)
    through_first, through_second = (
        (products[:, None] * pick(on_thresholds.transpose(1, 2, 0), member)).sum(0)
        for products, member in zip(with_thresholds, members, strict=True)
    )
    influence = jnp.pad(scores, ((1, 0), (1, 0), (0, 0))) - through_first[:, None] - through_second[None]
    return (influence * reciprocal(own)).transpose(2, 0, 1)


def by_case(
    codes: Codes, on_thresholds: Float[Array, "items thresholds codes"], on_correlations: Array
) -> tuple[Float[Array, "items thresholds n"], Float[Array, "pairs n"]]:
    """Look up each case's influence on the thresholds and on the correlations."""
    items, count, size = on_thresholds.shape
    # XLA stores a sum, where it would convert the codes anew in each look-up.
    index = (_indicators(codes, size - 1) * np.arange(1, size)[:, None]).sum(1).astype(np.int32)
    rows = size * np.arange(items * count, dtype=np.int32).reshape(items, count, 1)
    first, second = pairs_among(items)
    cells = size * (size * np.arange(len(first), dtype=np.int32)[:, None] + pick(index, first, 0)) + pick(
        index, second, 0
    )
    return spread_sums(on_thresholds.ravel(), rows + index[:, None]), spread_sums(on_correlations.ravel(), cells)
