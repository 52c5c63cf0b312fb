"""Start values for ordinal data: those of a continuous model for the latent responses, with thresholds added."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxsem.arrays import Array
from jaxsem.families.ordinal.moments import LatentMoments, Regression
from jaxsem.linalg.products import outer
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.table import ParameterTable, Row
from jaxsem.solve.problem import Start
from jaxsem.solve.starts import Starts
from jaxsem.solve.translated_starts import TranslatedStarts

_LEAST_UNEXPLAINED = 0.1


class OrdinalStarts(TranslatedStarts):
    """The `StartValues` of an ordinal model, among them as many random ones as are `requested`."""

    def __init__(self, table: ParameterTable, sample: LatentMoments, requested: int) -> None:
        self._table, self._sample = table, sample
        self._responses = {table.observed[place]: number for number, place in enumerate(sample.scales.responses)}
        self._ordinal = {name for name, number in self._responses.items() if sample.scales.is_ordinal[number]}
        continuous, self._places = self._continuous_table()
        unexplained = {}
        if any(row.derived and row.op == "~*~" for row in table.rows):
            # Under theta a response's scale rests on how much of it the model explains, so that is guessed first.
            guess = Starts(continuous, sample.parts()[1].joint(sample.scales), requested).first.theta
            unexplained = {(row.group, row.lhs): guess[row.index] for row in continuous.rows if self._is_residual(row)}
        super().__init__(Starts(continuous, self._scaled_responses(unexplained), requested), self._whole)

    def _is_residual(self, row: Row) -> bool:
        return row.is_variance and row.lhs in self._ordinal

    def _continuous_table(self) -> tuple[ParameterTable, dict[int, int]]:
        """Return the model for continuous responses with free variances, and where its θ has each of our parameters."""
        rows = [replace(row) for row in self._table.rows if not row.is_ordinal]
        places: dict[int, int] = {}
        for row in rows:
            if row.index >= 0:
                row.index = places.setdefault(row.index, len(places))
        fixed = (row for row in rows if self._is_residual(row) and row.index < 0)
        for index, row in enumerate(fixed, len(places)):
            row.index, row.value, row.derived = index, None, False
        return replace(self._table, rows=rows), places

    def _scaled_responses(self, unexplained: Mapping[tuple[int, str], Array | float]) -> MeanCov:
        """Choose each response's origin and scale, and with them its thresholds. Return the moments in those units."""
        scales, (cuts, given), free = self._sample.scales, self._sample.parts(), self._table.free_rows
        theta = np.array([np.nan if row.start is None else row.start for row in free], float)
        self._theta, self._units = theta, np.ones(len(free))
        origins, deviations = np.array(given.intercepts), np.ones_like(given.intercepts)
        by_item = defaultdict(list)
        for row in self._table.rows:
            if row.is_ordinal or self._is_residual(row):
                by_item[row.group, row.lhs].append(row)

        def value(row: Row) -> float:
            return theta[row.index] if row.value is None else row.value

        for (group, name), rows in by_item.items():
            item, thresholds = self._responses[name], [row for row in rows if row.op == "|"]
            setter = next(row for row in rows if row.op != "|" and not row.derived)
            standard = cuts[group, scales.threshold_grid[item, [int(row.rhs[1:]) - 1 for row in thresholds]]]
            stated = np.array(list(map(value, thresholds)))
            known = np.isfinite(stated)
            if value(setter) > 0 and setter.op == "~*~":
                deviation = 1 / value(setter)
            elif value(setter) > 0:
                deviation = np.sqrt(value(setter) / np.clip(unexplained[group, name], _LEAST_UNEXPLAINED, 1.0))
            elif known.sum() > 1 and np.ptp(stated[known]) > 0:
                deviation = np.ptp(stated[known]) / np.ptp(standard[known])
            else:
                deviation = deviations[0, item]
            origin = (stated - deviation * standard)[known].mean() if known.any() else 0.0
            origins[group, item], deviations[group, item] = origin, deviation
            offers = [(row, origin + deviation * cut, deviation) for row, cut in zip(thresholds, standard, strict=True)]
            for row, start, unit in offers + [(setter, 1 / deviation, 1 / deviation)] * (setter.op == "~*~"):
                if row.index >= 0 and np.isnan(theta[row.index]):
                    theta[row.index], self._units[row.index] = start, unit
        slopes, cov = given.slopes * deviations[..., None], given.cov * outer(deviations, deviations)
        return Regression(origins, slopes, cov, given.covariates).joint(scales)

    def _whole(self, inner: Start) -> Start:
        theta, units, reference = self._theta.copy(), self._units.copy(), np.zeros(len(self._theta))
        for whole, part in ((theta, inner.theta), (units, inner.scale), (reference, inner.reference)):
            whole[list(self._places)] = part[: len(self._places)]
        return inner._replace(theta=theta, scale=units, reference=reference)
