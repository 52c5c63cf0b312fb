"""Ridge and lasso penalties on chosen parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import ClassVar

import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.model.base import ModelArrays
from jaxsem.model.equalities import find_row
from jaxsem.model.table import ParameterTable
from jaxsem.solve.problem import PenaltyTerms


def checked_strength(value: object) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and isfinite(value) and float(value) >= 0):
        raise JaxsemError(f"A penalty's strength is a number that is not negative; got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Penalty:
    """Base of the values of `penalty=`."""

    parameters: Sequence[str]
    strength: float | None = None
    _lasso: ClassVar[bool]

    def __post_init__(self) -> None:
        names = (self.parameters,) if isinstance(self.parameters, str) else self.parameters
        if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
            raise JaxsemError("A penalty takes a list of labels, defined parameters or names such as 'visual=~x9'.")
        if self.strength is not None:
            checked_strength(self.strength)
        object.__setattr__(self, "parameters", tuple(dict.fromkeys(names)))

    def _places(self, table: ParameterTable) -> list[int]:
        """Return where the parameters stand among the table's rows followed by its definitions."""
        defined = {definition.name: len(table.rows) + k for k, definition in enumerate(table.definitions)}
        places = []
        for name in self.parameters:
            whole_array = [
                k for k, row in enumerate(table.rows) if not row.op and name in (row.lhs, row.lhs.partition("[")[0])
            ]
            found = [defined[name]] if name in defined else whole_array or [find_row(table, name, "The penalty")]
            if any(place < len(table.rows) and table.rows[place].index < 0 for place in found):
                raise JaxsemError(f"The penalty names '{name}', which is fixed.")
            places += found
        return list(dict.fromkeys(places))

    def _terms(self, table: ParameterTable, model: ModelArrays) -> PenaltyTerms:
        """Return the penalty as arrays, for a `model` that is made from the table."""
        if self.strength is None:
            raise JaxsemError("The penalty has no strength. Give one, or let js.penalty_path choose it.")
        rows, padded = len(table.rows), len(model.outline.source)
        places = [place if place < rows else place - rows + padded for place in self._places(table)]
        return PenaltyTerms(np.array(places, np.int32), np.array(float(self.strength)), self._lasso)


class Lasso(Penalty):
    """Adds `strength` · Σ|θ| over `parameters` to the discrepancy F, which sets some of them to exactly zero.

    `parameters` are labels, defined parameters, or names such as `visual=~x9`. They are penalized in their own units.

    >>> lasso = js.Lasso(["x9~x1", "x9~x2", "x9~x3"], 0.3)
    >>> fit = js.sem("x9 ~ x1 + x2 + x3", js.datasets.load("holzinger_swineford"), penalty=lasso)
    >>> float(fit.parameters()["est"][1])
    0.0
    """

    _lasso = True


class Ridge(Penalty):
    """Adds `strength` · Σθ² over `parameters` to the discrepancy F. They are named as for `Lasso`."""

    _lasso = False
