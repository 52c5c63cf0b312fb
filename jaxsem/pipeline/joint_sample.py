"""All the imputations of a data set as one sample, which has the size of one of them."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import collected_warnings
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.statistics.core import Method
from jaxsem.limits import check_dense
from jaxsem.linalg.products import outer
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.first_stage import FirstStage
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.fitting import fit, with_estimator
from jaxsem.pytree import stack
from jaxsem.sample.selection import Selection
from jaxsem.sample.survey import Survey


def fit_jointly(fits: Sequence[Fitted]) -> Fitted:
    """Fit the model to all the imputations at once, with no errors or tests."""
    first, estimator = fits[0], fits[0].settings.estimator
    analysis = _with_all_rows(fits) if estimator.is_full_information else _with_mean_moments(fits)
    if estimator.weighs_by_gamma or first.reference_misfit is not None:
        analysis = with_mean_gamma(analysis, fits)
    method = Method(estimator, structured=first.settings.method.structured)
    settings = replace(with_estimator(first.settings, estimator), method=method, optimizer=first.settings.optimizer)
    return _from_estimates_of(first, replace(analysis, settings=settings))


def fit_with_joint_weight(fits: Sequence[Fitted], joint: Fitted) -> Sequence[Fitted]:
    """Return fits to the imputations whose discrepancies exceed the joint one only by the variance of their moments.

    A weight made from each imputation's own Γ moves with those moments, and would add a share of the misfit itself.
    """
    if not joint.settings.estimator.weighs_by_gamma:
        return fits
    samples = (replace(joint.observed, estimated=fitted.observed.unscaled) for fitted in fits)
    return [_from_estimates_of(joint, replace(joint.analysis, observed=sample)) for sample in samples]


def _from_estimates_of(fitted: Fitted, analysis: Analysis) -> Fitted:
    return fit(analysis, fitted.theta[: len(fitted.table.free_rows)])


def _with_mean_moments(fits: Sequence[Fitted]) -> Analysis:
    """Stacked rows would give the same means and covariances, but count m times in a divisor or an empty cell."""
    samples = [fitted.observed for fitted in fits]
    sizes, moments, variances = stack([(part.size, part.unscaled, part.kept_variances) for part in samples])

    def mean(values: Float[Array, "imputations groups ..."]) -> np.ndarray:
        return np.einsum("ig,ig...->g...", sizes / sizes.sum(0), values)

    joint, variances = jax.tree.map(mean, (moments, variances))
    if isinstance(joint, MeanCov):
        joint = MeanCov(joint.mean, joint.cov + mean(outer(moments.mean - joint.mean, moments.mean - joint.mean)))
    observed = replace(samples[0].moments_only(), estimated=joint, size=sizes.mean(0), kept_variances=variances)
    return replace(fits[0].analysis, observed=observed)


@Kernel
def _gamma(observed: Observed, exogenous: Bool[Array, "groups p"] | None) -> Float[Array, "groups t t"]:
    return observed.gamma(exogenous).dense()


def with_mean_gamma(joint: Analysis, fits: Sequence[Fitted]) -> Analysis:
    """Give the joint sample the mean of the imputations' Γ."""
    groups, moments = joint.observed.estimated.vector().shape
    check_dense(int(moments * np.sqrt(groups)), "Pooling this test")
    exogenous = joint.specification.compact.outline.exogenous
    total = sum(np.asarray(_gamma(fitted.observed, exogenous)) for fitted in fits)
    return replace(joint, observed=replace(joint.observed, given_gamma=np.divide(total, len(fits))))


def _with_all_rows(fits: Sequence[Fitted]) -> Analysis:
    first, stage = fits[0], fits[0].analysis.rows("Pooling")
    selection = _stacked([fitted.analysis.rows("Pooling").selection for fitted in fits])
    # Each imputation has already had its warnings.
    with collected_warnings():
        cases = first.family.cases(selection, first.table)
    stage = FirstStage.of(selection, stage.estimator, cases)
    observed = replace(first.observed.of_cases(cases, stage.fit.moments), size=cases.size / len(fits))
    return replace(first.analysis, observed=observed, stage=stage)


def _stacked(selections: Sequence[Selection]) -> Selection:
    """The selections have the model's names for the variables and the same order of groups, whatever the files had."""
    groups = tuple(
        replace(
            copies[0],
            values=np.concatenate([rows.values for rows in copies]),
            positions=np.concatenate([rows.positions for rows in copies]),
        )
        for copies in zip(*(selection.groups for selection in selections), strict=True)
    )
    surveys = [selection.survey for selection in selections if selection.survey is not None]
    return replace(selections[0], groups=groups, survey=_side_by_side(surveys) if surveys else None)


def _side_by_side(surveys: Sequence[Survey]) -> Survey:
    """Give each imputation clusters and strata of its own."""
    first = surveys[0]
    clusters_before = np.cumsum([0, *(len(part.strata) for part in surveys)])
    strata_before = np.cumsum([0, *(len(part.stratum_sizes) for part in surveys)])
    clusters = [
        [numbers + before for numbers in part.clusters] for part, before in zip(surveys, clusters_before, strict=False)
    ]
    weights = [part.weights for part in surveys if part.weights is not None]
    return replace(
        first,
        clusters=[np.concatenate(group) for group in zip(*clusters, strict=True)],
        strata=np.concatenate([part.strata + before for part, before in zip(surveys, strata_before, strict=False)]),
        weights=[np.concatenate(group) for group in zip(*weights, strict=True)] or None,
        cluster_labels=first.cluster_labels and [label for part in surveys for label in part.cluster_labels or ()],
        stratum_labels=first.stratum_labels and [label for part in surveys for label in part.stratum_labels or ()],
    )
