"""A path model that gives each case's log likelihood, and the layout of its arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, Count, Flag, RandomKey, Theta
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.casewise import quadrature
from jaxsem.families.casewise.anatomy import Anatomy, CausalGraph
from jaxsem.families.casewise.drawing import drawn_in_class
from jaxsem.families.casewise.filled import Cells
from jaxsem.families.casewise.integrand import Integrand
from jaxsem.families.casewise.items import Link
from jaxsem.families.casewise.moments import Covariates, ProductMoments
from jaxsem.families.casewise.quadrature import Anchor, Rule, log_sum
from jaxsem.families.of_units import UnitLayout
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import pick, sum_by
from jaxsem.linalg.stacks import Matrices, cross_products
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.model.structure import PathModel
from jaxsem.model.table import ParameterTable
from jaxsem.pytree import pytree, static
from jaxsem.sample.units import Conditions, Units


@dataclass
class CasewiseTable(ParameterTable):
    """A table with what its likelihood needs besides the rows."""

    #: The number of each categorical outcome's categories, which is zero for a count.
    categories: dict[str, int] = field(default_factory=dict, kw_only=True)
    link: Link = field(default=Link.PROBIT, kw_only=True)
    #: The number of nodes in each dimension, or None for the usual one.
    nodes: int | None = field(default=None, kw_only=True)
    #: Set once the sample is known, if a product of factors depends on the covariates.
    covariates: Covariates | None = field(default=None, kw_only=True, compare=False)

    @property
    def categorical_predictors(self) -> list[str]:
        causes = set().union(*CausalGraph(self).causes.values())
        return [name for name in self.categories if name in causes]


@pytree
class CasewiseModel(PathModel, LikelihoodModel):
    """As a `PathModel` it has the moments of the latent responses, at the table's values of the moderators."""

    all_cells: Cells
    rule: Rule
    products: ProductMoments | None
    #: For η and then y: 0 for a count, which has no latent response, NaN where the moments have no formula, or 1.
    has_variance: Float[Array, " m+p"]
    anatomy: Anatomy = static()
    link: Link = static()
    classes: int = static()
    #: The names of the `Cells` that hold a computed row.
    moderated: frozenset[str] = static()

    @property
    def integrates(self) -> bool:
        return self.anatomy.dimensions > 0

    def structural_moments(self, theta: Theta) -> MeanCov:
        return self._moments(theta, slice(self.cells.latent_cov.shape[-1]), super().structural_moments)

    def mean_cov(self, theta: Theta) -> MeanCov:
        return self._moments(theta, slice(self.cells.latent_cov.shape[-1], None), super().mean_cov)

    def _moments(self, theta: Theta, part: slice, linear: Callable[[Theta], MeanCov]) -> MeanCov:
        mean, cov = linear(theta) if self.products is None else self._with_products(theta)
        mean, cov = (mean, cov) if self.products is None else (mean[:, part], cov[:, part, part])
        kept = self.has_variance[part]
        return MeanCov(mean + 0 * kept, cov * kept[:, None] * kept)

    @traced_once
    def _with_products(self, theta: Theta) -> MeanCov:
        assert self.products is not None
        matrices = self.matrices(theta)
        return self.products.of_all(matrices, self.reduced(matrices))

    def admissible(self, theta: Theta) -> Flag:
        # The total variances only set the size of a rounding error, for which the linear ones will do.
        return PathModel.admissible(replace(self, products=None), theta)

    def numbers_each(self, units: Units) -> int:
        anatomy = self.anatomy
        width = len(anatomy.normal) + len(anatomy.factors)
        is_shared = self.conditions(units).values.shape[-1] == 1
        at_nodes = self.rule.log_weights.size * max(len(anatomy.items), anatomy.dimensions**2, 2)
        return self.classes * max(at_nodes, width if is_shared else width**2)

    def conditions(self, units: Units) -> Conditions:
        """Return the sets of cases that share their matrices. Without numbers there is one, or one for each case."""
        if units.conditions is not None:
            return units.conditions
        if self.anatomy.moderators:
            return Conditions(units.values, units.patterns, None)
        patterns = units.patterns if self.anatomy.normal else units.patterns[:, :1]
        return Conditions(patterns, patterns, None)

    def filled(self, theta: Theta, block: Count, conditions: Conditions) -> Cells:
        """Return the parameters of one class in one group, for each condition."""
        cells = jax.tree.map(lambda places: pick(places, block, 0), self.all_cells)
        if not self.anatomy.moderators or self.computed is None:
            values = jnp.concatenate([theta, self.constants(theta)])
            return jax.tree.map(lambda places: pick(values, places)[..., None], cells)
        columns, formulas = np.array(self.anatomy.moderators), self.computed.formulas
        # A moderator may be missing where it governs nothing that is observed.
        usual = pick(formulas.numbers, np.array(formulas.moderators))[:, None]
        moderators = jnp.where(pick(conditions.observed, columns, 0), pick(conditions.values, columns, 0), usual)
        computed = jax.vmap(lambda own: self.at(own).computed_values(theta), 1, 1)(moderators)
        sources = theta.size + self.computed.numbers
        values = jnp.concatenate([theta, jnp.asarray(self.outline.constants).at[self.computed.numbers].set(0.0)])

        def fill(name: str, places: Array | None) -> Any:
            if places is None:
                return None
            same = pick(values, places)[..., None]
            return same + (places[..., None] == sources).astype(float) @ computed if name in self.moderated else same

        return Cells(*map(fill, Cells._fields, cells))

    def reduced_form(self, filled: Cells, generated: np.ndarray) -> Matrices:
        """Return (I − B)⁻¹ for each condition, with only the paths into the part of η that is `generated`."""

        def of_one(matrix: Array) -> Array:
            return self.reduced(self.cells._replace(regressions=matrix[None], latent_cov=matrix[None]))[0]

        if filled.regressions is None:
            return np.eye(len(generated))[..., None]
        return jax.vmap(of_one, -1, -1)(filled.regressions * generated[:, None, None])

    def by_class(self, function: Callable[[Integrand, Any], Any], theta: Theta, group: Count, units: Units) -> Any:
        """Stack `function(integrand, anchor)` of each class."""
        conditions = self.conditions(units)
        anchors, scatter = (units.kept, None) if self.integrates else (None, units.kept)

        def of_block(block: Count, anchor: Anchor | None) -> Any:
            filled = self.filled(theta, block, conditions)
            integrand = Integrand(self.anatomy, self.link, filled, self.reduced_form, conditions, units, scatter)
            return function(integrand, anchor or Anchor.standard(self.anatomy.dimensions, 1))

        if self.classes == 1:
            return jax.tree.map(lambda leaf: leaf[None], of_block(group, jax.tree.map(lambda leaf: leaf[0], anchors)))
        return jax.vmap(of_block)(group * self.classes + np.arange(self.classes), anchors)

    def class_logliks(self, theta: Theta, group: Count, units: Units) -> Float[Array, "classes n"]:
        """Return the logarithm of each class's probability times the case's likelihood in that class."""

        def of_class(integrand: Integrand, anchor: Anchor) -> tuple[Array, Array]:
            logit = self._logit(integrand.by_case(integrand.filled.logits), units.values)
            return log_sum(quadrature.log_terms(integrand, self.rule, anchor)), logit

        logliks, logits = self.by_class(of_class, theta, group, units)
        return logliks if self.classes == 1 else logliks + logits - log_sum(logits)

    def _logit(self, coefficients: Float[Array, "k #n"], values: Float[Array, "columns n"]) -> Float[Array, " n"]:
        predictors = pick(values, np.array(self.anatomy.class_predictors, int), 0)
        return coefficients[0] + (coefficients[1:] * predictors).sum(0)

    def disturbed(self, table: ParameterTable) -> tuple[str, ...]:
        return (*table.latent, *table.observed)

    def draw(
        self, key: RandomKey, theta: Theta, group: Count, values: Float[Array, "p n"], shocks: Array | None = None
    ) -> Float[Array, "p n"]:
        anatomy = self.anatomy
        # NumPy cannot evaluate a program that splits a key, even if it then uses none.
        uses_keys = shocks is None or self.classes > 1 or not all(item.categories for item in anatomy.items)
        keys = jax.random.split(key, 3) if uses_keys else [key] * 3
        if shocks is None:
            shocks = jax.random.normal(keys[0], (1 + max(anatomy.disturbances), values.shape[1]))
        shocks = pick(shocks, np.array(anatomy.disturbances), 0)

        def of_block(block: Count) -> tuple[Array, Array]:
            drawn = values
            # A moderator that is an outcome is right after one turn, and what it moderates after the next.
            for _ in range(1 + len(set(anatomy.moderators) & set(anatomy.outcomes))):
                filled = self.filled(theta, block, Conditions(drawn, ~jnp.isnan(drawn), None))
                drawn = drawn_in_class(keys[1], anatomy, self.link, filled, self.reduced_form, drawn, shocks)
            return drawn, self._logit(filled.logits, values)

        if self.classes == 1:
            return of_block(group)[0]
        drawn, logits = jax.lax.map(of_block, group * self.classes + jnp.arange(self.classes))
        return jnp.take_along_axis(drawn, jax.random.categorical(keys[2], logits, 0)[None, None], 0)[0]

    @traced_once
    def loglik(self, theta: Theta, group: Count, units: Units) -> Float[Array, " n"]:
        return log_sum(self.class_logliks(theta, group, units))

    def anchors(self, theta: Theta, group: Count, units: Units) -> Anchor:
        adapted = partial(quadrature.adapted, dimensions=self.anatomy.dimensions, cases=units.count.size)
        return self.by_class(lambda integrand, _: adapted(integrand), theta, group, replace(units, kept=None))

    def summarized(self, units: Units) -> Units:
        """A normal likelihood needs only the means and covariances of each condition."""
        conditions = units.conditions
        if conditions is None or self.anatomy.factors or self.anatomy.items or self.classes > 1:
            return units
        size, number = conditions.values.shape[-1], conditions.number
        count = sum_by(units.count, number, size)
        shares = units.count / pick(jnp.where(count > 0, count, 1.0), number)
        mean = conditions.values + sum_by(shares * (units.values - pick(conditions.values, number)), number, size)
        scatter = cross_products(units.values - pick(mean, number), number, size, shares)
        return Units(mean, count, conditions.observed, kept=scatter)

    def is_proper(self, theta: Theta, group: Count, units: Units) -> Bool[Array, " n"]:
        names = self.moderated & {"latent_cov", "residual_cov"}

        def of_class(integrand: Integrand, _: Anchor) -> Array:
            proper: Any = jnp.ones(units.count.size, bool)
            for cov in (getattr(integrand.filled, name) for name in sorted(names)):
                ridge = np.eye(len(cov))[..., None] * (1e-9 * jnp.abs(cov) + 1e-150)
                proper &= integrand.by_case(jnp.all(sweep(cov + ridge)[1] > 0, 0))
            return proper

        return self.by_class(of_class, theta, group, units).all(0) if names else super().is_proper(theta, group, units)


class CasewiseLayout(UnitLayout):
    table: CasewiseTable

    @cached_property
    def anatomy(self) -> Anatomy:
        return Anatomy.of(self, self.table.categories)

    @cached_property
    def nodes(self) -> int:
        """The number of nodes in each dimension of the integral."""
        dimensions, most = self.anatomy.dimensions, len(quadrature.FIRST_NODES) - 1
        if dimensions > most:
            names = [name for name, node in self.structural.items() if node in self.anatomy.factors[:dimensions]]
            raise JaxsemError(
                f"The likelihood is an integral in {dimensions} dimensions ({listing(names)}), and the limit is "
                f"{most}. Fit the model in parts, or fit ordinal items by WLSMV."
            )
        nodes = self.table.nodes or self.first_nodes
        if nodes > self.most_nodes:
            raise JaxsemError(f"With {dimensions} dimensions, nodes can be {self.most_nodes} at most; got {nodes}.")
        return nodes

    @property
    def has_grid(self) -> bool:
        """Whether all cases share their nodes."""
        return False

    @property
    def first_nodes(self) -> int:
        usual = quadrature.FIRST_NODES if self.anatomy.items else quadrature.FIRST_NODES_OF_PRODUCTS
        return usual[self.anatomy.dimensions]

    @property
    def rule(self) -> Rule:
        return quadrature.gauss_hermite(self.nodes, self.anatomy.dimensions)

    @property
    def most_nodes(self) -> int:
        return min(int(quadrature.MOST_NODES ** (1 / max(self.anatomy.dimensions, 1))), quadrature.MOST_IN_A_DIMENSION)

    def _has_variance(self) -> np.ndarray:
        table, graph = self.table, CausalGraph(self.table)
        unknown = {name for cause in table.categorical_predictors for name in graph.reached([cause]) - {cause}}
        names = [*self.structural, *[""] * (self.sizes[1] - len(self.structural)), *table.observed]
        return np.array([np.nan if name in unknown else table.categories.get(name) != 0 for name in names], float)

    @cached_property
    def model(self) -> CasewiseModel:
        base, table, anatomy = super().model, self.table, self.anatomy
        source, blocks, predictors = base.outline.source, len(table.groups), table.class_predictors
        # The first constant after those of the rows is 0.
        zero, items = self.sizes[0] + self.sizes[2], [table.observed[item.column] for item in anatomy.items]
        thresholds = np.full((blocks, len(items), max([2, *table.categories.values()]) - 1), zero, np.int32)
        logits = np.full((blocks, 1 + len(predictors)), zero, np.int32)
        for row, place in zip(table.rows, source, strict=True):
            if row.op == "|":
                thresholds[row.group, items.index(row.lhs), int(row.rhs[1:]) - 1] = place
            elif row.is_logit:
                logits[row.group, 1 + predictors.index(row.rhs) if row.rhs else 0] = place
        cells = Cells(*base.cells, thresholds, logits)  # type: ignore[arg-type]
        computed = source[table.computed_rows]
        return CasewiseModel(
            **vars(replace(base, outline=replace(base.outline, modelled=np.zeros_like(base.outline.modelled)))),
            all_cells=cells,
            rule=self.rule,
            products=ProductMoments.of(self, table.covariates) if table.latent_products else None,
            has_variance=self._has_variance(),
            anatomy=anatomy,
            link=table.link,
            classes=table.classes,
            moderated=frozenset(name for name, places in cells._asdict().items() if np.isin(places, computed).any()),
        )
