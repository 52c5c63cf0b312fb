"""Direct, indirect and total effects among the variables of the regressions (Bollen, 1987).

With the matrix A of all paths, the total effects are (I − A)⁻¹ − I, and the indirect ones are those less A.
"""

import numpy as np
from jaxtyping import Float

from jaxsem.errors import JaxsemError, warn
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters import bootstrap_intervals, estimates
from jaxsem.model.table import ParameterTable, Row

KINDS = ("total", "indirect", "direct")


class _GroupEffects:
    """The effects of one group that the model's paths allow, as functions of the values of all rows."""

    def __init__(self, table: ParameterTable, group: int) -> None:
        paths = {k: row for k, row in enumerate(table.rows) if row.group == group and row.is_path}
        names = list(dict.fromkeys(name for row in paths.values() for name in row.ends))
        self.size, self.numbers = len(names), list(paths)
        ends = [names.index(name) for row in paths.values() for name in row.ends]
        self.targets, self.causes = np.array(ends, int).reshape(-1, 2).T
        direct = np.zeros((self.size, self.size), bool)
        direct[self.targets, self.causes] = [row.value != 0 for row in paths.values()]
        total = direct
        for _ in range(self.size.bit_length()):
            total = total | (total @ total)
        self.has_loop = bool(total.diagonal().any())
        possible = {"total": total, "indirect": total @ direct, "direct": direct}
        regressions = [row for row in paths.values() if row.op != "=~"]
        places = [names.index(name) for name in dict.fromkeys(name for row in regressions for name in row.ends)]
        self.cells = [(i, j, kind) for i in places for j in places for kind in KINDS if possible[kind][i, j]]
        self.listed = [(Row(names[i], "~", names[j], group), kind) for i, j, kind in self.cells]

    def paths(self, values: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "... k k"]:
        matrix = np.zeros((*values.shape[:-1], self.size, self.size))
        matrix[..., self.targets, self.causes] = values[..., self.numbers]
        return matrix

    def values(self, values: Float[np.ndarray, "... rows"]) -> list[Float[np.ndarray, "..."]]:
        direct, identity = self.paths(values), np.eye(self.size)
        total = np.linalg.inv(identity - direct) @ direct
        by_kind = {"total": total, "indirect": total @ direct, "direct": direct}
        return [by_kind[kind][..., i, j] for i, j, kind in self.cells]

    def slopes(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "effects rows"]:
        """The derivative of M = (I − A)⁻¹ in the path from l to k is column k of M times its row l."""
        reduced = np.linalg.inv(np.eye(self.size) - self.paths(values))
        slopes = np.zeros((len(self.cells), len(values)))
        for row, (i, j, kind) in zip(slopes, self.cells, strict=True):
            total = reduced[i, self.targets] * reduced[self.causes, j]
            direct = 1.0 * ((self.targets == i) & (self.causes == j))
            row[self.numbers] = {"total": total, "indirect": total - direct, "direct": direct}[kind]
        return slopes


def has_indirect_effects(table: ParameterTable) -> bool:
    """Tell whether a variable of the regressions acts on another through a third."""
    groups = (_GroupEffects(table, group) for group in range(len(table.groups)))
    return any(kind == "indirect" for group in groups for _, kind in group.listed)


class Effects:
    """The effects of a fit, raw or `standardized`. `listed` names each by a row `outcome ~ cause`, and its kind."""

    def __init__(self, fitted: Fitted, *, standardized: bool) -> None:
        fitted.require_converged("An effect")
        fitted.analysis.path_specification("An effect")
        self._fitted, self._standardized, table = fitted, standardized, fitted.table
        self._groups = [_GroupEffects(table, group) for group in range(len(table.groups))]
        fitted.analysis.require_variances("An effect")
        self.listed = [entry for group in self._groups for entry in group.listed]
        if not self.listed:
            raise JaxsemError("The model has no regressions, and so no effects.")
        self._rows = (estimates.standardized_values(fitted) if standardized else fitted.values)[: len(table.rows)]
        of_definitions = np.array(table.stand_ins[: len(table.rows)]) - len(table.rows)
        #: The place among the definitions of each row whose value is one of those.
        self._defined = {} if standardized else {k: place for k, place in enumerate(of_definitions) if place >= 0}
        for group in self._groups:
            if group.has_loop and (radius := np.abs(np.linalg.eigvals(group.paths(fitted.values))).max()) >= 1:
                warn(f"A feedback loop is not stable (its index is {radius:.3g}), so its effects have no meaning.")

    def _at(self, rows: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "... effects"]:
        return np.stack([effect for group in self._groups for effect in group.values(rows)], -1)

    def _slopes(self) -> Float[np.ndarray, "effects q"]:
        """Return the derivatives, as `errors_of` takes them."""
        fitted = self._fitted
        if self._standardized:
            of_rows = estimates.standardized_slopes(fitted)[1].T[: len(self._rows)]
        else:
            of_rows = np.eye(len(fitted.theta) + 1)[[row.index for row in fitted.table.rows], :-1]
            of_rows[list(self._defined)] = fitted.defined[1].T[list(self._defined.values())]
        paths = [row.is_path for row in fitted.table.rows]
        return np.concatenate([group.slopes(self._rows) for group in self._groups])[:, paths] @ of_rows[paths]

    def by_delta_method(self, level: float) -> dict[str, np.ndarray]:
        """Return the effects with their standard errors, z tests and intervals."""
        return estimates.wald_columns(self._at(self._rows), estimates.errors_of(self._fitted, self._slopes().T), level)

    def of_draws(self, draws: Float[np.ndarray, "draws columns"]) -> Float[np.ndarray, "draws effects"]:
        """Return the effects in each draw of a bootstrap, given its estimates or its standardized values."""
        columns = np.flatnonzero(self._fitted.specification.is_estimated[: len(self._rows)] | self._standardized)
        rows = np.tile(self._rows, (len(draws), 1))
        rows[:, columns] = draws[:, : len(columns)]
        rows[:, list(self._defined)] = draws[:, [len(columns) + place for place in self._defined.values()]]
        return self._at(rows)

    def by_bootstrap(
        self, draws: Float[np.ndarray, "draws effects"], kind: str, level: float, accelerations: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the effects with the standard errors, p-values and intervals of their draws."""
        fitted, values = self._fitted, self._at(self._rows)
        sizes = np.ones(len(values)) if self._standardized else np.abs(self._slopes()) @ fitted.outcome.start.scale
        return bootstrap_intervals.interval_columns(fitted, values, draws, kind, level, accelerations, sizes)
