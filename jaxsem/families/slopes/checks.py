"""Refusing the models and the data whose likelihood has no closed form, or says nothing of a slope."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.twolevel.checks import varying_clusters
from jaxsem.model.levels import affected
from jaxsem.model.table import ParameterTable
from jaxsem.sample.selection import GroupRows


def check_table(table: ParameterTable) -> None:
    paths = ({(*row.ends, row.slope) for row in rows if row.slope} for rows in table.rows_by_group)
    shapes = [({*group.observed}, {*group.covariates}, group.latent, next(paths)) for group in table.groups]
    if shapes != shapes[:2] * (len(shapes) // 2):
        raise JaxsemError(
            "All groups need the same variables, covariates and random slopes. Fix a slope's variance at zero in a "
            "group where it is not random."
        )
    if table.latent_products:
        raise JaxsemError(f"A two-level model cannot have a product of factors: {listing(table.latent_products)}.")
    lower, upper = table.groups[:2]
    for row in table.random_paths:
        place, name = f"At {row.position}: the random slope '{row.slope}'", row.rhs
        if name in table.latent:
            raise JaxsemError(
                f"{place} would multiply the factor '{name}', and that likelihood has no closed form. Use an observed "
                "score of the factor, or a fixed slope."
            )
        if name in upper.observed:
            raise JaxsemError(
                f"{place} multiplies '{name}', which is at both levels. lavaan would take its latent part within "
                f"clusters, and Mplus its whole value. Keep '{name}' at level 1, as it is or centred at its clusters' "
                "means, and use a column of those means at level 2."
            )
        if name in affected(table.rows_by_group[row.group], [row.lhs]):
            raise JaxsemError(f"{place} is part of a loop, since '{name}' depends on '{row.lhs}'. Remove a path.")
    for name in table.moderators:
        if name in (*lower.observed, *table.latent):
            raise JaxsemError(
                f"In a two-level model, data.{name} must be a column that is constant within clusters. "
                + _as_product(name)
            )
        if any(
            row.ends[0] == name and (row.is_path or (row.computed and name == (row.rhs or name))) for row in table.rows
        ):
            raise JaxsemError(f"In a two-level model, the moderator '{name}' cannot itself depend on anything.")


def check_clusters(
    table: ParameterTable, rows: GroupRows, cluster: Int[np.ndarray, " n"], labels: Sequence[Any]
) -> None:
    """Check one group. `cluster` numbers each case's cluster from zero, and `labels` names the clusters."""
    columns, where = dict(zip(rows.names, rows.values.T, strict=True)), in_group(rows.label)
    for row in table.random_paths if len(labels) < len(cluster) else ():
        if not len(varying_clusters(columns[row.rhs], cluster, len(labels))[0]):
            raise JaxsemError(
                f"'{row.rhs}' is constant within every cluster{where}, so no cluster has a slope on it, and the random "
                f"slope '{row.slope}' cannot be estimated. Write '{row.lhs} ~ {row.rhs}' at level 2."
            )
    for name in table.moderators:
        for number in varying_clusters(columns[name], cluster, len(labels))[0]:
            raise JaxsemError(
                f"The moderator '{name}' varies within the cluster '{labels[number]}'{where}. In a two-level model it "
                f"must be constant there. {_as_product(name)}"
            )
        for number in np.flatnonzero(np.bincount(cluster, ~np.isnan(columns[name])) == 0).tolist():
            raise JaxsemError(
                f"The moderator '{name}' is missing in the whole cluster '{labels[number]}'{where}. Fill it in, impute "
                "it, or leave that cluster out."
            )


def _as_product(moderator: str) -> str:
    return f"At level 1, write a product of two columns, as in 'y ~ x + {moderator} + x:{moderator}'."
