"""Why a likelihood with an integral or with categorical outcomes has no maximum inside its parameter space."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxsem.data.names import in_group
from jaxsem.errors import listing
from jaxsem.inference.fitted import Fitted
from jaxsem.linalg.units import correlations
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.status import Status

# A variance in its natural unit, or an eigenvalue of a correlation matrix, that counts as zero.
_ZERO = 1e-4
# The standard deviation of a linear predictor over that of its residual. For a logit that is a slope of 11.
_STEEP = 6.0


def degeneracies(fitted: Fitted) -> Iterator[str]:
    """Yield a message for each variance on its boundary, and for each outcome that is separated perfectly."""
    model = fitted.model
    if not isinstance(model, LikelihoodModel) or fitted.status == Status.BAD_START or fitted.table.classes > 1:
        return
    if model.integrates and not fitted.converged:
        yield from _boundaries(fitted)
    if fitted.family.categorical is not None:
        yield from _separations(fitted)


def _boundaries(fitted: Fitted) -> Iterator[str]:
    table, scale = fitted.table, fitted.outcome.start.scale
    for group, label in enumerate(fitted.labels):
        cov = np.zeros((len(table.latent),) * 2)
        for row, value in zip(table.rows, fitted.values, strict=True):
            if row.group != group or row.op != "~~" or not set(row.ends) <= set(table.latent):
                continue
            if row.is_variance and row.index >= 0 and abs(value) < _ZERO * scale[row.index]:
                yield (
                    f"The variance {fitted.describe(row)} is on its boundary of zero, and an integral cannot go "
                    "beyond that. Fix it at 0, or leave the factor out."
                )
                continue
            first, second = map(table.latent.index, row.ends)
            cov[first, second] = cov[second, first] = value
        varying = np.flatnonzero(cov.diagonal() > 0)
        values, vectors = np.linalg.eigh(correlations(cov[np.ix_(varying, varying)]))
        if len(values) and values[0] < _ZERO:
            names = listing(table.latent[place] for place in varying[np.abs(vectors[:, 0]) > 0.05])
            yield (
                f"The factors {names}{in_group(label)} are on the boundary where they correlate perfectly, and an "
                "integral cannot go beyond that. The data support fewer factors."
            )


def _separations(fitted: Fitted) -> Iterator[str]:
    table, categorical = fitted.table, fitted.family.categorical
    assert categorical is not None
    groups, uses = fitted.observed.rows.unpacked(), Counter(row.index for row in table.rows)
    separated = {}
    for row in table.free_rows if fitted.settings.penalty is None else ():
        outcome, cause = row.ends
        is_count = outcome in categorical.counts
        is_categorical = is_count or outcome in categorical.ordinal
        if row.is_path and uses[row.index] == 1 and cause in table.observed and is_categorical:
            both = groups[row.group][:, [table.observed.index(outcome), table.observed.index(cause)]]
            responses, values = both[~np.isnan(both).any(1)].T
            if any(_is_separated(responses, sign * values, is_count=is_count) for sign in (1, -1)):
                separated[row.group, outcome] = cause
    for (group, outcome), cause in separated.items():
        yield (
            f"'{cause}' separates the values of '{outcome}' perfectly{in_group(fitted.labels[group])}, so that its "
            "slope has no finite estimate. Leave that path out, or merge the values that are rare."
        )
    layout = fitted.analysis.path_specification("A categorical outcome").layout
    for group, (totals, residuals) in enumerate(fitted.structure.variances if categorical.ordinal else ()):
        for name in (name for name in categorical.ordinal if (group, name) not in separated):
            if totals[layout.node(name)] > (1 + _STEEP**2) * residuals[layout.node(name)]:
                yield (
                    f"The categories of '{name}'{in_group(fitted.labels[group])} are separated perfectly, or nearly "
                    "so: its causes leave it almost no residual. Its slopes may have no finite estimates, and their "
                    "errors mean nothing. It may be a function of other variables; leave it out, or fix its slope."
                )


def _is_separated(responses: np.ndarray, values: np.ndarray, *, is_count: bool) -> bool:
    """Tell whether the likelihood rises without end as the slope in the `values` does."""
    if is_count:
        return bool(np.ptp(values) > 0 and (values[responses > 0] == values.max()).all())
    splits = (responses <= code for code in np.unique(responses)[:-1])
    return all(values[is_below].max() <= values[~is_below].min() for is_below in splits)
