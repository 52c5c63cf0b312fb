"""The likelihood of the cases with several classes: the bounds of its thresholds, and the order of its classes."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, Flag, Theta
from jaxsem.families.casewise.items import Link
from jaxsem.families.casewise.model import CasewiseLayout, CasewiseModel
from jaxsem.families.mixture.normal import NormalClasses
from jaxsem.families.mixture.profiles import ExpectationMaximization, Features, Profiles, log_priors, with_ones
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import diagonal, pick
from jaxsem.linalg.vech import moment_count
from jaxsem.model.classes import Ascent, ByClass, ClassModel, Order
from jaxsem.model.formulas import constrained_parameters
from jaxsem.model.structure import PathModel
from jaxsem.model.table import Row
from jaxsem.pytree import pytree, static
from jaxsem.sample.units import Units

#: A threshold goes no further than this, which leaves a category a probability of 3e-7.
BOUNDS = {Link.LOGIT: 15.0, Link.PROBIT: 5.0}
# The least distance between two thresholds of an item.
_GAP = 1e-6
# A class with variances of its own needs so many cases. One with fewer than `_SMALL` also needs each variance to be
# this share of the classes' mean one, and any class needs it to be this share of the variable's whole variance.
_FEWEST, _SMALL, _NARROW, _VANISHED = 5, 20, 1e-2, 1e-6
# The products of each case's values are kept, if there are no more than so many.
_PRODUCTS = 1 << 25


def _normal_cells(model: CasewiseModel) -> tuple[Array, Array]:
    normal, cells = np.array(model.anatomy.normal, int), model.all_cells
    return cells.intercepts[:, normal], cells.residual_cov[:, normal, normal]


@pytree
class MixtureModel(CasewiseModel, ClassModel):
    """Its constraints end with those that keep each item's thresholds in order and within their bounds."""

    exchangeable: Bool[Array, "classes classes"]
    specific: Bool[Array, " q"]
    #: The place of each class's parameters, other than its logits, in θ followed by the constants.
    places: Int[Array, "classes rows"]
    #: The places of the lower and the higher of two thresholds, where pairs of bounds follow the constants.
    neighbours: Int[Array, "2 pairs"]
    has_own_variances: Bool[Array, " classes"]
    #: Which of all classes' means, and of their variances, are one parameter. A fixed one is not even tied to itself.
    ties: Bool[Array, "2 cells cells"]
    has_own_ascent: bool = static()
    #: Whether the variables are independent within each class.
    is_independent: bool = static()
    #: The columns of the fixed covariates.
    covariates: tuple[int, ...] = static()

    def _filling(self, theta: Theta) -> jax.Array:
        return jnp.concatenate([theta, self.constants(theta)])

    def logits(self, theta: Theta) -> Float[Array, "classes k"]:
        return pick(self._filling(theta), self.all_cells.logits)

    def class_logliks(self, theta: Theta, group: Count, units: Units) -> Float[Array, "classes n"]:
        if self.is_independent:
            return Features(self.anatomy, units).joint(self.profiles_of(theta))
        return super().class_logliks(theta, group, units)

    def numbers_each(self, units: Units) -> int:
        return self.classes + 3 * len(units.values) if self.is_independent else super().numbers_each(units)

    def summarized(self, units: Units) -> Units:
        return units if self.is_independent else super().summarized(units)

    def shares(self, theta: Theta, units: Units) -> ByClass:
        priors = jnp.exp(log_priors(self.logits(theta), with_ones(units.values, self.anatomy.class_predictors)))
        return priors @ units.count if self.anatomy.class_predictors else priors[:, 0]

    def relabelled(self, theta: Theta, order: Order) -> Theta:
        values, logits = self._filling(theta), pick(self.logits(theta), order, 0)
        moved = values.at[self.places].set(pick(pick(values, self.places), order, 0))
        return moved.at[self.all_cells.logits].set(logits - logits[0])[: theta.size]

    def is_collapsed(self, theta: Theta, sizes: ByClass) -> Flag:
        if not (normal := np.array(self.anatomy.normal, int)).size:
            return jnp.array(False)
        (mean, cov), shares, order = self.mean_cov(theta), sizes / sizes.sum(), np.array([*self.covariates, *normal])
        # Each variable's variance given those before it, so that cases on a line count as collapsed too.
        own = sweep(jnp.moveaxis(cov[:, order][:, :, order], 0, -1))[1][len(self.covariates) :].T
        whole = (shares @ (diagonal(cov) + (mean - shares @ mean) ** 2))[normal]
        is_small = (sizes < _FEWEST) | ((sizes < _SMALL) & (own < _NARROW * (shares @ own)).any(1))
        return jnp.any(is_small & self.has_own_variances) | jnp.any(own < _VANISHED * whole)

    def _gaps(self, theta: Theta) -> Float[Array, " pairs"]:
        bounds: Any = np.array([BOUNDS[self.link] + _GAP])
        if self.integrates:  # A factor widens an item's latent response.
            variances = diagonal(PathModel.mean_cov(self, theta).cov)[:, [item.column for item in self.anatomy.items]]
            bounds = bounds * jnp.sqrt(jnp.maximum(variances.ravel() / self.link.variance, 1.0))
        bounds = jnp.outer(bounds, jnp.array([-1.0, 1.0])).ravel()
        lower, higher = pick(jnp.concatenate([self._filling(theta), bounds]), self.neighbours)
        return higher - lower - _GAP

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        written = super().constraints(theta)
        return jnp.concatenate([written, self._gaps(theta)]) if self.neighbours.size else written

    def binding(self, theta: Theta, multipliers: Float[Array, " r"]) -> Float[Array, " r"]:
        if not (pairs := self.neighbours.shape[1]):
            return multipliers
        return jnp.concatenate([multipliers[:-pairs], (self._gaps(theta) < _GAP / 100).astype(float)])

    def own_ascent(self, units: Units) -> Ascent:
        return ExpectationMaximization(self, units)

    def own_objective(self, units: Units, dtype: type) -> NormalClasses | None:
        if self.anatomy.items or self.anatomy.factors or self.anatomy.moderators or units.conditions is None:
            return None
        return NormalClasses(self, units, dtype) if len(units.values) * units.values.size <= _PRODUCTS else None

    def profiles(self, theta: Theta) -> Float[Array, "classes k"]:
        means, probabilities = self.mean_cov(theta).mean, jnp.exp(self._log_probabilities(self._filling(theta)))
        of_items = [probabilities[:, k, : item.categories] for k, item in enumerate(self.anatomy.items)]
        return jnp.concatenate([means[:, np.array(self.anatomy.normal, int)], *of_items], 1)

    @property
    def _thresholds_each(self) -> Int[np.ndarray, "items 1"]:
        return np.array([item.categories - 1 for item in self.anatomy.items], int)[:, None]

    def _log_probabilities(self, values: Array) -> Float[Array, "classes items categories"]:
        thresholds, count = pick(values, self.all_cells.thresholds), self._thresholds_each
        if not self.anatomy.items:
            return jnp.zeros((self.classes, 0, 2))
        numbers, far = np.arange(thresholds.shape[-1] + 1), 1e3
        lower = jnp.where((numbers == 0) | (numbers > count), -far, jnp.pad(thresholds, ((0, 0), (0, 0), (1, 0))))
        upper = jnp.where(numbers >= count, far, jnp.pad(thresholds, ((0, 0), (0, 0), (0, 1))))
        return jnp.where(numbers > count, -far, self.link.log_between(lower, upper, 0.0))

    def profiles_of(self, theta: Theta) -> Profiles:
        values = self._filling(theta)
        means, variances = (pick(values, cells) for cells in _normal_cells(self))
        return Profiles(means, jnp.log(variances), self._log_probabilities(values), self.logits(theta))

    def theta_of(self, profiles: Profiles) -> Theta:
        size, (of_means, of_variances) = self.specific.size, _normal_cells(self)
        values = jnp.zeros(size + self.outline.constants.size).at[of_means].set(profiles.means)
        values = values.at[of_variances].set(jnp.exp(profiles.log_variances))
        if self.anatomy.items:
            values = values.at[self.all_cells.thresholds].set(self._thresholds_of(profiles.log_probabilities))
        return values.at[self.all_cells.logits].set(profiles.logits - profiles.logits[0])[:size]

    def _thresholds_of(self, log_probabilities: Array) -> Float[Array, "classes items thresholds"]:
        below = jnp.cumsum(jnp.exp(log_probabilities), -1)
        below = jnp.clip(below[..., :-1] / below[..., -1:], 1e-12, 1 - 1e-12)
        is_logit = self.link is Link.LOGIT
        thresholds = jnp.log(below / (1 - below)) if is_logit else math.sqrt(2) * lax.erf_inv(2 * below - 1)
        # Less the least gaps before it, no threshold is below an earlier one.
        numbers, bound = np.arange(below.shape[-1]), BOUNDS[self.link]
        slack = jnp.clip(thresholds - _GAP * numbers, -bound, bound - _GAP * (self._thresholds_each - 1))
        return jnp.where(numbers <= numbers[:, None], slack[..., None, :], -bound).max(-1) + _GAP * numbers


class MixtureLayout(CasewiseLayout):
    """The table has a group for each class, and the sample has one."""

    @cached_property
    def model(self) -> MixtureModel:
        base, table, size = super().model, self.table, self.sizes[0]
        sources = dict(zip(map(id, table.rows), base.outline.source, strict=True))
        keys = [row.key for row in table.rows_by_group[0]]
        by_key = [{row.key: sources[id(row)] for row in rows} for rows in table.rows_by_group]
        places = np.array([[own[key] for key in keys] for own in by_key], np.int32)
        differs = (places != places[0]).any(0) & (places < size)
        neighbours, outline = self._neighbours(base), base.outline
        outline = replace(
            outline,
            inequality=np.append(outline.inequality, np.ones(neighbours.shape[1], bool)),
            present=outline.present[:1],
            modelled=outline.modelled[:1],
            exogenous=None if outline.exogenous is None else outline.exogenous[:1],
        )
        from_sample = np.where(base.from_sample < 0, -1, base.from_sample % moment_count(self.width))
        return MixtureModel(
            **vars(replace(base, outline=outline, from_sample=from_sample)),
            exchangeable=self._exchangeable(),
            specific=np.isin(np.arange(size), places[differs]),
            places=places,
            neighbours=neighbours,
            has_own_variances=differs[:, [op == "~~" for _, op, _ in keys]].any(1),
            ties=np.array(
                [(part.ravel() == part.reshape(-1, 1)) & (part.ravel() < size) for part in _normal_cells(base)]
            ),
            has_own_ascent=self._suits_em(),
            is_independent=self.is_independent,
            covariates=tuple(np.flatnonzero(table.exogenous[0]).tolist()),
        )

    @cached_property
    def is_independent(self) -> bool:
        table = self.table

        def is_plain(row: Row) -> bool:
            if row.lhs in table.categories and row.op != "|":
                return row.value == (table.link.variance if row.is_variance else 0.0)
            return row.is_variance or row.op in ("~1", "|") or not row.is_of_variables

        simple = not (self.structural or table.computed_rows) and all(table.categories.values())
        return simple and all(map(is_plain, table.rows))

    def _suits_em(self) -> bool:
        """EM has a closed form if only means are equated with means, and variances with variances."""
        table, kinds = self.table, dict[int, set[object]]()
        for number, row in enumerate(table.rows):
            is_tieable = row.is_of_variables and row.op != "|"
            if not is_tieable and (row.index < 0 or row.op == "new"):
                return False
            kinds.setdefault(row.index, set()).add(row.op if is_tieable else number)
        return self.is_independent and not table.constraints and all(len(kinds[r.index]) == 1 for r in table.free_rows)

    def _neighbours(self, model: CasewiseModel) -> np.ndarray:
        """With covariates a threshold may have any size, and only the order is kept."""
        first, pairs = self.sizes[0] + len(model.outline.constants), dict[tuple[int, int], None]()
        items = product(model.all_cells.thresholds if self.table.classes > 1 else (), enumerate(self.anatomy.items))
        for number, (of_class, (place, item)) in enumerate(items):
            lowest, chain = first + 2 * number * model.integrates, list(of_class[place, : max(item.categories - 1, 0)])
            chain = chain if self.table.groups[0].covariates else [lowest, *chain, lowest + 1]
            pairs |= {pair: None for pair in pairwise(chain) if min(pair) < self.sizes[0]}
        return np.array(list(pairs), np.int32).reshape(-1, 2).T

    def _exchangeable(self) -> np.ndarray:
        table = self.table
        constrained = constrained_parameters(table)
        logits = [row for row in table.rows if row.is_logit]
        has_free_logits = len({row.index for row in logits} - {-1, *constrained}) == len(logits)
        rows = {(row.group, row.key): row for own in table.rows_by_group for row in own}

        def is_symmetry(first: int, second: int) -> bool:
            becomes: dict[int, int] = {}
            for (group, key), row in rows.items():
                other = rows[{first: second, second: first}.get(group, group), key]
                if row.value != other.value or (row.computed and row.label != other.label):
                    return False
                if becomes.setdefault(row.index, other.index) != other.index:
                    return False
            return all(becomes.get(index, index) == index for index in constrained)

        numbers = range(table.classes)
        alike = [a == b or (has_free_logits and is_symmetry(a, b)) for a, b in product(numbers, numbers)]
        return np.reshape(alike, (table.classes, table.classes))
