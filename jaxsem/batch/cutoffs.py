"""Cutoffs for fit indices, simulated for one factor model and sample size (McNeish and Wolf, 2023).

The fitted model is the true population. Each level of misfit adds to it one more cross-loading that the model omits.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, Scalar
from jaxsem.batch.own_statistic import Replicate
from jaxsem.errors import JaxsemError
from jaxsem.estimators.likelihood import ML
from jaxsem.inference import measures
from jaxsem.inference.estimates import standardized_values
from jaxsem.inference.fitted import Fitted
from jaxsem.linalg.inverse import inverse_logdet
from jaxsem.linalg.products import diagonal, outer
from jaxsem.model.table import Key, key_of

INDICES = ("srmr", "rmsea", "cfi")
#: A cutoff must keep this share of the true models, and reject this share of the false ones.
CERTAINTY = 0.95
# An added loading is at most this share of the one that would leave its item no residual variance.
_MOST_OF_LIMIT = 0.95


class CrossLoading(NamedTuple):
    """A standardized loading that the model omits, and the share of its item's variance that it adds."""

    factor: str
    item: str
    loading: float
    explained: float


def check_factor_model(fitted: Fitted) -> None:
    """Refuse a fit for which the levels of misfit are not defined, or whose indices are not those simulated."""
    subject, settings, table = "Simulating cutoffs", fitted.settings, fitted.table
    fitted.analysis.path_specification(subject)
    fitted.analysis.require_normal_theory(subject)
    fitted.require_identified(subject)
    conventions = settings.conventions
    plain = not (conventions.unbiased or conventions.lisrel or conventions.augmented or conventions.mplus)
    if not (plain and settings.has_likelihood and isinstance(settings.estimator, ML)) or settings.scaled_test:
        raise JaxsemError(f"{subject} draws complete normal data, and so needs a fit by ML with its default options.")
    fitted.analysis.check_one_matrix(subject)
    is_measurement = all(row.op == "=~" and row.rhs in table.observed for row in table.rows if row.is_path)
    if len(table.latent) < 2 or not is_measurement:
        raise JaxsemError(f"{subject} needs two or more first-order factors, and no regressions.")
    if not fitted.admissible or fitted.basis.df <= 0:
        raise JaxsemError(f"{subject} needs an admissible solution with at least one degree of freedom.")


def _by_key(fitted: Fitted, values: np.ndarray) -> dict[Key, float]:
    return {row.key: float(value) for row, value in zip(fitted.table.rows, values, strict=False) if row.op != "~1"}


def cross_loadings(fitted: Fitted) -> list[CrossLoading]:
    """Return the loading that each level adds: one fewer than there are factors, or as many as the model allows.

    Each takes another factor's weakest item, and gives it an equal loading on the most reliable of the other factors.
    An item that already has a cross-loading or a residual covariance is passed over.
    """
    values, factors = _by_key(fitted, standardized_values(fitted)), fitted.table.latent
    loadings = {(factor, item): value for (factor, op, item), value in values.items() if op == "=~" and value}
    taken = {
        name for (lhs, op, rhs), value in values.items() if op == "~~" and lhs != rhs and value for name in (lhs, rhs)
    }
    items = [item for _, item in loadings]
    of_factor = {factor: [value for (own, _), value in loadings.items() if own == factor] for factor in factors}
    # Hancock's H, the reliability of the best weighted sum, rises with this.
    strength = {name: sum(one**2 / max(1 - one**2, 1e-12) for one in own) for name, own in of_factor.items()}
    weakest: dict[str, str] = {}
    for factor, item in sorted(loadings, key=lambda pair: (len(of_factor[pair[0]]) < 3, abs(loadings[pair]))):
        if item not in taken and items.count(item) == 1 and len(of_factor[factor]) > 1:
            weakest.setdefault(factor, item)
    added = []
    for factor, item in list(weakest.items())[: len(factors) - 1]:
        other = max((name for name in factors if name != factor), key=strength.__getitem__)
        own = loadings[factor, item]
        shared = own * values.get(key_of(factor, "~~", other), 0.0)
        # With the sign of what the item already shares with that factor, reversing an item or a factor changes nothing.
        size = min(abs(own), _MOST_OF_LIMIT * (np.sqrt(shared**2 + 1 - own**2) - abs(shared)))
        added.append(
            CrossLoading(other, item, float(np.copysign(size, shared)), float(size**2 + 2 * size * abs(shared)))
        )
    if not added:
        raise JaxsemError("Simulating cutoffs needs an item with no cross-loading and no residual covariance.")
    return added


def populations(fitted: Fitted, added: list[CrossLoading]) -> Iterator[str]:
    """Yield the text of the true population, and then that of each level. Every item keeps its variance."""
    values, layout = _by_key(fitted, fitted.values), fitted.analysis.path_specification("A population").layout
    variances = fitted.structure.variances[0, 0]
    for one in (None, *added):
        if one is not None:
            of_item, of_factor = (float(variances[layout.node(name)]) for name in (one.item, one.factor))
            values[one.factor, "=~", one.item] = one.loading * (of_item / of_factor) ** 0.5
            values[one.item, "~~", one.item] -= one.explained * of_item
        yield "\n".join(f"{lhs} {op} {value:.17g}*{rhs}" for (lhs, op, rhs), value in values.items())


def _in_sample_units(replicate: Replicate, cov: Float[Array, "p p"]) -> Float[Array, "p p"]:
    deviations = jnp.sqrt(diagonal(replicate.sample.cov))
    return cov / outer(deviations, deviations)


def _squared_residuals(replicate: Replicate) -> Scalar:
    return jnp.square(jnp.tril(_in_sample_units(replicate, replicate.sample.cov - replicate.implied.cov))).sum()


def _baseline_statistic(replicate: Replicate) -> Scalar:
    return -replicate.n * inverse_logdet(_in_sample_units(replicate, replicate.sample.cov))[1]


#: What a study must record beside the standard test.
STATISTICS = {"squared_residuals": _squared_residuals, "baseline": _baseline_statistic}


def fit_indices(fitted: Fitted, recorded: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return each replication's indices, from its standard test and its `STATISTICS`."""
    size, basis = len(fitted.table.observed), fitted.basis
    excess, of_baseline = recorded["standard"] - basis.df, recorded["baseline"] - size * (size - 1) / 2
    return {
        "srmr": np.sqrt(recorded["squared_residuals"] / fitted.specification.moment_counts.sum()),
        "rmsea": measures.rmsea_values(excess, basis.df, basis.multiplier, 1),
        "cfi": measures.cfi_values(excess, of_baseline),
    }


def cutoff(name: str, true: np.ndarray, false: np.ndarray) -> dict[str, float]:
    """Return an index's cutoff, or NaN if it has none, and its power at the value that keeps 95% of true models."""
    sign = -1.0 if name == "cfi" else 1.0
    true, false = (sign * values[np.isfinite(values)] for values in (true, false))
    if not (len(true) and len(false)):
        return {name: np.nan, f"{name}_power": np.nan}
    keeping, rejecting = np.quantile(true, CERTAINTY), np.quantile(false, 1 - CERTAINTY)
    return {name: sign * rejecting if rejecting > keeping else np.nan, f"{name}_power": (false > keeping).mean()}
