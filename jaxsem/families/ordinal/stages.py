"""Thresholds, slopes and correlations of one group, and each case's influence on them (Muthén, 1984)."""

from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count
from jaxsem.families.ordinal import tables
from jaxsem.families.ordinal.margins import (
    ByCase,
    Continuous,
    Ordinal,
    fit_linear,
    fit_probit,
    margin_influence,
    thresholds_from,
)
from jaxsem.families.ordinal.pairs import Margin, fit_pair, pair_influence
from jaxsem.families.ordinal.scales import Indices, Scales
from jaxsem.linalg.normal import FAR
from jaxsem.linalg.products import pick
from jaxsem.sample.cases import Cases
from jaxsem.status import Status

Stacked = TypeVar("Stacked")
Members = tuple[Indices, Indices]


class _Blocks(NamedTuple):
    """Something for each estimate, in the order in which they are computed. An axis of cases may follow.

    `probit` has a row for each ordinal variable, and `linear` one for each continuous response. The others have an
    element for each pair.
    """

    probit: Array
    linear: Array
    polychoric: Array
    polyserial: Array
    pearson: Array

    def in_moment_order(self, scales: Scales) -> Array:
        """Return the blocks as one vector, or as one row for each moment."""
        joined = jnp.concatenate([block.reshape(-1, *self.pearson.shape[1:]) for block in self if block.size])
        places = np.concatenate([block.ravel() for block in _places(scales)])
        order = np.argsort(places)[(places < 0).sum() :].astype(np.int32)
        return joined if np.array_equal(order, np.arange(len(joined))) else pick(joined, order, 0)


def _pairs(scales: Scales) -> list[Members]:
    """Return the members of the polychoric, the polyserial and the Pearson pairs, each counted within its kind."""
    ordinal, continuous = int(scales.is_ordinal.sum()), int((~scales.is_ordinal).sum())
    first, second = np.indices((ordinal, continuous), np.int32).reshape(2, -1)
    return [tables.pairs_among(ordinal), (first, second), tables.pairs_among(continuous)]


@cache
def _places(scales: Scales) -> _Blocks:
    """Return the position of each estimate in the moment vector, which is −1 for a padded threshold."""
    thresholds, intercepts, slopes, cov = scales.places
    ordinal, continuous = np.flatnonzero(scales.is_ordinal), np.flatnonzero(~scales.is_ordinal)
    kinds = ((ordinal, ordinal), (ordinal, continuous), (continuous, continuous))
    return _Blocks(
        np.hstack([np.pad(thresholds, (0, 1), constant_values=-1)[scales.threshold_grid], slopes])[ordinal],
        np.column_stack([intercepts, slopes, cov.diagonal()])[continuous],
        *(cov[one[first], other[second]] for (one, other), (first, second) in zip(kinds, _pairs(scales), strict=True)),
    )


def _variables(cases: Cases, scales: Scales) -> tuple[Ordinal, Continuous, Float[Array, "k n"]]:
    """Return all the ordinal variables, all the continuous responses, and the covariates."""
    ordinal, continuous = scales.responses[scales.is_ordinal], scales.responses[~scales.is_ordinal]
    codes = cases.values if len(ordinal) == len(cases.values) else pick(cases.values, ordinal, 0)
    # Only a sample that has all its categories is padded.
    categories = codes.max(1).astype(int) if scales.is_padded else scales.threshold_counts[scales.is_ordinal] + 1
    return (
        Ordinal(codes, jnp.asarray(categories)),
        Continuous(pick(cases.values, continuous, 0), pick(cases.observed, continuous, 0)),
        pick(cases.values, np.array(scales.covariates, np.int32), 0),
    )


def _member(stacked: Stacked, index: Count) -> Stacked:
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False), stacked)


def estimate(cases: Cases, scales: Scales) -> tuple[Float[Array, " t"], Count]:
    """Return the moment vector and a `Status` code."""
    ordinal, continuous, covariates = _variables(cases, scales)
    shares, weights = cases.share, cases.share * cases.size
    frequencies = tables.category_frequencies(ordinal.codes, weights, max(scales.categories))
    expected = jnp.arange(max(scales.categories)) < ordinal.categories[:, None]
    probit = thresholds_from(frequencies)
    converged: Array = jnp.ones((), bool)
    if len(covariates):
        probit, converged = jax.vmap(fit_probit, (0, 0, None, None))(ordinal, probit, covariates, weights)
    linear = jax.vmap(fit_linear, (0, None, None))(continuous, covariates, weights)
    margins = Margin(ordinal, probit), Margin(continuous, linear)

    def correlations(first: Margin, second: Margin, members: Members) -> Array:
        if not len(members[0]):
            return jnp.zeros(0)
        if second is margins[0] and not len(covariates):
            counted = tables.contingency_tables(ordinal.codes, weights, max(scales.categories))
            return tables.fit_tables(tables.with_empty_cells_filled(counted, ordinal.categories), probit)
        return lax.map(lambda i: fit_pair(_member(first, i[0]), _member(second, i[1]), covariates, shares), members)

    among_ordinal, mixed, among_continuous = _pairs(scales)
    deviations = jnp.sqrt(linear[:, -1])
    blocks = _Blocks(
        probit,
        linear,
        correlations(margins[0], margins[0], among_ordinal),
        correlations(*margins, mixed) * deviations[mixed[1]],
        correlations(margins[1], margins[1], among_continuous) * deviations[np.stack(among_continuous)].prod(0),
    )
    vector = blocks.in_moment_order(scales)
    regular = jnp.isfinite(vector).all() & (linear[:, -1] > 1e-26 * jnp.square(continuous.values).max(1)).all()
    if cases.patterns.shape[-1] > 1:
        absent = ~jnp.any(cases.patterns, -1) & scales.is_padded
        regular &= (((cases.observed * shares) @ cases.observed.T > 0) | absent | absent[:, None]).all()
    status = jnp.where(converged.all(), Status.CONVERGED, Status.MOMENTS_NOT_CONVERGED)
    status = jnp.where(regular, status, Status.SINGULAR_MOMENTS)
    return vector, jnp.where((expected & (frequencies <= 0)).any(), Status.EMPTY_CATEGORY, status)


def influence(
    cases: Cases,
    scales: Scales,
    vector: Float[Array, " t"],
    *,
    assumes_normal: bool,
    for_test: bool = False,
) -> Float[Array, "t n"]:
    """Return each case's term H⁻¹ψ, before its own weight. Γ is the mean square of these terms.

    The rows of H that involve a continuous variable are true derivatives, unless it `assumes_normal` ones. The others
    are products of scores, which make Γ too small in a sample. So `for_test` they are true derivatives too, or in a
    contingency table their expectations.
    """
    ordinal, continuous, covariates = _variables(cases, scales)
    shares, length = cases.share, cases.count.size
    found = _Blocks(*(jnp.where(place >= 0, pick(vector, np.maximum(place, 0)), FAR) for place in _places(scales)))
    margins = Margin(ordinal, found.probit), Margin(continuous, found.linear)
    of_margins = jax.vmap(margin_influence, (0, 0, None, None, None))

    def of_pairs(kinds: tuple[int, int], members: Members, correlations: Array) -> Array:
        def of_pair(pair: tuple[Count, Count, Array]) -> ByCase:
            (first, on_first), (second, on_second) = (
                _member((margins[kind], on_margins[kind]), index) for kind, index in zip(kinds, pair, strict=False)
            )
            exact = for_test or (isinstance(second.variable, Continuous) and not assumes_normal)
            return pair_influence(first, second, (on_first, on_second), pair[2], covariates, shares, exact)

        return lax.map(of_pair, (*members, correlations)) if len(correlations) else jnp.zeros((0, length))

    among_ordinal, mixed, among_continuous = _pairs(scales)
    on_linear: Array = jnp.zeros((0, 1, length))
    if len(found.linear):
        on_linear = of_margins(*margins[1], covariates, shares, for_test or not assumes_normal)
    if len(covariates):
        on_margins = of_margins(*margins[0], covariates, shares, for_test), on_linear
        on_polychoric = of_pairs((0, 0), among_ordinal, found.polychoric)
    else:
        on_thresholds = tables.threshold_influence(found.probit, ordinal.observed @ shares)
        # With the weights of `estimate`, a program that has both counts the cases once.
        counted = tables.contingency_tables(ordinal.codes, shares * cases.size, max(scales.categories)) / cases.size
        counted = tables.expected_tables(counted, found.probit, found.polychoric) if for_test else counted
        on_cells = tables.correlation_influence(counted, found.probit, on_thresholds, found.polychoric)
        on_probit, on_polychoric = tables.by_case(ordinal.codes, on_thresholds, on_cells)
        on_margins = on_probit, on_linear

    # A covariance is a correlation times one or two standard deviations, and takes the influence of each.
    deviations = jnp.sqrt(found.linear[:, -1])
    on_log_deviations = on_linear[:, -1] / (2 * found.linear[:, -1:])
    scale = deviations[mixed[1]]
    on_polyserial = scale[:, None] * of_pairs((0, 1), mixed, found.polyserial / scale)
    on_polyserial += found.polyserial[:, None] * on_log_deviations[mixed[1]]
    scale = deviations[np.stack(among_continuous)].prod(0)
    on_pearson = scale[:, None] * of_pairs((1, 1), among_continuous, found.pearson / scale)
    on_pearson += found.pearson[:, None] * on_log_deviations[np.stack(among_continuous)].sum(0)
    return _Blocks(*on_margins, on_polychoric, on_polyserial, on_pearson).in_moment_order(scales)
