"""A population's values on the scales of a fitted model.

Each factor and each latent response gets the scale and the origin at which the population meets the restrictions that
identify the model. Its other restrictions, which may be wrong, change nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsem.batch.studies.counterparts import FittedBlock, counterpart, profiles, residual_deviation
from jaxsem.inference.statistics.standardized import formulas_with_slopes
from jaxsem.model.formulas import compile_formulas, slack
from jaxsem.model.linear import LinearModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.syntax import Constraint, Name

#: Differences below this, in a parameter's natural unit, are the solver's.
TOLERANCE = 1e-6
_MOST_STEPS = 50

#: A variable of one group or level.
Node: TypeAlias = tuple[int, str]
#: What must be zero, and its derivatives in the changes of scale and origin.
Conditions: TypeAlias = tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k changes"]]


class _Change(NamedTuple):
    """Which element of the vector of changes moves a variable, and by how much for each unit of that element."""

    place: int
    size: float


class Rescaling:
    """The rows' generating values, as the variables' origins and the logarithms of their scales are changed.

    A row's value is (`stated` + `shifts` · changes) `signs` exp(`powers` · changes).
    """

    def __init__(
        self,
        table: ParameterTable,
        blocks: list[FittedBlock],
        models: list[LinearModel],
        thresholds: Mapping[str, np.ndarray],
        fitted: np.ndarray,
    ) -> None:
        """`models` has the population for each of the `blocks`. The `fitted` rows give the signs and fixed values."""
        self.table, self.blocks, self.models, self.thresholds, self.fitted = table, blocks, models, thresholds, fitted
        self.scales: dict[Node, _Change] = {}
        self.origins: dict[Node, _Change] = {}
        self.node_units: dict[Node, float] = {}
        self._first_guesses: list[float] = []
        for number in range(len(self.blocks)):
            self._add_changes(number)
        #: The changes that give the population the fitted scales, which is the solution if the model is right.
        self.start = np.array(self._first_guesses)
        rows = self.table.rows
        self.stated, self.signs, self.units = np.ones((3, len(rows)))
        self.shifts, self.powers = np.zeros((2, len(rows), len(self.start)))
        counterparts = list(map(counterpart, self.models, self.blocks))
        for number, row in enumerate(rows):
            self._add_row(number, row, counterparts[row.group])

    def _new_change(self, guess: float, size: float) -> _Change:
        self._first_guesses.append(guess)
        return _Change(len(self._first_guesses) - 1, size)

    def _add_changes(self, number: int) -> None:
        block, true, levels = self.blocks[number], self.models[number], self.table.levels
        model, all_levels = block.model, self.blocks[number - number % levels :][:levels]
        true = true.beginning_with(model.names)
        ordinal = {row.lhs for row in block.rows if row.op == "|"}
        # The fitted scale of each variable that has none of its own, over the population's.
        ratios = {}
        for name in block.observed:
            variances = [level.model.moments([name])[1].item() for level in all_levels if name in level.observed]
            self.node_units[number, name] = np.sqrt(np.abs(variances).sum())
            if name in ordinal:
                ratios[name] = self.node_units[number, name] / np.sqrt(true.moments([name])[1].item())
        estimated, generating = (profiles(version, block.latent, block.observed).T for version in (model, true))
        for name, profile, true_profile in zip(block.latent, estimated, generating, strict=True):
            self.node_units[number, name] = 1 / (np.linalg.norm(profile) or 1.0)
            ratios[name] = true_profile @ profile * self.node_units[number, name] ** 2 or 1.0
        for name, ratio in ratios.items():
            self.scales[number, name] = self._new_change(np.log(abs(ratio)), np.sign(ratio))
        # Only the sum of a variable's means at two levels matters.
        shared = [name for name in block.observed if levels > 1 and all(name in level.observed for level in all_levels)]
        for name in (*ratios, *shared) if self.table.has_means else ():
            if name in shared and number % levels:
                below = self.origins[number - 1, name]
                self.origins[number, name] = _Change(below.place, -below.size)
                continue
            ratio = ratios.get(name, 1.0)
            unit = self.node_units[number, name] / abs(ratio)
            distance = model.mean[model.place[name]] / ratio - true.mean[true.place[name]]
            self.origins[number, name] = self._new_change(distance / unit, unit)

    def _add_row(self, number: int, row: Row, true: LinearModel) -> None:
        (name, other), block = row.ends, row.group
        place, moved = true.place[name], {}
        if row.op == "|":
            self.stated[number], powers = self.thresholds[name][block, int(row.rhs[1:]) - 1], [(name, 1)]
            moved = {name: 1.0}
        elif row.op == "~*~":
            given = self.table.groups[block].covariates if self.table.fixed_x else ()
            self.stated[number], powers = 1 / residual_deviation(self.models[block], name, given), [(name, -1)]
        elif row.op == "~1":
            self.stated[number], powers = true.intercepts[place], [(name, 1)]
            moved = dict(zip(true.names, -np.nan_to_num(true.paths[place]), strict=True)) | {name: 1.0}
        else:
            self.stated[number] = (true.paths if row.is_path else true.residual_cov)[place, true.place[other]]
            powers = [(name, 1), (other, -1 if row.is_path else 1)]
        for variable, power in powers:
            self.units[number] *= self.node_units[block, variable] ** power
            if scale := self.scales.get((block, variable)):
                self.powers[number, scale.place] += power
                self.signs[number] *= scale.size
        for variable, weight in moved.items():
            if origin := self.origins.get((block, variable)):
                self.shifts[number, origin.place] += weight * origin.size

    def _rows_at(self, changes: np.ndarray) -> Conditions:
        """Return the rows' values, and their derivatives."""
        factors = self.signs * np.exp(self.powers @ changes)
        values = (self.stated + self.shifts @ changes) * factors
        return values, values[:, None] * self.powers + factors[:, None] * self.shifts

    def values(self) -> np.ndarray:
        """Return the rows' generating values, which are the fitted ones to the last digit where the two agree."""
        values = self._rows_at(self.start)[0]
        if not self._are_fitted(values).all():
            values = self._rows_at(self._identifying_changes())[0]
        return np.where(self._are_fitted(values), self.fitted, values)

    def _are_fitted(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self.fitted) <= TOLERANCE * self.units

    def _identifying_changes(self) -> np.ndarray:
        """Return the changes at which the population meets the restrictions that identify the model.

        Equalities between groups or occasions carry a scale from one to another. If the population cannot meet them
        all, any choice among them would hide a bias, so there the scales stay related as the population has them.
        """
        ties = np.array(list(_tied_rows(self.table)), int).reshape(-1, 2)
        links = self._links(ties)

        def linked(changes: np.ndarray) -> Conditions:
            return links @ changes, links

        changes = self._meeting(partial(self._equalities, ties), linked)
        gaps, slopes = self._equalities(ties, changes)
        is_unmet = (np.abs(gaps) > TOLERANCE) & (np.abs(slopes).sum(1) > TOLERANCE)
        return self._meeting(linked) if is_unmet.any() or np.isnan(changes).any() else changes

    def _meeting(self, *relations: Callable[[np.ndarray], Conditions]) -> np.ndarray:
        """Solve the first conditions that identify the changes, by Newton's method. Without a solution they are NaN."""
        # A restriction that the population meets as it is written keeps it so.
        order = np.argsort(~(np.abs(self._restrictions(np.zeros_like(self.start))[0]) < TOLERANCE), kind="stable")

        def conditions(changes: np.ndarray) -> Conditions:
            restrictions = [part[order] for part in self._restrictions(changes)]
            parts = [restrictions, *(relation(changes) for relation in relations)]
            gaps, slopes = map(np.concatenate, zip(*parts, strict=True))
            return gaps, slopes

        changes, chosen = self.start, _first_independent(conditions(self.start)[1])
        for _ in range(_MOST_STEPS):
            gaps, slopes = (part[chosen] for part in conditions(changes))
            if not np.isfinite(gaps).all():
                break
            if (np.abs(gaps) < TOLERANCE**2 * (1 + np.abs(changes).max(initial=0))).all():
                return changes
            step = np.linalg.lstsq(slopes, gaps)[0]
            # No scale changes more than e-fold in one step.
            changes = changes - step / max(np.abs(step[self.powers.any(0)]).max(initial=0), 1)
        return changes * np.nan

    def _restrictions(self, changes: np.ndarray) -> Conditions:
        """Return the conditions of the fixed values, and then of the constraints. No scale makes a path zero."""
        (values, slopes), table = self._rows_at(changes), self.table
        fixed = [
            number
            for number, row in enumerate(table.rows)
            if row.index < 0 and not row.derived and (row.value or row.op in ("~1", "|"))
        ]
        gaps, units, derivatives = (values - self.fitted)[fixed], self.units[fixed], slopes[fixed]
        if equations := [slack(rule) for rule in table.constraints if rule.op == "==" and not _tie_of(table, rule)]:
            formulas = compile_formulas(table, equations)
            slacks, weights = map(np.asarray, formulas_with_slopes(formulas, values))
            gaps, units = np.append(gaps, slacks), np.append(units, self.units[formulas.rows] @ np.abs(weights))
            derivatives = np.vstack([derivatives, weights.T @ slopes[formulas.rows]])
        units[units == 0] = 1.0
        return gaps / units, derivatives / units[:, None]

    def _equalities(self, ties: np.ndarray, changes: np.ndarray) -> Conditions:
        (values, slopes), (first, second) = self._rows_at(changes), ties.T
        units = self.units[first]
        return (values[first] - values[second]) / units, (slopes[first] - slopes[second]) / units[:, None]

    def _links(self, ties: np.ndarray) -> Float[np.ndarray, "k changes"]:
        """Return the conditions that a variable changes alike in all groups, and as those to which it is tied."""
        pairs = [((number, name), (number % self.table.levels, name)) for number, name in self.node_units]
        for tied in ties:
            ends = ([(row.group, name) for name in row.ends] for row in map(self.table.rows.__getitem__, tied))
            pairs += zip(*ends, strict=True)
        links = []
        for first, second in dict.fromkeys(pairs):
            for kind in (self.scales, self.origins):
                if first != second and first in kind and second in kind:
                    links.append(link := np.zeros(len(self.start)))
                    link[kind[first].place] += 1.0
                    link[kind[second].place] -= abs(kind[second].size / kind[first].size)
        return np.reshape(links, (len(links), len(self.start)))


def _tie_of(table: ParameterTable, constraint: Constraint) -> tuple[int, ...]:
    """Return the two rows of a constraint such as `a == b`, and none of any other."""
    sides = [side.name for side in (constraint.left, constraint.right) if isinstance(side, Name)]
    rows = tuple(table.labelled[name] for name in sides if name in table.labelled)
    return rows if constraint.op == "==" and len(rows) == 2 else ()


def _tied_rows(table: ParameterTable) -> Iterator[tuple[int, ...]]:
    """Yield pairs of rows that the model holds equal."""
    first: dict[int, int] = {}
    for number, row in enumerate(table.rows):
        if row.index >= 0 and first.setdefault(row.index, number) != number:
            yield first[row.index], number
    yield from filter(None, map(partial(_tie_of, table), table.constraints))


def _first_independent(vectors: np.ndarray) -> list[int]:
    """Return the places of the finite vectors that are no combination of earlier ones."""
    chosen: list[int] = []
    basis = np.zeros((vectors.shape[1],) * 2)
    for place, vector in enumerate(vectors):
        remainder = vector - basis[: len(chosen)] @ vector @ basis[: len(chosen)]
        if (length := np.linalg.norm(remainder)) > TOLERANCE:
            basis[len(chosen)] = remainder / length
            chosen.append(place)
    return chosen
