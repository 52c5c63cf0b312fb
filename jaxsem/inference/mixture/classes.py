"""What a mixture says of its classes: each case's probabilities, the shares, the entropy and the profiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsem.arrays import Array, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError
from jaxsem.estimators.units import anchored, by_unit
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.estimates import errors_of
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.model.classes import CLASS, ClassModel, normalized
from jaxsem.model.table import Row
from jaxsem.pytree import take
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.selection import Selection
from jaxsem.sample.units import Units

_CERTAIN_LOGIT = 15.0
_classified = WeakKeyDictionary[Fitted, tuple[np.ndarray, np.ndarray]]()


def posterior(model: ClassModel, theta: Theta, units: Units) -> Float[Array, "classes n"]:
    """Return each unit's probability of each class, given its data."""
    group = np.array(0)
    joint = by_unit(lambda block: model.class_logliks(theta, group, block), model, anchored(model, theta, group, units))
    return normalized(joint)[0]


def posterior_of_cases(model: ClassModel, theta: Theta, cases: GroupedCases) -> Float[Array, "n classes"]:
    units = Units.of(take(cases.stacks[0], 0))
    return units.unmerged(posterior(model, theta, units.merged()).T)


@Kernel
def classified(model: ClassModel, theta: Theta, cases: GroupedCases) -> tuple[Any, Any]:
    """Return each case's probabilities, and its share in the sample. Both include any padding."""
    return posterior_of_cases(model, theta, cases), cases.stacks[0].share[0]


@Kernel
def _shares(model: ClassModel, theta: Theta, cases: GroupedCases) -> tuple[Any, Any]:
    units = Units.of(take(cases.stacks[0], 0)).merged()
    return model.shares(theta, units), jacobian_rows(lambda at: model.shares(at, units), theta)


@Kernel
def _profiles(model: ClassModel, theta: Theta) -> tuple[Any, Any]:
    return model.profiles(theta), jacobian_rows(lambda at: model.profiles(at).ravel(), theta)


@Kernel
def _bound_parameters(model: ClassModel, theta: Theta, active: Array) -> Array:
    return jacobian_rows(model.constraints, theta) ** 2 @ active > 0


def class_model(fitted: Fitted, subject: str) -> ClassModel:
    if not isinstance(fitted.model, ClassModel):
        raise JaxsemError(f"{subject} needs a mixture, which the option classes= asks for.")
    fitted.require_converged(subject)
    return fitted.model.without_definitions().given(fitted.padded_sample)


def class_numbers(fitted: Fitted) -> pd.RangeIndex:
    return pd.RangeIndex(1, fitted.table.classes + 1, name=CLASS)


def of_own_cases(fitted: Fitted, subject: str, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities of the fit's cases, and each case's share in the sample, padded to any `length`."""
    if fitted not in _classified:
        _classified[fitted] = classified(class_model(fitted, subject), fitted.theta, fitted.observed.rows)
    return take(_classified[fitted], slice(length or int(fitted.observed.size.sum())))


def class_probabilities(fitted: Fitted, selection: Selection) -> pd.DataFrame:
    model = class_model(fitted, "A class probability")
    found = classified(model, fitted.theta, fitted.family.cases(replace(selection, survey=None), fitted.table))[0]
    return selection.by_case([pd.DataFrame(found[: len(selection.positions)], columns=class_numbers(fitted))])


def class_table(fitted: Fitted) -> pd.DataFrame:
    probabilities = of_own_cases(fitted, "The table of classes")[0]
    shares, slopes = _shares(class_model(fitted, "The table of classes"), fitted.theta, fitted.observed.rows)
    assigned = np.bincount(probabilities.argmax(1), minlength=len(shares))
    columns = {"share": shares, "se": errors_of(fitted, slopes), "cases": shares * len(probabilities)}
    return pd.DataFrame(columns | {"assigned": assigned}, class_numbers(fitted))


def classification(fitted: Fitted) -> pd.DataFrame:
    """Return the mean probability of each class among the cases whose most probable class is that of the row."""
    probabilities, shares = of_own_cases(fitted, "The classification table")
    sums = (np.eye(fitted.table.classes)[probabilities.argmax(1)].T * shares) @ probabilities
    means = sums / np.where(sums.any(1), sums.sum(1), np.nan)[:, None]
    return pd.DataFrame(means, class_numbers(fitted), list(class_numbers(fitted)))


def entropy(fitted: Fitted) -> float:
    """Return 1 + Σ p log p / (N log K), which is 1 where each case's class is certain."""
    if fitted.table.classes == 1:
        return np.nan
    probabilities, shares = of_own_cases(fitted, "The entropy")
    terms = probabilities * np.log(np.maximum(probabilities, 1e-300))
    return float(1 + shares @ terms.sum(1) / np.log(fitted.table.classes))


def profiles(fitted: Fitted) -> pd.DataFrame:
    model, names = class_model(fitted, "A profile"), list(fitted.family.profile_names(fitted.table))
    values, slopes = _profiles(model, fitted.theta)
    rows = [(number, *name) for number in class_numbers(fitted) for name in names]
    frame = pd.DataFrame(rows, columns=[CLASS, "variable", "category"], dtype=object).astype({CLASS: int})
    return frame.assign(est=values.ravel(), se=errors_of(fitted, slopes))


def separated(fitted: Fitted) -> Sequence[Row]:
    """Return the slopes that move a class's logit, over their predictor's range, further than data can show."""
    table = fitted.table
    if not table.class_predictors:
        return ()
    ranges = dict(zip(table.columns, np.ptp(fitted.observed.rows.unpacked()[0], axis=0), strict=True))
    slopes = (row for row in table.free_rows if row.is_logit and row.rhs)
    errors = np.sqrt(np.abs(fitted.vcov.diagonal()))
    return [
        row
        for row in slopes
        if abs(fitted.theta[row.index]) * ranges[row.rhs] > _CERTAIN_LOGIT
        and not errors[row.index] < abs(fitted.theta[row.index])
    ]


def on_boundary(fitted: Fitted) -> Sequence[Row]:
    """Return the thresholds at which the model's own bounds bind."""
    active = fitted.active & (np.arange(len(fitted.active)) >= len(fitted.table.constraints))
    if not active.any():
        return ()
    bound = _bound_parameters(class_model(fitted, "A bound"), fitted.theta, active.astype(float))
    return [row for row in fitted.table.free_rows if bound[row.index] and row.op == "|"]
