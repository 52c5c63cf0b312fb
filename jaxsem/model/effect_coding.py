"""Effect coding (Little, Slegers and Card, 2006): a factor's loadings average 1, and their intercepts sum to 0."""

from collections import defaultdict
from collections.abc import Iterator

from jaxsem.model.defaults import ModelOptions
from jaxsem.model.table import ParameterTable, Row
from jaxsem.syntax import Call, Constraint, Name, Number


def code_effects(table: ParameterTable, options: ModelOptions) -> tuple[Constraint, ...]:
    """Free the means that effect coding identifies, and return its constraints. The table is not yet numbered.

    A factor with a fixed loading keeps the scale that this gives it, and one with a fixed intercept its origin.
    """
    blocks = defaultdict(list)
    for row in table.rows if options.effect_coding else ():
        blocks[row.group].append(row)
    return tuple(constraint for rows in blocks.values() for constraint in _code_block(table, rows, options))


def _code_block(table: ParameterTable, rows: list[Row], options: ModelOptions) -> Iterator[Constraint]:
    # Equal parameters carry the first group's scale and origin to the others, also where only some are equal.
    carried = options.group_equal if table.group_of(rows[0]) else frozenset()
    intercepts = {row.lhs: row for row in rows if row.op == "~1"}
    factors = defaultdict(list)
    for row in rows:
        if row.op == "=~" and row.value != 0:
            factors[row.lhs].append(row)
    for loadings in factors.values():
        if "loadings" in options.effect_coding and all(row.value is None for row in loadings):
            for row in loadings:
                row.typical = 1.0
            if "loadings" not in carried:
                yield _sum(table, loadings, len(loadings))
    pending = dict(factors) if "intercepts" in options.effect_coding and intercepts else {}
    # A higher-order factor is ready once the means of its indicators have been freed.
    while ready := [name for name, paths in pending.items() if all(intercepts[row.rhs].value is None for row in paths)]:
        for name in ready:
            means = [intercepts[row.rhs] for row in pending.pop(name)]
            if not intercepts[name].stated:
                intercepts[name].value = None
            if "intercepts" not in carried or means[0].lhs in factors:
                yield _sum(table, means, 0)


def _sum(table: ParameterTable, rows: list[Row], total: float) -> Constraint:
    names = tuple(Name(table.name(row)) for row in rows)
    return Constraint(Call("+", names) if len(names) > 1 else names[0], "==", Number(float(total)))
