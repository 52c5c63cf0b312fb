"""A population: its moments, and samples from it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsem.arrays import Theta, variable_padding, widened
from jaxsem.batch.generators import Normal
from jaxsem.batch.generators.base import Distribution, Mask, Missingness, Sampler
from jaxsem.batch.populations.products import Products, with_product_moments
from jaxsem.batch.populations.thresholds import (
    Code,
    Thresholds,
    acting_through_codes,
    cut,
    cut_covariates,
    moments_of_codes,
    thresholds_of,
    with_coded_covariates,
    without_scale_factors,
)
from jaxsem.batch.running.chunks import drawn_sample, seed_words
from jaxsem.batch.samples import Generating
from jaxsem.compilation.kernel import Kernel
from jaxsem.corrections import Correction
from jaxsem.data.names import by_label, in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.labelled import labelled_mean_cov
from jaxsem.inference.statistics.standardized import defined_from, formulas_with_slopes
from jaxsem.limits import MAX_GENERATED_VALUES, check_limit
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.build import build_table, parsed
from jaxsem.model.classes import stated_classes
from jaxsem.model.defaults import ModelOptions, Roles
from jaxsem.model.formulas import compile_formulas, constraint_text, formulas_of_rows, slack
from jaxsem.model.function import FunctionModel, Model, bind
from jaxsem.model.layout import Layout
from jaxsem.model.linear import LinearModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.option_values import count
from jaxsem.solve.function_starts import check_start
from jaxsem.syntax import COLUMN, ModelText, Relation, format_model

# Samples that stand in for the population use a seed of their own, so that nothing depends on the study's.
PILOT_SEED = seed_words(0x9E3779B97F4A7C15)


@Kernel
def _implied(model: ModelArrays, theta: Theta) -> MeanCov:
    return model.implied(theta)


def _written_groups(text: ModelText) -> list[Any]:
    """Return the labels that the text itself calls for."""
    if text.blocks[0].name is not None:
        return [int(name) if name.isdecimal() else name for name in (str(b.name) for b in text.blocks[:: text.levels])]
    modifiers = [relation.modifiers for block in text.blocks for relation in block.relations]
    most = max((len(vector) for m in modifiers for vector in (m.values, m.labels, m.starts) if vector), default=1)
    return [None] if most == 1 else list(range(1, most + 1))


def _population_value(row: Row) -> float:
    """What the text leaves unstated is 1 for a loading or a variance, and otherwise 0."""
    if row.start is not None:
        return row.start
    return 1.0 if row.op in ("=~", "<~") or row.is_variance else 0.0


def _values_of(table: ParameterTable) -> list[float]:
    free = table.free_rows
    values = np.array([_population_value(free[row.index]) if row.value is None else row.value for row in table.rows])
    values[table.computed_rows] = defined_from(formulas_of_rows(table), values[None])[0]
    return values.tolist()


def _from_text(text: ModelText, labels: list[Any], *, reads_columns: bool) -> tuple[ParameterTable, MeanCov]:
    options = ModelOptions(meanstructure=True, fixed_x=False, population=True, reads_columns=reads_columns)
    table = build_table(text, labels, options, without_scale_factors)
    theta = stated_values(table)
    layout = Layout(replace(table, padding=variable_padding(len(table.observed))), padded=True)
    model = layout.model.without_definitions()
    return table, _implied(model, widened(theta, len(model.outline.free))).resized(len(table.observed))


def stated_values(table: ParameterTable) -> Theta:
    """Give the rows that a population leaves unstated their values, and return those of the free ones."""
    composites = {(row.group, row.lhs) for row in table.rows if row.op == "<~"}
    for row in table.rows:
        if row.value is not None and not row.stated and not row.label and (row.group, row.lhs) not in composites:
            row.value = _population_value(row)
    unstated = [row for row in table.free_rows if row.position and row.start is None]
    if zeros := [row.text for row in unstated if _population_value(row) == 0]:
        warn(f"The population gives no value to {listing(dict.fromkeys(zeros))}, which is therefore 0.")
    if table.constraints:
        formulas, values = compile_formulas(table, list(map(slack, table.constraints))), np.array(_values_of(table))
        slacks, slopes = formulas_with_slopes(formulas, values)
        roundings = 1e-8 * np.abs(values[formulas.rows]) @ np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        for constraint, excess, rounding in zip(table.constraints, slacks, roundings, strict=True):
            if not (abs(excess) <= rounding or (constraint.op != "==" and excess > 0)):
                raise JaxsemError(f"The population's values do not meet its constraint {constraint_text(constraint)}.")
    return np.array(list(map(_population_value, table.free_rows)))


def _per_group(name: str, value: Any, labels: list[Any], kind: type) -> list[Any]:
    if isinstance(value, Mapping) and set(value) == set(labels):
        values = [value[label] for label in labels]
    else:
        values = list(value) if isinstance(value, list | tuple) else [value] * len(labels)
    if len(values) != len(labels) or not all(item is None or isinstance(item, kind) for item in values):
        raise JaxsemError(f"{name} takes an object from js.generators, or one for each group; got {value!r}.")
    return values


class SamplingPlan(NamedTuple):
    """The arguments of `simulate` for each group. `column` names the groups' labels in a sample."""

    labels: list[Any]
    sizes: tuple[int, ...]
    distributions: list[Distribution]
    mechanisms: list[Missingness | None]
    column: str

    def check(self, table: ParameterTable) -> None:
        values = len(self.sizes) * max(self.sizes) * len(table.observed)
        check_limit(values, MAX_GENERATED_VALUES, "The values in one sample would be")
        if self.labels != [None] and (not isinstance(self.column, str) or self.column in table.observed):
            raise JaxsemError(
                f"The groups' labels cannot go in a column {self.column!r}; give another name with group=."
            )


def sampling_plan(source: str | Model, n: Any, distribution: Any, missingness: Any, column: Any) -> SamplingPlan:
    has_one_group = isinstance(source, Model) or stated_classes(parsed(source)) > 1
    written = [None] if has_one_group else _written_groups(parsed(source))
    if isinstance(n, Mapping):
        labels, given = list(n), list(n.values())
    elif isinstance(n, Sequence | np.ndarray) and not isinstance(n, str):
        labels, given = written if len(written) == len(n) else list(range(1, len(n) + 1)), list(n)
    else:
        labels, given = written, [n] * len(written)
    sizes = tuple(count("n", size) for size in given or [None])
    distributions = [shape or Normal() for shape in _per_group("distribution", distribution, labels, Distribution)]
    mechanisms = _per_group("missingness", missingness, labels, Missingness)
    return SamplingPlan(labels, sizes, distributions, mechanisms, column)


@dataclass(frozen=True)
class Population:
    """`source` is the text or function as given, and `column` names the groups' labels in a sample."""

    source: str | Model
    labels: list[Any]
    table: ParameterTable
    moments: MeanCov
    sizes: tuple[int, ...]
    distributions: list[Distribution]
    mechanisms: list[Missingness | None]
    column: str
    #: Each group's products `x:z`, if it has any.
    products: list[Products | None]
    #: The variables that are cut and then act through their codes. `moments` are those of the codes.
    covariates: tuple[str, ...] = field(default=(), kw_only=True)

    @cached_property
    def values(self) -> list[float]:
        """The value of each row of the table."""
        return _values_of(self.table)

    @cached_property
    def thresholds(self) -> Thresholds:
        """The thresholds of all variables that are cut."""
        return thresholds_of(self.table, self.values)

    @property
    def responses(self) -> Thresholds:
        """The thresholds of the ordinal variables whose `moments` are those of their latent responses."""
        return {name: cuts for name, cuts in self.thresholds.items() if name not in self.covariates}

    @property
    def whole_numbers(self) -> list[str]:
        return list(self.thresholds)

    @property
    def has_exact_moments(self) -> bool:
        return True

    @cached_property
    def thresholds_on_moments(self) -> Thresholds:
        """All thresholds, on the scale of the `moments`, for a model that takes a covariate for ordinal."""
        moved = {name: cuts.copy() for name, cuts in self.thresholds.items()}
        for group in range(len(self.labels)) if self.covariates else ():
            response = LinearModel.of(self.table, group, self.values)
            for name in self._covariates_of(group):
                mean, variance = (part.item() for part in response.moments([name]))
                code = Code.of_normal(mean, variance, moved[name][group])
                moved[name][group] = code.mean + (moved[name][group] - mean) * np.sqrt(code.variance / variance)
        return moved

    def sizes_with(self, least: int) -> tuple[int, ...]:
        """Return the groups' sizes, raised in proportion if they come to fewer cases than this."""
        return tuple(round(size * max(least / sum(self.sizes), 1.0)) for size in self.sizes)

    def _covariates_of(self, group: int) -> Thresholds:
        return {name: self.thresholds[name] for name in self.covariates if name in self.table.groups[group].observed}

    def linear(self, group: int) -> LinearModel:
        """Return one of the table's groups as it is generated. A function's variables simply covary."""
        if isinstance(self.source, Model):
            model = LinearModel.unrelated(self.table.observed)
            return model.with_paths(model.paths, *(np.asarray(part[group]) for part in self.moments))
        model = LinearModel.of(self.table, group, self.values)
        if (products := self.products[group]) is not None:
            return products.in_model(model)
        return with_coded_covariates(model, self._covariates_of(group), group) if self.covariates else model

    def with_covariates_coded(self) -> "Population":
        """Return the population in which each exogenous variable that is cut acts through its codes."""
        coded, (mean, cov) = replace(self, covariates=cut_covariates(self.table)), map(np.array, self.moments)
        for number, group in enumerate(self.table.groups) if coded.covariates else ():
            places = [self.table.observed.index(name) for name in group.observed]
            mean[number, places], cov[number][np.ix_(places, places)] = coded.linear(number).moments(group.observed)
        return replace(coded, moments=MeanCov(mean, cov))

    def drawer(self, *, cuts_responses: bool = True) -> Generating:
        samplers, masks = [], []
        # Values go missing by what is observed, which for an ordinal variable is its code.
        coded = self.responses if any(self.mechanisms) else {}
        mean, cov = moments_of_codes(self.moments, coded, self.table.observed, coded)
        for g, (group, mechanism) in enumerate(zip(self.table.of_samples, self.mechanisms, strict=True)):
            places, mask = self._places(g), None
            try:
                samplers.append(self.sampler(g, cuts_responses=cuts_responses))
                if mechanism is not None:
                    mask = mechanism.prepare(mean[g, places], cov[g][np.ix_(places, places)], group.observed)
            except JaxsemError as error:
                raise JaxsemError(f"Cannot generate the data{in_group(self.labels[g])}. {error}") from None
            masks.append(None if mask is None else self._mask(g, mask))
        columns = tuple(tuple(self._places(g)) for g in range(len(self.labels)))
        return Generating(tuple(samplers), tuple(masks), self.sizes, columns)

    def sampler(self, g: int, *, cuts_responses: bool = True) -> Sampler:
        """Return what draws one group's complete rows."""
        thresholds = self.responses if cuts_responses else {}
        return cut(self._sampler(g, self._places(g)), thresholds, g, self.table.of_samples[g].observed)

    def _places(self, g: int) -> list[int]:
        return [self.table.observed.index(name) for name in self.table.of_samples[g].observed]

    def _sampler(self, g: int, places: list[int]) -> Sampler:
        distribution, names = self.distributions[g], self.table.groups[g].observed
        if (products := self.products[g]) is not None:
            return products.sampler(distribution, names)
        if self.covariates:
            model = LinearModel.of(self.table, g, self.values)
            return acting_through_codes(distribution, model, self._covariates_of(g), g, names)
        return distribution.prepare(self.moments.mean[g, places], self.moments.cov[g][np.ix_(places, places)], names)

    def _mask(self, g: int, mask: Mask) -> Mask | None:
        """Return the mask of a group's mechanism, with what ties one value's absence to another's."""
        products = self.products[g]
        return mask if products is None else products.mask(mask)

    def frame(self, drawer: Generating, seed: int, number: int) -> pd.DataFrame:
        drawn = drawn_sample(drawer, seed_words(seed), np.array(number))
        frame = pd.DataFrame(
            np.concatenate([rows[:size] for rows, size in zip(drawn, self.sizes, strict=True)]),
            columns=list(self.table.observed),
        )
        frame = frame.astype({name: int for name in self.whole_numbers if frame[name].notna().all()})
        if self.labels != [None]:
            frame[self.column] = pd.Series(self.labels).repeat(list(self.sizes)).to_numpy()
        return frame

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `simulate` that describe it, or None for those that do not apply."""

        def one_or_each(values: list[Any]) -> Any:
            return values[0] if all(value is values[0] for value in values) else values

        return {
            "population": self.source,
            "n": by_label(self.labels, self.sizes),
            "group": None if self.labels == [None] else self.column,
            "distribution": one_or_each(self.distributions),
            "missingness": one_or_each(self.mechanisms),
        }

    def labelled_moments(self) -> Any:
        moments = labelled_mean_cov(replace(self.table, has_means=True), self.moments)
        return by_label(self.labels, self.table.by_level(moments))

    def freed(self, *, std_lv: bool, growth: bool, ordinal: bool = True) -> str | Model:
        """Return the population as a model to fit, with all values freed but those that set the factors' scales."""
        if isinstance(self.source, Model):
            return self.source
        is_ordinal = {name: ordinal and name not in self.covariates for name in self.thresholds}
        text = freed_text(parsed(self.source), is_ordinal, std_lv=std_lv, growth=growth)
        if self.covariates or any(self.products):
            text = replace(text, blocks=tuple(replace(b, relations=_as_covariates(b.relations)) for b in text.blocks))
        return format_model(text)


def freed_text(text: ModelText, is_ordinal: Mapping[str, bool], *, std_lv: bool, growth: bool) -> ModelText:
    """`is_ordinal` says of each variable that is cut whether the model takes it for ordinal, or else for its codes."""
    defined = {definition.name for definition in text.definitions}

    def is_computed(relation: Relation) -> bool:
        return any(label in defined or str(label).startswith(COLUMN) for label in relation.modifiers.labels or ())

    def freed(relation: Relation) -> Relation:
        return replace(relation, modifiers=replace(relation.modifiers, values=None, starts=None))

    def of_block(relations: Sequence[Relation]) -> Iterator[Relation]:
        slopes = Roles(relations).slopes
        markers = {r.lhs: r for r in reversed(relations) if r.op == "=~" and r.lhs not in slopes}
        weights = {r.lhs: r for r in reversed(relations) if r.op == "<~" and r.lhs not in markers}
        for relation in relations:
            marker = markers.get(relation.lhs)
            is_marker = relation is marker and not (std_lv or relation.block)
            is_variance = relation.op == "~~" and relation.lhs == relation.rhs
            sets_scale = is_variance and marker is not None and is_computed(marker) and not growth
            if relation is weights.get(relation.lhs) or (relation.op == "=~" and (growth or is_marker)) or sets_scale:
                yield relation
            elif is_computed(relation) or (
                not (relation.op == "~1" and (marker is not None) != growth)
                and (relation.lhs not in is_ordinal or _is_estimable(relation, is_ordinal[relation.lhs]))
            ):
                yield freed(relation)

    blocks = tuple(replace(block, relations=tuple(of_block(block.relations))) for block in text.blocks)
    return replace(text, blocks=blocks, parameters=tuple(map(freed, text.parameters)))


def _is_estimable(relation: Relation, ordinal: bool) -> bool:
    """Whether a fit can estimate this parameter of a variable that is cut, as an `ordinal` one or as its codes."""
    if not ordinal:
        return relation.op != "|"
    return relation.op != "~1" and (relation.op, relation.rhs) != ("~~", relation.lhs)


def _as_covariates(relations: Sequence[Relation]) -> tuple[Relation, ...]:
    """Leave out the moments of the exogenous variables, which then covary as they do in the samples, normal or not."""
    released = set(Roles(relations).released)
    return tuple(r for r in relations if not (r.op in ("~~", "~1") and released.issuperset({r.lhs, r.rhs or r.lhs})))


def population_of(
    source: str | Model,
    n: Any,
    distribution: Any = None,
    missingness: Any = None,
    column: Any = "group",
    corrections: Collection[Correction] = frozenset(Correction),
) -> Population:
    """Check the arguments of `simulate`, and return the linear population that they describe."""
    plan = sampling_plan(source, n, distribution, missingness, column)
    if isinstance(source, Model):
        table, model = bind(FunctionModel, source, plan.labels)
        moments = check_start(model, np.array(source._start))
    else:
        table, moments = _from_text(parsed(source), plan.labels, reads_columns=Correction.DATA_COLUMNS in corrections)
    plan.check(table)
    products = [Products.of(table, _values_of(table), group, moments) for group in range(len(table.groups))]
    moments = with_product_moments(table, moments, products)
    population = Population(source, plan.labels, table, moments, *plan[1:], products)
    if Correction.OBSERVED_CUT_COVARIATES in corrections and table.levels == 1:
        return population.with_covariates_coded()
    return population
