"""How reliably the sum of a factor's items measures it, with standard errors by the delta method."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, ParameterMatrix, Theta, Vectors, padded_size
from jaxsem.compilation.kernel import Kernel
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.estimators.loss import pooled
from jaxsem.families.base import ItemCovariances
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.statistics.core import Errors, Method
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.standardized import structure_of
from jaxsem.linalg.products import diagonal, outer
from jaxsem.linalg.vech import MomentArrays
from jaxsem.model.layout import Layout
from jaxsem.model.structure import PathModel
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Static, stack, take

COEFFICIENTS = ("alpha", "omega", "omega_observed", "ave", "ecv", "alpha_ordinal")
# The coefficients that use the sample's moments beside, or in place of, the estimates.
_USES_SAMPLE = np.array([True, False, True, False, False, True])
Coefficients = Float[Array, " 6"]


class _SumScore(NamedTuple):
    """The items of one factor in one group. Variables are numbered as by `Layout.node`."""

    group: Count
    factor: Count
    #: Each observed variable's number, and whether it is one of the items.
    nodes: Int[Array, " p"]
    items: Bool[Array, " p"]
    #: For each row of the table that is a loading in this group, its indicator and its factor. Other rows have −1.
    ends: Int[Array, "2 rows"]


def reliability(fitted: Fitted) -> list[dict[str, dict[str, float]]]:
    """Return, for each group, each factor's coefficients and their standard errors."""
    subject = "Reliability"
    layout = fitted.analysis.path_specification(subject).layout
    fitted.require_identified(subject)
    fitted.require_saturated(subject)
    of_items = fitted.family.item_covariances(fitted.sample)
    if fitted.analysis.unobserved:
        raise JaxsemError(f"{subject} needs all the sample's covariances, but no case has some pairs of variables.")
    scores, depth = _sum_scores(layout)
    if not scores:
        raise JaxsemError(f"{subject} needs a factor with observed indicators, and the model has none.")
    listed = list(scores.values())
    values, variances, mixed_signs = _with_variances(
        Static((depth, of_items, fitted.settings.se is Errors.BOOTSTRAP)),
        fitted.settings.method,
        fitted.model.without_definitions(),
        fitted.padded,
        (fitted.theta, fitted.active, fitted.vcov),
        stack(listed + listed[:1] * (padded_size(len(listed), 4) - len(listed))),
    )
    if mixed := [name + in_group(fitted.labels[g]) for (g, name), mix in zip(scores, mixed_signs, strict=False) if mix]:
        warn(
            f"The loadings on {listing(mixed)} differ in sign. Reliability is that of the plain sum of the items, so "
            "reverse any that are worded the other way before fitting."
        )
    has_errors = fitted.has_standard_errors and not fitted.singular.any()
    # A share that the model fixes at 1 has no error beyond rounding.
    errors = np.sqrt(np.abs(variances)).round(14) if has_errors else variances * np.nan
    columns = _columns(fitted, listed)
    by_group: list[dict[str, dict[str, float]]] = [{} for _ in fitted.labels]
    names = (*COEFFICIENTS, *(f"{name}_se" for name in COEFFICIENTS))
    for ((group, factor), score), numbers in zip(scores.items(), np.hstack([values, errors]), strict=False):
        row = dict(zip(names, numbers, strict=True))
        is_single = score.items.sum() == 1
        by_group[group][factor] = {name: np.nan if is_single and "alpha" in name else row[name] for name in columns}
    return by_group


def _columns(fitted: Fitted, scores: list[_SumScore]) -> list[str]:
    """Return the usual coefficients and their errors, and then those that say something of this model."""
    columns = [*COEFFICIENTS[:4], *(f"{name}_se" for name in COEFFICIENTS[:4])]
    items = [(int(score.group), item) for score in scores for item in np.flatnonzero(score.items)]
    if len(set(items)) < len(items):
        columns += ["ecv", "ecv_se"]
    if fitted.family.ordinal_categories:
        columns += ["alpha_ordinal", "alpha_ordinal_se"]
    return columns


def _sum_scores(layout: Layout) -> tuple[dict[tuple[int, str], _SumScore], int]:
    """Return the sum score of each group and factor, and the highest order of a factor."""
    table, scores, depth = layout.table, {}, 1
    nodes = np.zeros(layout.width, np.int32)
    nodes[: len(table.observed)] = list(map(layout.node, table.observed))
    for number, group in enumerate(table.groups):
        ends, indicators = np.full((2, layout.sizes[2]), -1, np.int32), defaultdict(set)
        for place, row in enumerate(table.rows):
            if row.group == number and row.op == "=~" and row.value != 0:
                ends[:, place] = layout.node(row.rhs), layout.node(row.lhs)
                indicators[row.lhs].add(row.rhs)
        for factor in group.latent:
            reached: set[str] = set()
            frontier, order = {factor}, 0
            while frontier := {name for cause in frontier for name in indicators[cause]}:
                reached, order = reached | frontier, order + 1
                if order > len(group.latent):
                    raise JaxsemError(f"Reliability is not defined for {factor}, whose loadings form a loop.")
            items = np.zeros(layout.width, bool)
            items[: len(table.observed)] = [name in reached for name in table.observed]
            if items.any():
                scores[number, factor] = _SumScore(np.array(number), np.array(layout.node(factor)), nodes, items, ends)
                depth = max(depth, order)
    return scores, depth


def _common_part(model: PathModel, theta: Theta, score: _SumScore, depth: int) -> tuple[Array, ...]:
    """Return the items' loadings through any lower factors, the factor's variance, and the items' variances.

    Those are the whole ones and then the residual ones.
    """
    totals, residuals = structure_of(model, theta).variances[score.group]
    values = jnp.where(score.ends[0] >= 0, model.values(theta), 0.0)
    step, effects = (jnp.arange(len(totals)) == score.factor).astype(float), jnp.zeros(len(totals))
    for _ in range(depth):
        step = jnp.zeros(len(totals)).at[score.ends[0]].add(values * step[score.ends[1]])
        effects += step
    return effects[score.nodes] * score.items, totals[score.factor], totals[-len(score.items) :], residuals[score.nodes]


def _coefficients(
    model: PathModel,
    theta: Theta,
    sample: MomentArrays,
    score: _SumScore,
    depth: int,
    of_items: Callable[..., ItemCovariances],
) -> Coefficients:
    (loadings, variance, totals, residuals), items = _common_part(model, theta, score, depth), score.items.astype(float)
    cov = of_items(variance * outer(loadings, loadings), totals, *take((model.implied(theta), sample), score.group))
    true, of_model, of_sample = (items @ matrix @ items for matrix in (cov.common, cov.fitted, cov.sample))
    weights = items / jnp.where(score.items, totals, 1.0)
    ecv = variance * loadings**2 @ weights / ((totals - residuals) @ weights)
    responses = cov.sample if cov.responses is None else cov.responses
    of_responses = _alpha(responses * lax.rsqrt(outer(diagonal(responses), diagonal(responses))), items)
    ave = cov.extracted @ items / (cov.totals @ items)
    return jnp.stack([_alpha(cov.sample, items), true / of_model, true / of_sample, ave, ecv, of_responses])


def _alpha(cov: Float[Array, "p p"], items: Float[Array, " p"]) -> Array:
    return items.sum() / jnp.maximum(items.sum() - 1, 1) * (1 - diagonal(cov) @ items / (items @ cov @ items))


@Kernel
def _with_variances(
    choices: Static,
    method: Method,
    model: PathModel,
    observed: Observed,
    solution: tuple[Theta, Bool[Array, " r"], ParameterMatrix],
    scores: _SumScore,
) -> tuple[Float[Array, "k 6"], Float[Array, "k 6"], Bool[Array, " k"]]:
    """Return the coefficients of each sum score, their variances, and whether its loadings differ in sign."""
    (depth, of_items, distribution_free), (theta, active, vcov) = choices, solution
    inference = MomentInference.at(method, model, observed, theta, active)
    sample, fit, given = inference.sample, inference.reported, inference.model
    assert isinstance(given, PathModel)

    def with_slopes(score: _SumScore) -> tuple[Array, ...]:
        def of(theta: Theta, moments: Vectors) -> Coefficients:
            return _coefficients(given, theta, sample.from_vector(moments), score, depth, of_items)

        values, pull_back = jax.vjp(of, theta, sample.vector())
        loadings = _common_part(given, theta, score, depth)[0]
        return values, *jax.vmap(pull_back)(jnp.eye(len(values))), jnp.any(loadings > 0) & jnp.any(loadings < 0)

    values, in_theta, in_moments, mixed_signs = lax.map(with_slopes, scores)
    in_theta, in_moments = in_theta.reshape(values.size, -1), in_moments.reshape(values.size, *in_moments.shape[2:])
    # To first order θ̂ moves by A¹¹ Σ γ δ̇'W dt, so a function of both θ̂ and t is a function of t alone.
    rows = in_moments.swapaxes(0, 1) / fit.shares[:, None, None] + in_theta @ fit.bread @ fit.weighted
    gamma = inference.gamma if distribution_free else inference.assumed_gamma(sample)
    through_moments = diagonal(pooled(gamma.apply(rows), rows, fit.shares)) / observed.multiplier
    through_theta = ((in_theta @ vcov) * in_theta).sum(1)
    variances = jnp.where(_USES_SAMPLE, through_moments.reshape(values.shape), through_theta.reshape(values.shape))
    return values, variances, mixed_signs
