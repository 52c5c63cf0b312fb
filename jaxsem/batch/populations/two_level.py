"""A population with two levels: samples of clusters from it, and its place as the data of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, DataRows, RandomKey, Variablewise, stacked
from jaxsem.batch.generators import Categorized, random
from jaxsem.batch.generators.base import Mask, Sampler
from jaxsem.batch.populations.population import Population, population_of
from jaxsem.batch.populations.source import PILOT_CASES, PopulationSource
from jaxsem.batch.samples import Generating, key_of_clusters, repeated_design
from jaxsem.data.names import by_label
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.needs import Need
from jaxsem.inference.settings import Settings
from jaxsem.inference.source import Reduced
from jaxsem.linalg.products import pick
from jaxsem.linalg.units import in_units, standard_deviations
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.build import parsed
from jaxsem.model.function import Model
from jaxsem.model.levels import BETWEEN, WITHIN, Parts, by_level, levels_of_columns
from jaxsem.model.table import ParameterTable
from jaxsem.moments.observed import Observed
from jaxsem.option_values import count
from jaxsem.pytree import pytree, static
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.design import Clustered
from jaxsem.sample.selection import GeneratedSelection
from jaxsem.sample.survey import Survey
from jaxsem.syntax import format_model

#: The column of a generated sample that holds the clusters' labels.
COLUMN = "cluster"
# Pilot samples of clusters larger than this grow with their size, up to so many times.
_USUAL_SIZE, _MOST_GROWTH = 10, 20


@pytree
class _ClusterSampler:
    """Cases whose own parts come from `within`, and whose clusters' parts are normal. More cases repeat the design."""

    within: Sampler
    #: Puts the variables of level 1 among all variables.
    embedding: Float[Array, "p1 p"]
    #: The means of the variables of level 2 alone, and the matrix that gives standard normal rows the covariance Σ_b.
    mean: Variablewise
    mixing: Float[Array, "p p"]
    cluster: Int[Array, " n"]
    clusters: int = static()

    def draw(self, key: RandomKey, n: int) -> Array:
        cluster, clusters = repeated_design(self.cluster, self.clusters, n)
        parts = random.normal(key_of_clusters(key), (clusters, len(self.mean))) @ self.mixing
        return self.within.draw(key, n) @ self.embedding + pick(self.mean + parts, cluster, 0)


@pytree
class _ClusterMask:
    """A variable of level 2 alone is missing in a whole cluster, if `mask` deletes it in the `first` case there."""

    mask: Mask
    varying: Bool[Array, " p"]
    first: Int[Array, " n"]

    def observed(self, key: RandomKey, values: DataRows) -> Bool[Array, "n p"]:
        observed, place = self.mask.observed(key, values), jnp.arange(len(values))
        first = pick(self.first, place % len(self.first)) + place // len(self.first) * len(self.first)
        return jnp.where(self.varying, observed, pick(observed, first, 0))


@dataclass(frozen=True)
class ClusteredPopulation(Population):
    """Its `table` and `moments` are those of a case, at both levels together. `levels` has each level's."""

    levels: Population
    cluster_sizes: list[Int[np.ndarray, " clusters"]]

    @property
    def present(self) -> Bool[np.ndarray, "groups 2 p"]:
        return by_level(self.levels.table.present)

    @property
    def parts(self) -> Parts:
        return _parts_of(self.levels)

    @property
    def clusters(self) -> list[Int[np.ndarray, " n"]]:
        """The number of each case's cluster, from zero in each group."""
        return [np.repeat(np.arange(len(sizes), dtype=np.int32), sizes) for sizes in self.cluster_sizes]

    def _mask(self, g: int, mask: Mask) -> Mask:
        sizes = self.cluster_sizes[g]
        return _ClusterMask(mask, self.present[g, WITHIN, self._places(g)], np.repeat(np.cumsum(sizes) - sizes, sizes))

    def _sampler(self, g: int, places: list[int]) -> Sampler:
        mean, within, between = (np.asarray(part[g]) for part in self.parts)
        mean, within, between = mean[places], within[np.ix_(places, places)], between[np.ix_(places, places)]
        names, varying, sizes = self.table.groups[g].observed, self.present[g, WITHIN, places], self.cluster_sizes[g]
        of_cases = tuple(name for name, varies in zip(names, varying, strict=True) if varies)
        of_level_one = self.distributions[g].prepare(mean[varying], within[np.ix_(varying, varying)], of_cases)
        embedding, mixing = np.eye(len(places))[varying], _mixing(between, within + between)
        return _ClusterSampler(of_level_one, embedding, mean * ~varying, mixing, self.clusters[g], len(sizes))

    def frame(self, drawer: Generating, seed: int, number: int) -> pd.DataFrame:
        sizes = np.concatenate(self.cluster_sizes)
        return super().frame(drawer, seed, number).assign(**{COLUMN: np.repeat(np.arange(len(sizes)) + 1, sizes)})

    def arguments(self) -> dict[str, Any]:
        clusters = [len(sizes) if np.ptp(sizes) == 0 else sizes.tolist() for sizes in self.cluster_sizes]
        return super().arguments() | {"clusters": by_label(self.labels, clusters)}

    def labelled_moments(self) -> Any:
        return self.levels.labelled_moments()

    def freed(self, **options: Any) -> str | Model:
        """A variable's mean can be free at one level only, so its intercept at level 1 is left to the default."""
        text, above = parsed(str(self.levels.freed(**options))), self.levels.table.groups[BETWEEN].observed
        blocks = [
            replace(block, relations=tuple(r for r in block.relations if r.op != "~1" or r.lhs not in above))
            if block.level == 1
            else block
            for block in text.blocks
        ]
        return format_model(replace(text, blocks=tuple(blocks)))


def _parts_of(levels: Population) -> Parts:
    mean, cov = (by_level(np.asarray(part)) for part in levels.moments)
    return Parts.of(mean, cov, by_level(levels.table.present))


def _mixing(between: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the symmetric root, in standard units, of a Σ_b that may be singular."""
    units = standard_deviations(np.abs(total) + (total == 0))
    values, vectors = np.linalg.eigh(in_units(between, units))
    if values[0] < -1e-10:
        raise JaxsemError("The population's covariance matrix at level 2 is not positive semi-definite.")
    return (vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))) @ vectors.T * units


def clustered_population(source: str | Model, n: Any, clusters: Any, *others: Any) -> ClusteredPopulation:
    """Return the population of a text with two levels. The `others` are arguments of `population_of`."""
    if n is None:
        sizes = {label: int(_sizes(stated, None).sum()) for label, stated in _by_label(clusters, [None]).items()}
        n = sizes.get(None, sizes)
    levels = population_of(source, n, *others)
    table, given = levels.table, _by_label(clusters, levels.labels)
    if set(given) != set(levels.labels):
        raise JaxsemError(f"clusters needs an entry for each of the groups {listing(levels.labels)}, or one for all.")
    if COLUMN in (*table.observed, levels.column):
        raise JaxsemError(f"The clusters' labels go in the column '{COLUMN}', so nothing else can have that name.")
    is_categorized = any(isinstance(distribution, Categorized) for distribution in levels.distributions)
    if is_categorized or any(row.is_ordinal for row in table.rows):
        raise JaxsemError("Ordinal two-level data are not available: leave out thresholds and Categorized.")
    if table.latent_products or any(products is not None for products in levels.products):
        raise JaxsemError("A population with 'level:' blocks cannot have a product such as 'x:z'.")
    cluster_sizes = [_sizes(given[label], size) for label, size in zip(levels.labels, levels.sizes, strict=True)]
    mean, within, between = _parts_of(levels)
    flat = replace(table, groups=table.of_samples, levels=1)
    of_case = replace(levels, table=flat, moments=MeanCov(mean, within + between))
    return ClusteredPopulation(**vars(of_case), levels=levels, cluster_sizes=cluster_sizes)


def _by_label(clusters: Any, labels: list[Any]) -> Mapping[Any, Any]:
    return clusters if isinstance(clusters, Mapping) else dict.fromkeys(labels, clusters)


def _sizes(clusters: Any, n: int | None) -> Int[np.ndarray, " clusters"]:
    """Return the sizes of one group's clusters, which have `n` cases in all."""
    if isinstance(clusters, Sequence | np.ndarray | pd.Series) and not isinstance(clusters, str):
        sizes = np.array([count("A cluster's size", size) for size in clusters], int)
        count("The number of clusters", len(sizes), 2)
        if n is not None and sizes.sum() != n:
            raise JaxsemError(f"The clusters' sizes add up to {sizes.sum()}, but n is {n}. Leave out n.")
        return sizes
    number = count("clusters", clusters, 2)
    if n is None or n % number:
        raise JaxsemError(
            f"{number} equal clusters need n, the number of cases in all of them, to be a multiple of {number}. "
            "Or give a list of the clusters' sizes."
        )
    return np.full(number, n // number)


@pytree
class _InClusters(GeneratedSelection):
    """Generated rows as the cases of a single-level analysis whose errors and tests follow the clusters."""

    design: Clustered

    def cases(self, drawn: Float[Array, "groups n variables"]) -> GroupedCases:
        (cases,) = super().cases(drawn).stacks
        return GroupedCases((replace(cases, design=self.design.recounted(cases.count, [(self.design, cases.count)])),))


class ClusteredSource(PopulationSource):
    """A population with two levels as the data of a study, whose model may have one level or two."""

    population: ClusteredPopulation

    def __init__(self, population: ClusteredPopulation) -> None:
        super().__init__(population)
        self.padded_drawer = None

    def reader(self, table: ParameterTable, settings: Settings) -> GeneratedSelection:
        population, clusters = self.population, self.population.clusters
        rows = super().reader(replace(table, groups=table.of_samples, levels=1), settings)
        if settings.design.cluster not in (None, COLUMN):
            raise JaxsemError(f"The generated samples have their clusters in the column '{COLUMN}'.")
        if table.levels > 1:
            self._check_levels(table, population.present[..., rows.columns])
            return settings.family.generated_clusters(table, rows, clusters, loses_rows=any(population.mechanisms))
        if not settings.design:
            return rows
        occurrences = stacked([np.ones(len(sizes)) for sizes in population.cluster_sizes])
        return _InClusters(**vars(rows), design=Clustered(stacked(clusters), occurrences))

    def resampled_clusters(self, settings: Settings) -> list[np.ndarray] | None:
        if not settings.has(Need.CASES):
            return [np.arange(len(sizes)) for sizes in self.population.cluster_sizes]
        return self.population.clusters if settings.design else None

    def sample_of(self, least: int, table: ParameterTable, settings: Settings) -> GroupedCases:
        if table.levels == 1:
            return super().sample_of(least, table, settings)
        population, numbers, count = self.population, [], 0
        growth = np.clip(np.concatenate(population.cluster_sizes).mean() / _USUAL_SIZE, 1, _MOST_GROWTH)
        selection = self.selection_of(round(least * growth), table, settings)
        for rows, cluster, sizes in zip(selection.groups, population.clusters, population.cluster_sizes, strict=True):
            repeated, clusters = repeated_design(cluster, len(sizes), rows.positions[-1] + 1)
            numbers.append(count + np.asarray(repeated)[rows.positions])
            count += clusters
        survey = Survey(settings.design, numbers, np.zeros(count, int), None, list(range(1, count + 1)), None)
        return settings.family.cases(replace(selection, survey=survey), table)

    def _check_levels(self, table: ParameterTable, available: Bool[np.ndarray, "groups 2 p"]) -> None:
        if max(sizes.max() for sizes in self.population.cluster_sizes) < 2:
            raise JaxsemError("A two-level model needs clusters of more than one case.")
        present = levels_of_columns(table)
        differing = (present[:, WITHIN] != available[:, WITHIN]) & present.any(1)
        if names := [name for name, differs in zip(table.columns, differing.any(0), strict=True) if differs]:
            raise JaxsemError(
                f"{listing(names)} must be at level 1 in both the population and the model, or in neither."
            )

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        """A two-level model gets the expected statistics of the planned clusters, from which its true values follow."""
        if table.levels == 1:
            return super().reduce(table, settings)
        columns, (mean, *covs) = self.reader(table, settings).columns, self.population.parts
        parts = Parts(mean[:, columns], *(cov[:, columns][:, :, columns] for cov in covs))
        moments, cases = settings.family.of_clustered_population(table, parts, self.population.cluster_sizes)
        if not settings.has(Need.MOMENTS):
            cases = self.sample_of(PILOT_CASES, table, settings)
        estimator = settings.family.estimator_for(settings.moments, table)
        others = len(table.columns) - len(table.observed)
        return Reduced(Observed(moments, cases.size, settings.conventions, others, estimator, cases))
