"""Where the results of a fit are not lavaan's, and would be with `mimic="lavaan"`."""

from collections.abc import Iterator

from jaxsem.corrections import DEPARTURES, Correction
from jaxsem.estimators.least_squares import DWLS, ULS
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.statistics.core import Errors


def _relates_products(fitted: Fitted) -> bool:
    """Whether a product has a covariance that the text leaves out."""
    products = {(number, name) for number, group in enumerate(fitted.table.groups) for name in group.related_products}
    unwritten = (row for row in fitted.table.rows if row.op == "~~" and not row.is_variance and row.position is None)
    return any((row.group, row.rhs) in products for row in unwritten)


def _changing(fitted: Fitted) -> Iterator[Correction]:
    """Yield each correction that changes a fit, if it is in force."""
    # lavaan keeps cases that lack a covariate under `ml.x` alone, and then fixes the covariates' moments.
    if fitted.settings.lacks_covariates and not (fitted.settings.missing == "ml.x" and fitted.table.fixed_x):
        yield Correction.INCOMPLETE_COVARIATES
    if _relates_products(fitted):
        yield Correction.PRODUCT_COVARIANCES
    if fitted.table.products:
        yield Correction.STANDARDIZED_PRODUCTS
    conditions_differ = any(block.differ_from_lavaans for block in fitted.model.outline.blocks)
    if conditions_differ and fitted.has_errors_by_formula and "rotation_se" not in fitted.analysis.call.options:
        yield Correction.ROTATION_ERRORS
    stage, reference = fitted.analysis.stage, fitted.reference_misfit
    estimators = stage.estimator if stage else None, reference.estimator if reference else None
    yield from fitted.family.departures(fitted.table, fitted.analysis.call.options, *estimators)


def departures(fitted: Fitted) -> list[str]:
    """Return a few words on each way in which this fit differs from lavaan's."""
    settings = fitted.settings
    changing = settings.corrections.intersection(_changing(fitted))
    words = [text for correction, text in DEPARTURES.items() if correction in changing]
    inefficient = isinstance(settings.estimator, ULS | DWLS) and not settings.conventions.trusts_weight
    if inefficient and settings.se is Errors.STANDARD and not settings.conventions.lisrel:
        words.append("the errors and the test do not take the weights for efficient")
    return words
