"""The defaults that were put right, by name.

A call has a set of them in force. That is all of them, except that `mimic="lavaan"` leaves out those that depart from
lavaan. A saved result or a checkpoint stores its set, and so stays what it was when a later release corrects more.
"""

from collections.abc import Iterable
from enum import StrEnum

from jaxsem.errors import JaxsemError, listing

#: The option that carries the set through a call and into a file. It is not for users.
OPTION = "_corrections"


class Correction(StrEnum):
    """The values are part of the stored formats."""

    INCOMPLETE_COVARIATES = "incomplete covariates"
    CORRELATION_STRUCTURE = "correlation structure"
    PRODUCT_COVARIANCES = "product covariances"
    STANDARDIZED_PRODUCTS = "standardized products"
    ROTATION_ERRORS = "rotation errors"
    MIXED_GAMMA = "mixed gamma"
    ORDINAL_ROBUST_INDICES = "ordinal robust indices"
    ORDINAL_SCORES = "ordinal scores"
    ORDINAL_CLUSTER_WEIGHT = "ordinal cluster weight"
    FREE_THRESHOLDS = "free thresholds"
    UNDECLARED_ITEMS = "undeclared items"
    STANDARDIZED_COVARIATES = "standardized covariates"
    MPLUS_DEFAULTS = "mplus defaults"
    CHECKED_COLUMNS = "checked columns"
    SAMPLED_CLUSTERS = "sampled clusters"
    POOLED_SCALING = "pooled scaling"
    GENERATING_VALUES = "generating values"
    OBSERVED_CUT_COVARIATES = "observed cut covariates"
    MISFIT_LEVELS = "misfit levels"
    DATA_COLUMNS = "data columns"
    #: `mimic="lavaan"` also gives lavaan's formulas for least squares and for `compare`, where it once had no effect.
    LAVAAN_FORMULAS = "lavaan formulas"
    #: The calibrated test is shown unasked, and is the default where no convention names another.
    CALIBRATED_TEST = "calibrated test"


#: What is done otherwise than in lavaan, in the words of the summary.
DEPARTURES = {
    Correction.INCOMPLETE_COVARIATES: "cases that lack a covariate are kept, and the covariates are random",
    Correction.CORRELATION_STRUCTURE: "a correlation matrix is fitted as one",
    Correction.PRODUCT_COVARIANCES: "a product covaries with its parts",
    Correction.STANDARDIZED_PRODUCTS: "a product is standardized through its parts",
    Correction.ROTATION_ERRORS: "rotated loadings have exact errors",
    Correction.MIXED_GAMMA: "continuous variables beside ordinal ones are not taken for normal",
    Correction.ORDINAL_ROBUST_INDICES: "the robust fit indices allow for groups and equal thresholds",
    Correction.ORDINAL_SCORES: "factor scores allow for residual covariances",
    Correction.FREE_THRESHOLDS: "thresholds that the text leaves out are free",
}


def in_force(stored: Iterable[str] | None, *, as_lavaan: bool) -> frozenset[Correction]:
    """Return the corrections of a call, which are the `stored` ones if it comes from a file."""
    if stored is None:
        return frozenset(default for default in Correction if not (as_lavaan and default in DEPARTURES))
    if unknown := sorted(set(stored) - set(Correction)):
        raise JaxsemError(f"It was made with defaults that this jaxsem does not know ({listing(unknown)}); upgrade it.")
    return frozenset(map(Correction, stored))


def as_stored(corrections: Iterable[Correction]) -> list[str]:
    return sorted(correction.value for correction in corrections)
