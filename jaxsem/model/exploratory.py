"""What `efa()` changes in a parameter table.

The table describes the rotated solution: every loading of a block is free, and so are the factors' correlations
unless the rotation is orthogonal. The rotation's conditions take the place of the fixed values that would identify it.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, combinations_with_replacement
from typing import TypeAlias

from jaxsem.errors import JaxsemError, listing
from jaxsem.model.procedures import FactorBlock, Rotation
from jaxsem.model.table import ParameterTable, Row, key_of
from jaxsem.syntax import Relation, quote_name

#: The factors of each block of one group, by the block's name.
Declared: TypeAlias = Mapping[str, tuple[str, ...]]


def declared_blocks(relations: Iterable[Relation]) -> Declared:
    """Return the blocks that one group's formulas declare."""
    block_of: dict[str, str] = {}
    for relation in relations:
        if relation.op == "=~" and block_of.setdefault(relation.lhs, relation.block) != relation.block:
            raise JaxsemError(
                f"At {relation.position}: '{relation.lhs}' must have the same efa() in each of its =~ formulas."
            )
    names = dict.fromkeys(name for name in block_of.values() if name)
    return {name: tuple(factor for factor, block in block_of.items() if block == name) for name in names}


def with_blocks_free(rows: list[Row], blocks: Declared) -> list[Row]:
    """Return one group's rows with each block's loadings and covariance matrix free, unless the text fixes them."""
    for name, factors in blocks.items():
        taken = {row.key for row in rows}
        lacking = [pair for pair in combinations(factors, 2) if key_of(pair[0], "~~", pair[1]) not in taken]
        end = 1 + max(place for place, row in enumerate(rows) if row.op == "~~" and not row.given)
        rows = [*rows[:end], *(Row(first, "~~", second, rows[0].group) for first, second in lacking), *rows[end:]]
        for row in rows:
            within = row.op == "~~" and row.rhs in factors
            if row.lhs in factors and (within or row.op == "=~") and not row.stated:
                row.value = None
            if row.lhs in factors and row.op == "=~" and row.value is not None:
                raise JaxsemError(
                    f"At {row.position}: '{row.text}' is fixed, but the loadings of the exploratory block '{name}' are "
                    "all free. To draw a loading towards a value, use rotation='target'."
                )
    return rows


def identify_blocks(table: ParameterTable, declared: Sequence[Declared], rotation: Rotation) -> None:
    """Give a numbered table its `blocks`, fix the scale of their factors, and number it again."""
    by_loadings: dict[frozenset[frozenset[int]], list[tuple[str, int, dict[frozenset[int], str]]]] = {}
    for group, blocks in enumerate(declared):
        for name, factors in blocks.items():
            columns = _columns(table, group, name, factors)
            by_loadings.setdefault(frozenset(columns), []).append((name, group, columns))
    identified = []
    for (name, group, columns), *others in by_loadings.values():
        factors = tuple(columns.values())
        indicators = tuple(row.rhs for row in table.rows_by_group[group] if row.op == "=~" and row.lhs == factors[0])
        copies = ((group, factors), *((number, tuple(twin[key] for key in columns)) for _, number, twin in others))
        identified.append(FactorBlock(name, indicators, copies, rotation.for_block(name, indicators, factors)))
        _fix_scale(table, identified[-1])
    table.blocks = tuple(identified)
    table.renumber()


def _columns(table: ParameterTable, group: int, name: str, factors: tuple[str, ...]) -> dict[frozenset[int], str]:
    """Return a block's factors by the places of their loadings in θ, after checking that it can be rotated."""
    of_group = [row for row in table.rows_by_group[group] if row.op == "=~"]
    loadings = [[row for row in of_group if row.lhs == factor] for factor in factors]
    indicators = [{row.rhs for row in rows} for rows in loadings]
    subject, every = f"The exploratory block '{name}'", [row for rows in loadings for row in rows]
    if differing := set.union(*indicators) - set.intersection(*indicators):
        raise JaxsemError(
            f"{subject} needs the same indicators for all its factors. They differ in {listing(sorted(differing))}."
        )
    if latent := sorted(indicators[0] & set(table.latent)):
        raise JaxsemError(f"{subject} needs observed indicators, but {listing(latent)} is latent.")
    if len(indicators[0]) <= len(factors):
        raise JaxsemError(
            f"{subject} needs more indicators than factors; it has {len(indicators[0])} for {len(factors)}."
        )
    if len(factors) > 1 and len({row.index for row in every} - {-1}) < len(every):
        raise JaxsemError(f"{subject} has loadings that are set equal or fixed, which a rotation would undo.")
    return {frozenset(row.index for row in rows): factor for factor, rows in zip(factors, loadings, strict=True)}


def _fix_scale(table: ParameterTable, block: FactorBlock) -> None:
    """Fix the first copy's variances at 1, and under an orthogonal rotation its covariances at 0."""
    rows = {row.key: row for row in table.rows_by_group[block.group]}
    for first, second in combinations_with_replacement(block.factors, 2):
        row = rows[key_of(first, "~~", second)]
        value = 1.0 if first == second else 0.0 if block.rotation.orthogonal else None
        if row.value != value and (row.stated or row.value is not None):
            rule = "free, unless rotation_args has orthogonal=True" if value is None else f"fixed at {value:g}"
            raise JaxsemError(f"In the exploratory block '{block.name}', '{table.name(row)}' must be {rule}.")
        if value is not None and (index := row.index) >= 0:
            for tied in table.rows:
                if tied.index == index:
                    tied.value, tied.index = value, -1


def factor_model_text(variables: Sequence[str], size: int) -> str:
    """Return the text of an exploratory factor analysis, with factors `f1`, `f2`, ... unless a variable is so named."""
    prefix, taken = "f", {name.casefold() for name in variables}
    while any(f"{prefix}{number + 1}" in taken for number in range(size)):
        prefix += "_"
    factors = " + ".join(f'efa("efa")*{prefix}{number + 1}' for number in range(size))
    return f"{factors} =~ {' + '.join(map(quote_name, variables))}"


def check_factor_count(variables: int, size: int) -> None:
    """Refuse more factors than the covariances of so many variables identify (Ledermann, 1937)."""
    most = sum((variables - k) ** 2 >= variables + k for k in range(1, variables))
    if size > most:
        raise JaxsemError(f"{variables} variables identify at most {most} factor{'s' * (most != 1)}, and not {size}.")
