"""Parsed model text to a parameter table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.limits import check_variables
from jaxsem.model.bounds import written_bounds
from jaxsem.model.defaults import ModelOptions, Roles, complete_rows, fix_unidentified_means
from jaxsem.model.effect_coding import code_effects
from jaxsem.model.equalities import number_parameters
from jaxsem.model.exploratory import declared_blocks, identify_blocks, with_blocks_free
from jaxsem.model.formulas import check_formulas, constrained_parameters
from jaxsem.model.levels import place_means
from jaxsem.model.table import Key, ParameterTable, Row, key_of
from jaxsem.syntax import COLUMN, FREE, Block, ModelText, Modifiers, Relation, parse

#: A study or an invariance test builds many tables from one text.
parsed = lru_cache(maxsize=8)(parse)


def _only_continuous(rows: list[Row]) -> list[Row]:
    for row in (row for row in rows if row.is_ordinal):
        raise JaxsemError(f"At {row.position}: '{row.op}' is for an ordinal variable, and '{row.lhs}' is not one.")
    return rows


def build_table(
    text: ModelText,
    labels: Sequence[Any],
    options: ModelOptions,
    amended: Callable[[list[Row]], list[Row]] = _only_continuous,
) -> ParameterTable:
    """Build the parameter table of a model for the groups with these `labels`.

    `amended` adds a family's own rows and defaults to each group's, before equalities are applied.
    """
    rows: list[Row] = []
    groups, exploratory = [], []
    equals: dict[int, str] = {}
    defined = {definition.name for definition in text.definitions}
    shared = len(labels) if text.blocks and text.blocks[0].name is None else 1
    for number, block in enumerate(_blocks_by_group(text, labels)):
        group, roles = number // text.levels, Roles(block.relations, relates_products=options.relates_products)
        if not (roles.observed or roles.slopes):
            raise JaxsemError("The model names no observed variable.")
        # The default rows grow with the square of these counts, so the limit comes before them.
        check_variables(len(roles.observed), len(roles.latent), shared)
        written: list[Row] = []
        for relation, modifiers in _merged(block.relations):
            row, equal = _row(relation, modifiers, group, shared)
            if row.label in defined or (options.reads_columns and row.label.startswith(COLUMN)):
                _mark_computed(row)
            if equal:
                equals[len(rows) + len(written)] = equal
            written.append(row)
        exploratory.append({} if options.population else declared_blocks(block.relations))
        for row in amended(with_blocks_free(complete_rows(written, roles, options, group), exploratory[-1])):
            row.group = number
            rows.append(row)
        groups.append(roles.variables)
        if (group == 0 or shared == 1) and not options.population:
            _warn_of_surprises(block, roles, options, shared, {row.label for row in written if row.computed})
    for relation, modifiers in _merged(text.parameters):
        row, equal = _row(relation, modifiers, 0, 1)
        if equal:
            equals[len(rows)] = equal
        rows.append(replace(row, label=row.lhs))
    table = ParameterTable(
        rows, tuple(groups), options.meanstructure, any(row.given for row in rows), text.definitions, text.constraints
    )
    table.levels, table.moderators = text.levels, dict.fromkeys(text.moderators if options.reads_columns else (), 0.0)
    check_variables(len(table.observed), len(table.latent), len(groups))
    if mixed := set(table.latent) & set(table.observed):
        raise JaxsemError(f"{listing(sorted(mixed))} is latent in one group or level and observed in another.")
    place_means(table)
    table.constraints += code_effects(table, options)
    number_parameters(table, equals, options)
    if any(exploratory):
        assert options.rotation is not None
        identify_blocks(table, exploratory, options.rotation)
    table.constraints += written_bounds(table, options.bounds)
    check_formulas(table)
    if "intercepts" in options.group_equal and not (options.frees_means or options.population):
        fix_unidentified_means(table, constrained_parameters(table))
    return table


def _blocks_by_group(text: ModelText, labels: Sequence[Any]) -> list[Block]:
    blocks = list(text.blocks)
    if not any(block.relations for block in blocks):
        raise JaxsemError("The model has no formula: it needs at least one line with =~, ~ or ~~.")
    if blocks[0].name is None:
        return blocks * len(labels)
    names, known = [str(block.name) for block in blocks[:: text.levels]], [str(label) for label in labels]
    if len(names) != len(labels):
        has = "there is no group= option" if list(labels) == [None] else f"the groups are {listing(known)}"
        raise JaxsemError(f"The model has {len(names)} group blocks ({listing(names)}), but {has}.")
    for order in (known, [str(number + 1) for number in range(len(labels))]):
        if sorted(names) == sorted(order):
            return [block for name in order for block in blocks if block.name == name]
    raise JaxsemError(
        f"The group blocks are named {listing(names)}. Name them by the labels in the data ({listing(known)}), "
        f"or by the positions 1 to {len(labels)}."
    )


def written_rows(relations: Sequence[Relation], group: int, shared: int) -> list[Row]:
    """Return, in one of `shared` groups, the rows of relations that a family takes out of the text for itself."""
    rows = [_row(relation, modifiers, group, shared) for relation, modifiers in _merged(relations)]
    for row in (row for row, equal in rows if equal):
        raise JaxsemError(f"At {row.position}: equal() does not apply to {row.text}. Use a label.")
    return [row for row, _ in rows]


def _merged(relations: Sequence[Relation]) -> list[tuple[Relation, Modifiers]]:
    """List each parameter once, with the modifiers of all its mentions."""
    merged: dict[Key, tuple[Relation, Modifiers]] = {}
    paths: dict[tuple[str, str], Relation] = {}
    for relation in relations:
        lhs, op, rhs = relation.lhs, relation.op, relation.rhs
        if op == "=~" and not rhs:
            continue
        if op in ("=~", "<~", "~"):
            if lhs == rhs:
                raise JaxsemError(f"At {relation.position}: '{lhs}' cannot depend on itself.")
            other = paths.setdefault((rhs, lhs) if op == "=~" else (lhs, rhs), relation)
            if other.op != op:
                raise JaxsemError(
                    f"At {relation.position}: '{lhs} {op} {rhs}' is the same path as "
                    f"'{other.lhs} {other.op} {other.rhs}' at {other.position}. Keep one of them."
                )
        key = key_of(lhs, op, rhs)
        if key in merged:
            merged[key] = merged[key][0], merged[key][1].merged(relation.modifiers, relation.position)
        else:
            merged[key] = relation, relation.modifiers
    return list(merged.values())


def _row(relation: Relation, modifiers: Modifiers, group: int, shared: int) -> tuple[Row, str | None]:
    """Return a relation's row in one group, and the parameter that `equal()` ties it to.

    `shared` is the number of groups to which the relation applies.
    """

    def entry(vector: tuple[Any, ...] | None) -> Any:
        if vector is None:
            return None
        if len(vector) not in (1, shared):
            raise JaxsemError(
                f"At {relation.position}: c(...) has {len(vector)} entries, but the formula applies to "
                f"{shared} group{'s' * (shared > 1)}."
            )
        return vector[group if len(vector) > 1 else 0]

    if modifiers.slopes:
        return _random_path(relation, modifiers, group), None
    value = entry(modifiers.values)
    row = Row(relation.lhs, relation.op, relation.rhs, group, position=relation.position, stated=value is not None)
    row.value, row.start = None if value == FREE else value, entry(modifiers.starts)
    row.label = entry(modifiers.labels) or ""
    row.lower, row.upper = entry(modifiers.lowers), entry(modifiers.uppers)
    return row, entry(modifiers.equals)


def _random_path(relation: Relation, modifiers: Modifiers, group: int) -> Row:
    slope = replace(relation, modifiers=modifiers).slope
    if modifiers != Modifiers(slopes=(slope,)):
        raise JaxsemError(
            f"At {relation.position}: a random slope takes no other value, label or bound here. Those belong to its "
            f"mean at level 2, as in '{slope} ~ 0.5*1' or '{slope} ~ b*1'."
        )
    return Row(relation.lhs, "~", relation.rhs, group, 0.0, position=relation.position, stated=True, slope=slope)


def _mark_computed(row: Row) -> None:
    if row.value is not None or (row.start, row.lower, row.upper) != (None, None, None):
        raise JaxsemError(
            f"At {row.position}: '{row.label}' gives {row.text} its value, so it takes no other value, start or bound."
        )
    # Any number but zero will do, since it only says that the path is there.
    row.value, row.stated, row.derived, row.computed = 1.0, True, True, True


def _is_lone_composite(block: Block, roles: Roles) -> bool:
    """Tell whether one composite is the model's only cause, in which case the two meanings of `<~` give one fit."""
    indicators = {r.rhs for r in block.relations if r.op == "<~"}
    others = [r for r in block.relations if r.op != "<~"]
    return (
        len(roles.composites) == 1
        and {*roles.covariates, *roles.released, *roles.exogenous_latent} == indicators
        and not any(r.rhs in indicators or (r.lhs in roles.composites and r.op != "=~") for r in others)
    )


def _warn_of_surprises(block: Block, roles: Roles, options: ModelOptions, shared: int, computed: set[str]) -> None:
    single = [r.modifiers.labels[0] for r in block.relations if r.modifiers.labels and len(r.modifiers.labels) == 1]
    single = [label for label in single if not (label in computed and str(label).startswith(COLUMN))]
    if single and shared > 1:
        warn(
            f"A single label holds a parameter equal across the groups: {listing(dict.fromkeys(single))}. "
            "Write c(a, a) to say so, or c(a1, a2) to let it differ."
        )
    if roles.composites and options.composites is not False and not _is_lone_composite(block, roles):
        meaning = "'<~' is a regression without a disturbance, whose indicators are covariates, as in lavaan 0.6"
        if options.composites:
            raise JaxsemError(f"lavaan's composites=True is not supported for this model. Here {meaning}.")
        warn(
            f"Here {meaning}. lavaan 0.7 fits another model, in which the indicators relate to other variables only "
            "through their composite. Pass composites=False to say that you mean this one."
        )
    if unrelated := [name for name in roles.random_products if name not in (*roles.related_products, *roles.released)]:
        warn(
            f"{listing(unrelated)}: as in lavaan, a product with an outcome in it is no covariate, and "
            "covaries with nothing unless you say so. Add its covariances with its own variables and the covariates, "
            "or the test and the standard errors will be wrong."
        )
    released = [name for name in roles.released if name not in (*roles.related_products, *roles.parts)]
    if released and roles.covariates:
        warn(
            f"{listing(released)}: an exogenous variable with a variance, covariance or mean in the text is "
            f"random, and does not covary with the other covariates ({listing(roles.covariates)}) unless you say so."
        )
