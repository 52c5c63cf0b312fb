"""Start values and natural units for a path model, in NumPy. Both follow the variables' units."""

import graphlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import longest_chain
from jaxsem.model.table import ParameterTable, Row
from jaxsem.solve.problem import Start

_WEAK_MARKER = 0.35
_LEAST_UNEXPLAINED = 0.2


class Starts:
    """A first start, and others to try when it fails."""

    def __init__(self, table: ParameterTable, sample: MeanCov) -> None:
        self.table, self.sample = table, sample
        self.first, self.weak_markers = self._guess()

    def _guess(self, reversed_factors: frozenset[str] = frozenset(), plain: bool = False) -> tuple[Start, list[str]]:
        free = self.table.free_rows
        theta = np.array([np.nan if row.start is None else row.start for row in free], float)
        if plain:
            theta[[row.op == "~" or (row.op == "~~" and not row.is_variance) for row in free]] = 0.0
        groups = [_Group(self.table, g, self.sample, theta, reversed_factors) for g in range(len(self.table.groups))]
        scale = np.array([groups[row.group].unit(row) for row in free], float)
        adjustable = [row.index for row in free if row.is_variance and (plain or row.start is None)]
        for step in range(40):
            if all(group.is_positive_definite() for group in groups):
                break
            theta[adjustable] += 0.1 * 2.0**step * scale[adjustable]
        if self.table.has_means:
            _fill_means(groups, theta, scale)
        weak = list(dict.fromkeys(name for group in groups for name in group.weak_markers))
        return Start(theta, scale, sign_reference(self.table, theta, scale, markers_only=True)), weak

    def with_markers_reversed(self) -> Iterator[Start]:
        """A weak marker may have the other sign at the minimum, and no continuous path leads there."""
        weak = self.weak_markers
        for names in [[name] for name in weak[:4]] + [weak] * (len(weak) > 1):
            yield self._guess(frozenset(names))[0]

    def remeasured(self, theta: np.ndarray) -> None:
        """These units come from the data, and hold at any solution."""

    def others(self) -> Iterator[Start]:
        """Starts with no covariances or regressions, then some shaken at random."""
        plain = self._guess(plain=True)[0]
        yield plain
        variances = np.array([row.is_variance for row in self.table.free_rows])
        generator = np.random.default_rng(0)
        for _ in range(2):
            noise = generator.uniform(-0.3, 0.3, len(variances))
            yield plain._replace(theta=plain.theta + plain.scale * np.where(variances, 0.5 + noise, noise))


def sign_reference(table: ParameterTable, theta: np.ndarray, scale: np.ndarray, *, markers_only: bool) -> np.ndarray:
    """What `aligned` compares with: the signs of all loadings, or as in lavaan of each factor's first."""
    reference, seen = np.zeros(len(theta)), set()
    for row in table.free_rows:
        if row.op == "=~" and not (markers_only and (row.group, row.lhs) in seen):
            reference[row.index] = theta[row.index] / scale[row.index] ** 2
            seen.add((row.group, row.lhs))
    return reference


class _Group:
    """Fills in one group's part of θ. The first group to reach a shared parameter sets it."""

    def __init__(
        self, table: ParameterTable, group: int, sample: MeanCov, theta: np.ndarray, reversed_factors: frozenset[str]
    ) -> None:
        self.rows, self.theta, self.mean = table.rows_by_group[group], theta, sample.mean[group]
        self.place = {name: place for place, name in enumerate((*table.observed, *table.latent))}
        self.observed = [self.place[name] for name in table.groups[group].observed]
        #: A guess at the covariances of all variables, the latent ones included.
        self.cov = np.eye(len(self.place))
        self.cov[: len(table.observed), : len(table.observed)] = sample.cov[group]
        self.variances = {row.lhs: row for row in self.rows if row.is_variance}
        self.explained = np.zeros(len(self.place))
        self.weak_markers: list[str] = []
        loadings: dict[str, list[Row]] = {name: [] for name in table.groups[group].latent}
        for row in self.rows:
            if row.op == "=~" and row.value != 0:
                loadings[row.lhs].append(row)
        for factor in _lower_orders_first(loadings):
            self._fill_factor(factor, loadings[factor], factor in reversed_factors)
        self.spread = np.sqrt(np.diag(self.cov))
        self._fill_regressions()
        self._fill_covariances({row.ends[0] for row in self.rows if row.is_path}, loadings)

    def value(self, row: Row) -> float:
        """NaN while it is unknown."""
        if row.given:
            first = self.place[row.lhs]
            return float(self.cov[first, self.place[row.rhs]] if row.rhs else self.mean[first])
        return self.theta[row.index] if row.value is None else row.value

    def _offer(self, row: Row, value: float) -> None:
        if row.index >= 0 and self.theta[row.index] != self.theta[row.index]:
            self.theta[row.index] = value

    def unit(self, row: Row) -> float:
        own, other = (self.spread[self.place[name]] if name else 1.0 for name in row.ends)
        return own / other if row.is_path else own * other

    def _fill_factor(self, factor: str, rows: list[Row], reverse: bool) -> None:
        here, variance = self.place[factor], self.value(self.variances[factor])
        if not rows:
            self.cov[here, here] = variance if variance > 0 else 1.0
            return
        places = [self.place[row.rhs] for row in rows]
        block = self.cov[places][:, places]
        spread = np.sqrt(block.diagonal())
        standardized = _principal_axis(block / np.outer(spread, spread))
        standardized *= np.where(self.explained[places] > 0, 0.5, 1.0)
        known = np.array([self.value(row) for row in rows]) / spread
        fixed = np.isfinite(known) & (known != 0)
        if fixed.any():
            standardized *= 1.0 if standardized[fixed] @ known[fixed] >= 0 else -1.0
            size = max(
                standardized[fixed] @ known[fixed] / (known[fixed] @ known[fixed]), 0.1 / np.abs(known[fixed]).max()
            )
            if np.abs(standardized[fixed]).max() < _WEAK_MARKER and not fixed.all():
                self.weak_markers.append(factor)
            standardized = np.where(fixed, standardized, -standardized) if reverse else standardized
        else:
            size = 1.0
        size = np.sqrt(variance) if variance > 0 else size
        for row, loading in zip(rows, standardized * spread / size, strict=True):
            self._offer(row, loading)
        self.explained[places] += (np.array([self.value(row) for row in rows]) * size) ** 2
        across = size * (standardized / spread) @ self.cov[places] / (standardized @ standardized)
        across[places] = size * standardized * spread
        limit = 0.9 * size * np.sqrt(self.cov.diagonal())
        self.cov[here] = self.cov[:, here] = np.clip(across, -limit, limit)
        self.cov[here, here] = size**2

    def _fill_regressions(self) -> None:
        by_outcome = defaultdict(list)
        for row in self.rows:
            if row.op == "~" and row.value != 0:
                by_outcome[row.lhs].append(row)
        recursive = bool(by_outcome) and longest_chain([row for row in self.rows if row.is_path]) is not None
        for outcome, rows in by_outcome.items():
            here, places = self.place[outcome], [self.place[row.rhs] for row in rows]
            spread = self.spread[places]
            correlations = self.cov[places][:, places] / np.outer(spread, spread)
            slopes = np.zeros(len(rows))
            if recursive and self.explained[here] == 0 and np.linalg.eigvalsh(correlations)[0] > 0.02:
                slopes = np.linalg.solve(correlations, self.cov[places, here] / spread) / spread
            for row, slope in zip(rows, slopes, strict=True):
                self._offer(row, slope)
            self.explained[here] += max(slopes @ self.cov[places, here], 0.0)

    def _fill_covariances(self, dependent: set[str], loadings: dict[str, list[Row]]) -> None:
        indicators = {factor: {row.rhs for row in rows} for factor, rows in loadings.items()}
        for row in self.rows:
            if row.is_variance:
                total = self.cov[self.place[row.lhs], self.place[row.lhs]]
                self._offer(row, max(total - self.explained[self.place[row.lhs]], _LEAST_UNEXPLAINED * total))
            elif row.op == "~~":
                overlap = indicators.get(row.lhs, set()) & indicators.get(row.rhs, set())
                unknown = overlap or row.lhs in dependent or row.rhs in dependent
                self._offer(row, 0.0 if unknown else 0.9 * self.cov[self.place[row.lhs], self.place[row.rhs]])
            elif row.is_path:
                self._offer(row, 0.0)

    def effects(self) -> np.ndarray:
        """The total effect of each variable's own part on the observed variables."""
        system = np.eye(len(self.place))
        for row in self.rows:
            if row.is_path:
                system[self.place[row.ends[0]], self.place[row.ends[1]]] = -self.value(row)
        try:
            return np.linalg.inv(system)[self.observed]
        except np.linalg.LinAlgError:
            return np.eye(len(system))[self.observed]

    def is_positive_definite(self) -> bool:
        own = np.zeros_like(self.cov)
        for row in self.rows:
            if row.op == "~~":
                first, second = self.place[row.lhs], self.place[row.rhs]
                own[first, second] = own[second, first] = self.value(row)
        effects = self.effects() / self.spread[self.observed, None]
        implied = effects @ own @ effects.T
        if not np.isfinite(implied).all():
            return False
        # The sample's least eigenvalue is at most 1, so it seldom needs computing.
        least = np.linalg.eigvalsh(implied)[0]
        return bool(least > 0.01 or least > 0.01 * self._sample_floor())

    def _sample_floor(self) -> float:
        spread = self.spread[self.observed]
        return float(np.linalg.eigvalsh(self.cov[self.observed][:, self.observed] / np.outer(spread, spread))[0])


def _lower_orders_first(loadings: dict[str, list[Row]]) -> list[str]:
    graph = {factor: [row.rhs for row in rows if row.rhs in loadings] for factor, rows in loadings.items()}
    if not any(graph.values()):
        return list(loadings)
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError:
        return list(loadings)


def _principal_axis(correlations: np.ndarray) -> np.ndarray:
    """Standardized loadings on one factor, the first of them positive."""
    if len(correlations) == 1:
        return np.array([0.9])
    reduced = correlations - np.eye(len(correlations))
    communalities = np.abs(reduced).max(0)
    for _ in range(2):
        values, vectors = np.linalg.eigh(reduced + np.diag(communalities))
        communalities = np.clip(values[-1] * vectors[:, -1] ** 2, 0.01, 0.9)
    return np.where(vectors[:, -1] * np.copysign(1.0, vectors[0, -1]) < 0, -1.0, 1.0) * np.sqrt(communalities)


def _fill_means(groups: list[_Group], theta: np.ndarray, scale: np.ndarray) -> None:
    """Given the paths the means are linear in the intercepts: solve for those by least squares."""
    unknown = np.flatnonzero(np.isnan(theta))
    column = {int(index): place for place, index in enumerate(unknown)}
    designs, targets = [], []
    for group in groups:
        spread = group.spread[group.observed]
        effects = group.effects() / spread[:, None]
        design, target = np.zeros((len(spread), len(unknown))), group.mean[group.observed] / spread
        for row in group.rows:
            if row.op == "~1" and row.index in column:
                design[:, column[row.index]] += effects[:, group.place[row.lhs]] * scale[row.index]
            elif row.op == "~1":
                target = target - effects[:, group.place[row.lhs]] * group.value(row)
        designs.append(design)
        targets.append(target)
    theta[unknown] = np.linalg.lstsq(np.concatenate(designs), np.concatenate(targets))[0] * scale[unknown]
