"""Cutoffs for fit indices, simulated for one factor model and sample size (McNeish and Wolf, 2023).

The fitted model is the true population. Each level of misfit adds to it something more that the model omits: a
cross-loading where there are several factors, and residual correlations where there is one.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.batch.running.own_statistic import Recorded
from jaxsem.batch.studies.further_results import sample_moments, srmr_recipe
from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError
from jaxsem.estimators.least_squares import DWLS, ULS
from jaxsem.estimators.likelihood import ML
from jaxsem.families.base import Family
from jaxsem.families.needs import Need
from jaxsem.inference.assessment import indices
from jaxsem.inference.assessment.fit_measures import fit_measures
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.estimates import standardized_values
from jaxsem.inference.significance import references
from jaxsem.inference.significance.catalogue import Recipe
from jaxsem.inference.significance.references import Basis, Numbers, Verdict
from jaxsem.inference.statistics import misfit
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.model.table import Key, ParameterTable, key_of
from jaxsem.moments.observed import Conventions, Observed
from jaxsem.pipeline.fitting import fit_baseline
from jaxsem.pytree import take
from jaxsem.syntax.printer import quote_name

INDICES = ("srmr", "rmsea", "cfi")
#: A cutoff must keep this share of the true models, and reject this share of the false ones.
CERTAINTY = 0.95
# An added loading is at most this share of the one that would leave its item no residual variance.
_MOST_OF_LIMIT = 0.95
_RESIDUAL_CORRELATION = 0.3


class Omission(NamedTuple):
    """A loading or residual correlation that the model omits, with its standardized `size`.

    A loading adds the share `explained` of its item's variance.
    """

    key: Key
    size: float
    explained: float = 0.0


def is_ordinal(fitted: Fitted) -> bool:
    return bool(fitted.family.ordinal_categories)


def check_factor_model(fitted: Fitted) -> None:
    """Refuse a fit for which the levels of misfit are not defined, or whose indices are not those simulated."""
    subject, settings, table = "Simulating cutoffs", fitted.settings, fitted.table
    fitted.analysis.path_specification(subject)
    fitted.require_identified(subject)
    conventions = settings.conventions
    plain = not (conventions.lisrel or conventions.augmented or conventions.mplus)
    if is_ordinal(fitted):
        plain &= isinstance(settings.estimator, DWLS | ULS) and settings.scaled_test == "scaled.shifted"
        if not plain or settings.design or len(fitted.labels) > 1 or settings.missing == "pairwise":
            raise JaxsemError(
                f"{subject} draws complete, independent cases of one group, and with ordinal items needs a fit to "
                "such data by WLSMV or ULSMV."
            )
    else:
        fitted.settings.require(subject, Need.MEAN_COV)
        plain &= settings.has(Need.LIKELIHOOD) and isinstance(settings.estimator, ML) and not settings.scaled_test
        if not plain or conventions.unbiased or conventions.unbiased_matrix:
            raise JaxsemError(
                f"{subject} draws complete normal data, and so needs a fit by ML with its default options."
            )
        fitted.analysis.check_one_matrix(subject)
    is_measurement = all(row.op == "=~" and row.rhs in table.observed for row in table.rows if row.is_path)
    if not table.latent or not is_measurement or table.blocks:
        raise JaxsemError(f"{subject} needs confirmatory first-order factors, and no regressions.")
    if not fitted.admissible or fitted.basis.df <= 0:
        raise JaxsemError(f"{subject} needs an admissible solution with at least one degree of freedom.")


def _by_key(fitted: Fitted, values: np.ndarray) -> dict[Key, float]:
    """Means matter only beside thresholds, and a population's scales follow from its variances."""
    left_out = ("~*~",) if is_ordinal(fitted) else ("~*~", "~1")
    rows = zip(fitted.table.rows, values, strict=False)
    return {row.key: float(value) for row, value in rows if row.op not in left_out}


def omissions(fitted: Fitted, corrections: Collection[Correction] = frozenset(Correction)) -> list[list[Omission]]:
    """Return what each level adds. An item that already has a cross-loading or a residual covariance is passed over."""
    values = _by_key(fitted, standardized_values(fitted))
    loadings = {(factor, item): value for (factor, op, item), value in values.items() if op == "=~" and value}
    covarying = [(lhs, rhs) for (lhs, op, rhs), value in values.items() if op == "~~" and lhs != rhs and value]
    taken = {name for pair in covarying for name in pair}
    items = [item for _, item in loadings]
    free = [pair for pair in loadings if pair[1] not in taken and items.count(pair[1]) == 1]
    free.sort(key=lambda pair: abs(loadings[pair]))
    if len(fitted.table.latent) == 1:
        levels = _residual_correlations({item: loadings[factor, item] for factor, item in free})
    else:
        pairs_once = Correction.MISFIT_LEVELS in corrections
        levels = [[added] for added in _cross_loadings(values, loadings, free, fitted.table.latent, pairs_once)]
    if not levels:
        raise JaxsemError("Simulating cutoffs needs items with no cross-loading and no residual covariance.")
    return levels


def _residual_correlations(loadings: dict[str, float]) -> list[list[Omission]]:
    """Pair the items off from the weakest, so that a third, two thirds and then all of them have a correlation."""
    items = list(loadings)
    pairs = [
        # With the sign of what the two already share, reversing an item changes nothing.
        Omission(key_of(item, "~~", other), float(np.copysign(_RESIDUAL_CORRELATION, loadings[item] * loadings[other])))
        for item, other in zip(items[::2], items[1::2], strict=False)
    ]
    # Among four items, a second pair is the same misfit as the first.
    pairs = pairs[:1] if len(items) == 4 else pairs
    ends = sorted({max(len(pairs) * thirds // 3, 1) for thirds in (1, 2, 3)}) if pairs else []
    return [pairs[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _cross_loadings(
    values: dict[Key, float],
    loadings: dict[tuple[str, str], float],
    free: list[tuple[str, str]],
    factors: tuple[str, ...],
    pairs_once: bool,
) -> Iterator[Omission]:
    """Yield one loading fewer than there are factors, or as many as the `free` items allow.

    Each takes another factor's weakest item, and gives it an equal loading on the most reliable of the other factors
    that no earlier level has paired with its own.
    """
    of_factor = {factor: [value for (owner, _), value in loadings.items() if owner == factor] for factor in factors}
    # Hancock's H, the reliability of the best weighted sum, rises with this.
    strength = {name: sum(value**2 / max(1 - value**2, 1e-12) for value in of_factor[name]) for name in factors}
    weakest: dict[str, str] = {}
    for factor, item in sorted(free, key=lambda pair: len(of_factor[pair[0]]) < 3):
        if len(of_factor[factor]) > 1:
            weakest.setdefault(factor, item)
    unpaired = {factor: [name for name in factors if name != factor] for factor in factors}
    for factor, item in list(weakest.items())[: len(factors) - 1]:
        other = max(unpaired[factor], key=strength.__getitem__)
        if pairs_once:
            unpaired[other].remove(factor)
        loading = loadings[factor, item]
        shared = loading * values.get(key_of(factor, "~~", other), 0.0)
        # With the sign of what the item already shares with that factor, reversing an item or a factor changes nothing.
        size = min(abs(loading), _MOST_OF_LIMIT * (np.sqrt(shared**2 + 1 - loading**2) - abs(shared)))
        yield Omission((other, "=~", item), float(np.copysign(size, shared)), float(size**2 + 2 * size * abs(shared)))


def populations(fitted: Fitted, levels: list[list[Omission]]) -> Iterator[str]:
    """Yield the text of the true population, and then that of each level. Every item keeps its variance."""
    values, layout = _by_key(fitted, fitted.values), fitted.analysis.path_specification("A population").layout
    variances = fitted.structure.variances[0, 0]
    for added in ([], *levels):
        for (lhs, op, rhs), size, explained in added:
            if op == "~~":
                values[lhs, op, rhs] = size * (values[lhs, op, lhs] * values[rhs, op, rhs]) ** 0.5
                continue
            of_factor, of_item = (float(variances[layout.node(name)]) for name in (lhs, rhs))
            values[lhs, op, rhs] = size * (of_item / of_factor) ** 0.5
            values[rhs, "~~", rhs] -= explained * of_item
        yield "\n".join(
            quote_name(lhs) + (f" ~ {value:.17g}*1" if op == "~1" else f" {op} {value:.17g}*{quote_name(rhs)}")
            for (lhs, op, rhs), value in values.items()
        )


# The indices of each replication.


@dataclass(frozen=True)
class _DiagonalBaseline:
    """The baseline's discrepancy, tr UΓ and tr (UΓ)², where diagonal weights fit all but the `unexplained` moments."""

    unexplained: tuple[bool, ...]

    def __call__(self, inference: MomentInference) -> Float[Array, " 3"]:
        weight, gamma = inference.expected.weight.masked(np.array([self.unexplained])), inference.gamma
        sample = inference.sample.vector()
        form = (weight.apply(sample[:, None])[:, 0] * sample).sum()
        return jnp.stack([form, gamma.trace_with(weight), gamma.squared_trace_with(weight)])


def _statistic(basis: Basis, discrepancy: Numbers, df: int, *traces: Numbers) -> Numbers:
    """Return the standard statistic, or with `traces` the scaled and shifted one."""
    statistic = basis.multiplier * discrepancy
    return references.shifted(statistic, df, *traces).statistic if traces else statistic


def _as_it_is(basis: Basis, index: Numbers) -> Verdict:
    return Verdict(index, np.nan, np.nan)


def _rmsea(basis: Basis, *traces: Numbers) -> Verdict:
    excess = _statistic(basis, basis.discrepancy, basis.df, *traces) - basis.df
    return _as_it_is(basis, indices.rmsea_values(excess, basis.df, basis.multiplier, 1))


def _cfi(baseline_df: int, basis: Basis, baseline: Numbers, *traces: Numbers) -> Verdict:
    discrepancy, *baseline_traces = np.atleast_2d(baseline.T)
    of_baseline = _statistic(basis, discrepancy, baseline_df, *baseline_traces) - baseline_df
    excess = _statistic(basis, basis.discrepancy, basis.df, *traces) - basis.df
    return _as_it_is(basis, indices.cfi_values(excess, of_baseline))


def _normal_cfi(family: Family, table: ParameterTable, baseline_df: int, basis: Basis, samples: Any) -> Verdict:
    observed = (Observed(take(samples, number), np.ones(1), Conventions()) for number in range(len(samples.cov)))
    solutions = filter(None, (family.baseline_solution(table, ML(), sample) for sample in observed))
    return _cfi(baseline_df, basis, np.array([discrepancy for _, discrepancy in solutions]))


def recorded_indices(fitted: Fitted) -> dict[str, Recorded]:
    """Return the `INDICES` as statistics of a study. With ordinal items the RMSEA and the CFI are the scaled ones."""
    family, table = fitted.family, fitted.table
    covariances = {f"{first}~~{second}" for first, second in combinations(table.observed, 2)}
    traces = (misfit.trace, misfit.squared_trace) if is_ordinal(fitted) else ()
    if traces:
        baseline = _DiagonalBaseline(tuple(name in covariances for name in family.moment_names(table)))
        cfi = Recipe(partial(_cfi, len(covariances)), (baseline, *traces))
    else:
        cfi = Recipe(partial(_normal_cfi, family, family.baseline(table), len(covariances)), (sample_moments,))
    recipes = srmr_recipe(family, table, np.ones(1)), Recipe(_rmsea, traces), cfi
    return {name: Recorded(recipe, name) for name, recipe in zip(INDICES, recipes, strict=True)}


def _cutoff(name: str, true: np.ndarray, false: np.ndarray) -> dict[str, float]:
    """Return an index's cutoff, or NaN if it has none, and its power at the value that keeps 95% of true models."""
    sign = -1.0 if name == "cfi" else 1.0
    true, false = (sign * values[np.isfinite(values)] for values in (true, false))
    if not (len(true) and len(false)):
        return {name: np.nan, f"{name}_power": np.nan}
    keeping, rejecting = np.quantile(true, CERTAINTY), np.quantile(false, 1 - CERTAINTY)
    return {name: sign * rejecting if rejecting > keeping else np.nan, f"{name}_power": (false > keeping).mean()}


def cutoff_table(levels: list[list[Omission]], indices: pd.DataFrame) -> pd.DataFrame:
    """Return each level's cutoffs from the simulated `indices`, in which level 0 is the true model."""
    rows = []
    for level, added in enumerate(levels, 1):
        row: dict[str, object] = dict.fromkeys(INDICES)
        for name in INDICES:
            row |= _cutoff(name, *(indices.loc[model, name].to_numpy() for model in (0, level)))
        rows.append(row | {"omitted": ", ".join("".join(omission.key) for omission in added), "size": added[0].size})
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="level"))


def observed_indices(fitted: Fitted) -> pd.Series:
    """Return the fit's own values of the indices that are simulated."""
    measures = fit_measures(fitted, fit_baseline(fitted))
    return pd.Series({name: measures[name + "_scaled" * (is_ordinal(fitted) and name != "srmr")] for name in INDICES})
