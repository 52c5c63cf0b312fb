"""The items of a model, each as its copies in the groups or at the waves."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.model.table import Key, ParameterTable, Row
from jaxsem.syntax import Relation

#: For each construct, its factors in the order of time.
Waves: TypeAlias = Sequence[Sequence[str]]


class Copy(NamedTuple):
    """An item in one group, or at one wave. `label` is the group's, or the name of the wave's factor."""

    label: Any
    group: int
    name: str
    factors: tuple[str, ...]

    def keys(self, kind: str, table: ParameterTable) -> list[Key]:
        """Return its parameters of one kind, as `group_equal` names that."""
        if kind == "loadings":
            return [(factor, "=~", self.name) for factor in self.factors]
        if kind == "thresholds":
            keys = (row.key for row in table.rows_by_group[self.group] if row.op == "|" and row.lhs == self.name)
            return sorted(keys, key=lambda key: int(key[2][1:]))
        return [(self.name, "~1", "") if kind == "intercepts" else (self.name, "~~", self.name)]


#: The first copy is the reference.
Item: TypeAlias = tuple[Copy, ...]


def in_groups(table: ParameterTable, labels: Sequence[Any]) -> list[Item]:
    """Return the observed indicators, each with the factors on which it loads in all groups."""
    loadings = [[row.key for row in rows if row.op == "=~" and row.value != 0] for rows in table.rows_by_group]
    factors: dict[str, tuple[str, ...]] = {}
    for key in loadings[0]:
        if key[2] in table.observed and all(key in keys for keys in loadings):
            factors[key[2]] = (*factors.get(key[2], ()), key[0])
    return [tuple(Copy(label, g, name, factors[name]) for g, label in enumerate(labels)) for name in factors]


def at_waves(relations: Iterable[Relation | Row], waves: Waves) -> list[Item]:
    """Match the indicators of each construct's factors by the order in which the model lists them."""
    indicators: dict[str, dict[str, None]] = {}
    for relation in relations:
        if relation.op == "=~" and relation.rhs:
            indicators.setdefault(relation.lhs, {})[relation.rhs] = None
    constructs: dict[tuple[str, ...], list[Sequence[str]]] = {}
    for factors in waves:
        for name in factors:
            if name not in indicators:
                raise JaxsemError(
                    f"waves names '{name}', which is no factor of the model.{suggestion(name, indicators)}"
                )
            if not indicators.keys().isdisjoint(indicators[name]):
                raise JaxsemError(f"waves names '{name}', which has factors among its indicators. Name those instead.")
        if len({len(indicators[name]) for name in factors}) > 1:
            counts = listing(f"{name} has {len(indicators[name])}" for name in factors)
            raise JaxsemError(f"The waves need the same number of indicators, in the same order, but {counts}.")
        for names in zip(*(indicators[name] for name in factors), strict=True):
            if len(set(names)) < len(names):
                raise JaxsemError(f"The waves {listing(factors)} share an indicator, so they are no repeated measures.")
            constructs.setdefault(names, []).append(factors)
    items = (zip(names, zip(*factors, strict=True), strict=True) for names, factors in constructs.items())
    return [tuple(Copy(loads_on[0], 0, name, loads_on) for name, loads_on in copies) for copies in items]
