"""A quadratic form in a sum of independent terms, and what those terms say about its distribution.

With M the matrix of the form between the units, the statistic is the sum of all of M. Its mean is tr M, and its
variance comes from the elements off the diagonal alone. `docs/methods.md` derives each part.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, ParameterMatrix, Rows, Scalar, Vectors
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.operators import Dense, Implicit, Operator, is_low_rank
from jaxsem.linalg.products import pick, transpose
from jaxsem.sample.totals import ByUnit, Totals

#: The number of units, those with the longest terms, whose effects are followed beyond the first order.
LEADING = 8


class Form(NamedTuple):
    """U = W + L'CL, with a `weight` W for each group, and `loadings` L that join the groups."""

    weight: Operator | None
    loadings: Rows
    core: ParameterMatrix

    def apply(self, rows: Rows, *, across_groups: bool) -> Rows:
        """Multiply by U. The groups' rows are parts of the same vectors, or else each group's stand alone."""
        if isinstance(self.weight, Dense) and not across_groups:
            return rows @ (self.weight.matrix + transpose(self.loadings) @ self.core @ self.loadings)
        scores = rows @ transpose(self.loadings)
        joined = (scores.sum(0) if across_groups else scores) @ self.core @ self.loadings
        if self.weight is None:
            return joined
        # A weight that is not written out takes one row after another, which is slow in NumPy.
        at_once = is_for_numpy() and isinstance(self.weight, Implicit)
        return joined + (
            jax.vmap(self.weight.apply, 1, 1)(rows[:, :, None])[:, :, 0] if at_once else self.weight.apply(rows)
        )


class Spread(NamedTuple):
    """All that the calibrated test needs of one sample."""

    #: The sum of the terms, and U times that. Their product is the statistic.
    residual: Vectors
    weighted: Vectors
    #: The sums of the powers ½, 1 and 1½ of the diagonal of M. The second estimates tr UΓ.
    lengths: Float[Array, " 3"]
    #: The estimate of tr (UΓ)², without bias.
    squared_trace: Scalar
    #: The units less the strata.
    unit_df: Scalar
    #: The form between the terms of the `LEADING` units, followed by their effects of the second order.
    leading: Float[Array, "2*leading 2*leading"]


class Deviations(NamedTuple):
    """The units' terms as their `total` and the `rows` of their deviations, with what M makes of those."""

    total: Rows
    rows: Rows
    #: The diagonal of M, and a matrix for each block of M whose square has the same trace.
    lengths: ByUnit
    product: Float[Array, "blocks k k"]
    #: Each group's sum of the products of the rows' scores, which are the form's loadings times them.
    score_products: Float[Array, "groups q q"]


def stratum_sizes(totals: Totals) -> ByUnit:
    """Return the number of units in each one's stratum, and at least two."""
    return jnp.maximum(totals.stratum_sums(totals.counted), 2.0)


def _deviations(totals: Totals, form: Form) -> Deviations:
    rows = totals.deviations(stratum_sizes(totals))
    left, right = rows, form.apply(rows, across_groups=totals.in_common)
    if totals.in_common:
        left, right = (part.swapaxes(0, 1).reshape(1, rows.shape[1], -1) for part in (left, right))
    product = left @ transpose(right) if is_low_rank(left) else transpose(left) @ right
    scores = rows @ transpose(form.loadings)
    total = totals.terms.sum(1, keepdims=True)
    return Deviations(total, rows, (left * right).sum(-1), product, transpose(scores) @ scores)


def spread(
    totals: Totals,
    form: Form,
    second_order: Callable[[Rows], Rows] = jnp.zeros_like,
    deviations: Deviations | None = None,
) -> Spread:
    """`second_order` says what else leaving out a unit takes from the sum, beside its term.

    The `deviations` are given where there is a shorter way to them than from the terms.
    """
    total, rows, lengths, product, score_products = deviations or _deviations(totals, form)
    sizes, lengths = stratum_sizes(totals), jnp.maximum(lengths, 0.0)
    squared_trace = _without_own_terms(totals, sizes, lengths, _squared_trace(product)).sum()
    if lengths.shape[0] != 1:
        parts = form.core @ score_products
        squared_trace += _squared_trace(parts.sum(0)) - _squared_trace(parts).sum()

    # Centring in a small stratum takes away the skewness of a unit's term, on which its second-order effect rests.
    leading = _leading_terms(rows if totals.stratum is None else totals.terms, lengths)
    vectors = jnp.concatenate([total, leading, second_order(leading)], 1)
    weighted = form.apply(vectors, across_groups=True)
    roots, among_leading = jnp.sqrt(lengths), (vectors @ transpose(weighted)).sum(0)[1:, 1:]
    if totals.stratum is not None:
        # Two such terms may have their stratum's mean in common, so their product says nothing.
        among_leading *= np.tile(np.eye(leading.shape[1]), (2, 2))
    return Spread(
        vectors[:, 0],
        weighted[:, 0],
        jnp.stack([roots.sum(), lengths.sum(), (roots * lengths).sum()]),
        squared_trace,
        (totals.counted * (1 - 1 / sizes)).sum(),
        among_leading,
    )


def _squared_trace(matrices: Float[Array, "... k k"]) -> Float[Array, "..."]:
    return (matrices * transpose(matrices)).sum((-2, -1))


def _without_own_terms(totals: Totals, m: ByUnit, lengths: ByUnit, squares: Float[Array, " blocks"]) -> Array:
    """Take from each block's sum of squares of M its diagonal, and what centring in strata of `m` units has added.

    With one stratum this is the estimate of Himeno and Yamada (2014). The pairs within a stratum of two or three say
    nothing, so the other pairs stand for them.
    """
    centring = (2 * (m - 1) * lengths - totals.stratum_sums(lengths)) / jnp.maximum((m - 1) * (m - 2), 1.0)
    squares -= (lengths * (lengths + jnp.where(m > 2, centring, lengths))).sum(1)
    lost_pairs = (totals.counted * m * (1 - m * jnp.maximum(m - 3, 0.0) / (m - 1) ** 2)).sum(1)
    kept = 1 - lost_pairs / totals.counted.sum(1) ** 2
    return squares / jnp.where(kept > 0, kept, jnp.inf)


def _leading_terms(rows: Rows, lengths: ByUnit) -> Rows:
    """Return the longest terms as vectors over all groups."""
    (blocks, units), places = lengths.shape, _largest(lengths.ravel())
    if blocks == 1:
        return pick(rows, places, 1)
    return pick(rows, places % units, 1) * (places // units == jnp.arange(blocks)[:, None])[..., None]


def _largest(values: Float[Array, " k"]) -> Array:
    """A compiled sort is slow, and so is `top_k` unless it is in single precision."""
    if is_for_numpy():
        return jnp.argsort(-values)[:LEADING]
    return lax.top_k((values / values.max()).astype(jnp.float32), min(LEADING, values.size))[1]
