"""A correlation structure: Σ = D P(θ) D, where P has a unit diagonal and the diagonal D is free (Browne, 1982).

D takes up the sampling error of the variances, which a correlation matrix does not have. The whole is a covariance
structure that no change of units affects, so every formula for covariances holds, whatever the model for P is.
"""

from dataclasses import replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Theta
from jaxsem.linalg.products import diagonal, outer, pick, pick_joined
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout
from jaxsem.model.structure import PathModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.pytree import pytree

AS_COVARIANCES = (
    "Give the variables' standard deviations, or pass correlation=False if their variances are really 1 in the units "
    "that you mean."
)


def with_scale_factors(table: ParameterTable) -> ParameterTable:
    """Append the elements of D to a numbered table, as a free row `x ~*~ x` for each observed variable."""
    scaled = [(name, number) for number, group in enumerate(table.groups) for name in group.observed]
    rows = [
        Row(name, "~*~", name, group, index=index) for index, (name, group) in enumerate(scaled, len(table.free_rows))
    ]
    return replace(table, rows=[*table.rows, *rows])


@pytree
class CorrelationModel(PathModel[MeanCov]):
    """A path model for P. Its constraints hold P's diagonal at 1, after the written ones and before a rotation's."""

    #: The places of D in θ followed by the constants.
    scale_factors: Int[Array, "groups p"]
    #: The places of the groups' own variables among those of all groups.
    scaled: Int[Array, " k"]

    def implied(self, theta: Theta) -> MeanCov:
        (mean, cov), factors = self.mean_cov(theta), pick_joined(theta, self.constants(theta), self.scale_factors)
        return MeanCov(mean, cov * outer(factors, factors))

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        others, variances = PathModel.constraints(self, theta), diagonal(self.mean_cov(theta).cov)
        written = len(others) - self.outline.rotation_conditions
        return jnp.concatenate([others[:written], pick(variances.ravel(), self.scaled) - 1, others[written:]])


class CorrelationLayout(Layout):
    """A `Layout` whose model is a `CorrelationModel`. The baseline model needs no D, and stays an ordinary one."""

    @cached_property
    def model(self) -> PathModel:
        base = super().model
        if not (rows := [row for row in self.table.rows if row.op == "~*~"]):
            return base
        outline, scaled = base.outline, [row.group * self.width + self.observed[row.lhs] for row in rows]
        factors = np.full(outline.present.shape, outline.zero + 1, np.int32)
        factors.flat[scaled] = [row.index for row in rows]
        outline = replace(outline, inequality=np.pad(outline.inequality, (0, len(rows))))
        return CorrelationModel(
            **vars(replace(base, outline=outline)), scale_factors=factors, scaled=np.array(scaled, np.int32)
        )
