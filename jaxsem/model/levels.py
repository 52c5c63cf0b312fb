"""The two levels of a model: their places in its arrays, and its default means, of which only the sum matters."""

from collections.abc import Collection
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import Array, namespace, widened
from jaxsem.linalg.products import outer
from jaxsem.model.table import ParameterTable, Row

#: The places of the two levels along a level axis.
WITHIN, BETWEEN = 0, 1

AnyArray = TypeVar("AnyArray", bound=Array)


def by_level(array: AnyArray) -> AnyArray:
    """Split an axis that has each level of each group, as a path model's does, into the groups and the levels."""
    return cast(AnyArray, array.reshape(-1, 2, *array.shape[1:]))


def levels_of_columns(table: ParameterTable) -> Bool[np.ndarray, "groups 2 columns"]:
    """Mark the levels at which each of the table's columns is. One that only moderates is at level 2."""
    present = np.array(widened(by_level(table.present), len(table.columns)))
    present[:, BETWEEN, len(table.observed) :] = True
    return present


class Parts(NamedTuple):
    """The total mean μ, the covariances Σ_w within clusters, and the covariances Σ_b between them."""

    mean: Array
    within: Array
    between: Array

    @classmethod
    def of(cls, mean: Array, cov: Array, present: Bool[Array, "*groups 2 p"]) -> Self:
        """Return those of moments that have a level axis, with zeros for the variables that a level lacks."""
        xp = namespace(mean, cov, present)
        cov = xp.where(outer(present, present), cov, 0.0)
        return cls(xp.where(present, mean, 0.0).sum(-2), cov[..., WITHIN, :, :], cov[..., BETWEEN, :, :])


def place_means(table: ParameterTable) -> None:
    """Leave each mean free at one level only, which is level 2 wherever there is a choice.

    What the text says is kept. The table is not yet numbered, and one without levels is not changed.
    """
    if table.levels == 1:
        return
    rows = [[row for row in table.rows if row.group == number] for number in range(len(table.groups))]
    for number, sample in enumerate(table.of_samples):
        lower, upper = rows[2 * number : 2 * number + 2]
        for row in upper:
            # A covariate of level 2 that level 1 explains has a mean that depends on the model there.
            if row.op == "~1" and row.given and row.lhs not in sample.covariates:
                row.given, row.value = False, None
        factors = set(table.latent) - set(table.slopes)
        shifted = [row.lhs for row in upper if row.op == "~1" and row.value is None and row.lhs in factors]
        of_level_two, moved = table.groups[2 * number + 1].observed, affected(upper, shifted) & set(table.observed)
        for row in lower:
            if row.op == "~1" and row.position is None and row.value is None:
                factor_repeats = row.lhs in table.latent and not moved.isdisjoint(affected(lower, [row.lhs]))
                row.value = 0.0 if row.lhs in of_level_two or factor_repeats else None


def affected(rows: list[Row], causes: Collection[str]) -> set[str]:
    """Return the variables to which a chain of paths leads from one of the `causes`."""
    paths, reached = [row.ends for row in rows if row.is_path], set(causes)
    while new := {target for target, cause in paths if cause in reached} - reached:
        reached |= new
    return reached - set(causes)
