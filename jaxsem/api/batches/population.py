"""A population: its moments, and samples from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.batches.running import seed_from
from jaxsem.api.diagnosis import labelled
from jaxsem.api.options import count
from jaxsem.api.results import by_label
from jaxsem.api.specify import model_source, parsed
from jaxsem.batch.generators import Normal
from jaxsem.batch.generators.base import Distribution, Missingness
from jaxsem.batch.job import seed_words
from jaxsem.batch.replication import drawn_sample
from jaxsem.batch.samples import Generating
from jaxsem.compilation.kernel import Kernel
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.formulas import constraint_text
from jaxsem.model.function import Model, bind
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable, Row
from jaxsem.pytree import Array
from jaxsem.solve.function_starts import check_start
from jaxsem.syntax import ModelText, Modifiers, format_model

_MOST_VALUES = 200_000_000


@Kernel
def _implied(model: ModelArrays, theta: Array) -> tuple[MeanCov, Array]:
    return model.implied(theta), model.constraints(theta)


def _written_groups(text: ModelText) -> list[Any]:
    """The labels that the text itself calls for."""
    if text.blocks[0].name is not None:
        return [int(name) if name.isdecimal() else name for name in (str(block.name) for block in text.blocks)]
    modifiers = [relation.modifiers for relation in text.blocks[0].relations]
    most = max((len(vector) for m in modifiers for vector in (m.values, m.labels, m.starts) if vector), default=1)
    return [None] if most == 1 else list(range(1, most + 1))


def _population_value(row: Row) -> float:
    """What the text leaves unstated is 1 for a loading or a variance, and otherwise 0."""
    if row.start is not None:
        return row.start
    return 1.0 if row.op == "=~" or row.is_variance else 0.0


def _from_text(text: ModelText, labels: list[Any]) -> tuple[ParameterTable, MeanCov]:
    table = build_table(text, labels, ModelOptions(meanstructure=True, fixed_x=False, population=True))
    for row in table.rows:
        if row.value is not None and not row.stated and not row.label:
            row.value = _population_value(row)
    unstated = [row for row in table.free_rows if row.position and row.start is None]
    if zeros := [row.text for row in unstated if _population_value(row) == 0]:
        warn(f"The population gives no value to {listing(dict.fromkeys(zeros))}, which is therefore 0.")
    model = Layout(table, roomy=True).model.for_solver()
    theta = np.zeros(len(model.outline.free))
    theta[: len(table.free_rows)] = list(map(_population_value, table.free_rows))
    moments, slacks = _implied(model, theta)
    for constraint, slack in zip(table.constraints, slacks, strict=True):
        if not (abs(slack) < 1e-8 or (constraint.op != "==" and slack > 0)):
            raise JaxsemError(f"The population's values do not meet its constraint {constraint_text(constraint)}.")
    return table, moments


def _per_group(name: str, value: Any, labels: list[Any], kind: type) -> list[Any]:
    if isinstance(value, Mapping) and set(value) == set(labels):
        values = [value[label] for label in labels]
    else:
        values = list(value) if isinstance(value, list | tuple) else [value] * len(labels)
    if len(values) != len(labels) or not all(one is None or isinstance(one, kind) for one in values):
        raise JaxsemError(f"{name} takes an object from js.generators, or one for each group; got {value!r}.")
    return values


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

    def drawer(self) -> Generating:
        samplers, masks, places = [], [], []
        for g, group in enumerate(self.table.groups):
            own = [self.table.observed.index(name) for name in group.observed]
            moments = self.moments.mean[g, own], self.moments.cov[g][np.ix_(own, own)], group.observed
            mechanism = self.mechanisms[g]
            try:
                samplers.append(self.distributions[g].prepare(*moments))
                masks.append(None if mechanism is None else mechanism.prepare(*moments))
            except JaxsemError as error:
                raise JaxsemError(f"Cannot generate the data{in_group(self.labels[g])}. {error}") from None
            places.append(tuple(own))
        return Generating(tuple(samplers), tuple(masks), self.sizes, tuple(places))

    def frame(self, drawer: Generating, seed: int, number: int) -> pd.DataFrame:
        drawn = drawn_sample(drawer, seed_words(seed), np.array(number))
        frame = pd.DataFrame(
            np.concatenate([rows[:size] for rows, size in zip(drawn, self.sizes, strict=True)]),
            columns=list(self.table.observed),
        )
        if self.labels != [None]:
            frame[self.column] = pd.Series(self.labels).repeat(list(self.sizes)).to_numpy()
        return frame

    def labelled_moments(self) -> Any:
        return by_label(self.labels, labelled(replace(self.table, has_means=True), self.moments))

    def freed(self, *, std_lv: bool, growth: bool) -> str | Model:
        """The population as a model to fit: its values freed, but for those that set the factors' scales."""
        if isinstance(self.source, Model):
            return self.source
        text, blocks = parsed(self.source), []
        for block in text.blocks:
            markers = {r.lhs: r for r in reversed(block.relations) if r.op == "=~"}
            relations = [
                r if r.op == "=~" and (growth or (r is markers[r.lhs] and not std_lv))
                else replace(r, modifiers=Modifiers(labels=r.modifiers.labels, equals=r.modifiers.equals))
                for r in block.relations
                if not (r.op == "~1" and (r.lhs in markers) != growth)
            ]  # fmt: skip
            blocks.append(replace(block, relations=tuple(relations)))
        return format_model(replace(text, blocks=tuple(blocks)))


def population_of(
    population: Any, n: Any, distribution: Any = None, missingness: Any = None, column: Any = "group"
) -> Population:
    source = model_source(population)
    written = [None] if isinstance(source, Model) else _written_groups(parsed(source))
    if isinstance(n, Mapping):
        labels, given = list(n), list(n.values())
    elif isinstance(n, Sequence | np.ndarray) and not isinstance(n, str):
        labels, given = written if len(written) == len(n) else list(range(1, len(n) + 1)), list(n)
    else:
        labels, given = written, [n] * len(written)
    sizes = tuple(count("n", size) for size in given or [None])
    if isinstance(source, Model):
        table, model = bind(source, labels)
        moments = check_start(model, np.array(source._start))
    else:
        table, moments = _from_text(parsed(source), labels)
    if len(sizes) * max(sizes) * len(table.observed) > _MOST_VALUES:
        raise JaxsemError(f"One sample would hold over {_MOST_VALUES:,} values.")
    if labels != [None] and (not isinstance(column, str) or column in table.observed):
        raise JaxsemError(f"The groups' labels cannot go in a column {column!r}; give another name with group=.")
    distributions = [one or Normal() for one in _per_group("distribution", distribution, labels, Distribution)]
    mechanisms = _per_group("missingness", missingness, labels, Missingness)
    return Population(source, labels, table, moments, sizes, distributions, mechanisms, column)


def population_moments(population: Any, groups: Sequence[Any] | None = None) -> Any:
    """The `.mean` and `.cov` that a population implies; with groups, a dict of them by label.

    A loading or variance that the text leaves unstated is 1, and a regression, covariance or mean is 0. The variance
    of a dependent variable is its residual variance.

    >>> float(js.population_moments("f =~ 1*a + 0.5*b + 0.5*c + 1*d").cov.loc["b", "b"])
    1.25
    """
    return population_of(population, 1 if groups is None else dict.fromkeys(groups, 1)).labelled_moments()


def simulate(
    population: Any,
    n: Any,
    seed: int | None = None,
    distribution: Any = None,
    missingness: Any = None,
    group: str = "group",
) -> pd.DataFrame:
    """One sample from a population: model text with values (see `population_moments`), or a `Model` at its start.

    `n` is a number, or one for each group, as a list or a dict by label; the labels go in the column `group`.
    `distribution` and `missingness` come from `js.generators`, and may be given by group too. The sample is
    replication 0 of `monte_carlo` with the same seed.

    >>> js.simulate("f =~ 1*a + 0.8*b + 0.6*c + 1*d", 200, seed=1, distribution=js.generators.MultivariateT(5)).shape
    (200, 4)
    """
    found = population_of(population, n, distribution, missingness, group)
    return found.frame(found.drawer(), seed_from(seed), 0)
