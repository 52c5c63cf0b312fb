"""Tables made from a model's own: its baseline, and those that relax it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import combinations, permutations, product

from jaxsem.model.formulas import constrained_parameters
from jaxsem.model.levels import place_means
from jaxsem.model.table import ParameterTable, Row, Variables


def independence_table(table: ParameterTable) -> ParameterTable:
    """Build the baseline model: free means and variances, and no covariances but those among the covariates."""
    rows = []
    if not (table.baseline_relates_covariates or table.fixed_x):
        table = replace(table, groups=tuple(replace(group, covariates=()) for group in table.groups))
    for number, group in enumerate(table.groups):
        pairs = [*((name, name) for name in group.observed), *combinations(group.covariates, 2)]
        own = [Row(first, "~~", second, number) for first, second in pairs]
        own += [Row(name, "~1", "", number) for name in group.observed if table.has_means]
        for row in own:
            row.given = table.fixed_x and row.lhs in group.covariates
            row.value = 0.0 if row.given else None
        rows += own
    groups = tuple(Variables(group.observed, (), group.covariates) for group in table.groups)
    baseline = replace(table, rows=rows, groups=groups, definitions=(), constraints=(), blocks=(), moderators={})
    place_means(baseline)
    for index, row in enumerate(row for row in rows if row.value is None):
        row.index = index
    return baseline


def untied_table(table: ParameterTable) -> tuple[ParameterTable, list[tuple[Row, Row]]]:
    """Give each free row its own place in θ. Return that table, and the pairs of rows that were one parameter."""
    rows, ties = [replace(row) for row in table.rows], []
    first: dict[int, Row] = {}
    for row in rows:
        if row.index >= 0 and first.setdefault(row.index, row) is not row:
            ties.append((first[row.index], row))
    for extra, (_, row) in enumerate(ties):
        row.index = len(first) + extra
    return replace(table, rows=rows), ties


def with_free_means(table: ParameterTable, names: Collection[str]) -> ParameterTable | None:
    """Free those of the named latent means that a default fixed, or return None if there is no such mean."""
    rows = [replace(row) for row in table.rows]
    means = [row for row in rows if row.op == "~1" and row.lhs in table.latent and row.group and row.position is None]
    fixed = [row for row in means if row.index < 0 and table.name(row) in names]
    for index, row in enumerate(fixed, len(table.free_rows)):
        row.value, row.index = None, index
    return replace(table, rows=rows) if fixed else None


def extended_table(table: ParameterTable) -> ParameterTable:
    """Append to the table every parameter that could be added to the model, fixed at zero."""
    added: list[Row] = []
    for number, (group, rows) in enumerate(zip(table.groups, table.rows_by_group, strict=True)):
        taken, paths = {row.key for row in rows}, {row.ends for row in rows if row.is_path}
        candidates = (Row(*key, number, 0.0) for key in dict.fromkeys(_candidates(group, rows)))
        added += [row for row in candidates if row.key not in taken and not (row.is_path and row.ends in paths)]
    return replace(table, rows=[*table.rows, *added])


def _candidates(group: Variables, rows: list[Row]) -> Iterator[tuple[str, str, str]]:
    indicators = [row.rhs for row in rows if row.op == "=~" and row.rhs in group.observed]
    explained = [name for name in group.observed if name not in group.covariates]
    yield from product(group.latent, ["=~"], [name for name in explained if name in indicators])
    yield from ((a, "~~", b) for a, b in (*combinations(explained, 2), *combinations(group.latent, 2)))
    regressions = [row for row in rows if row.op == "~"]
    in_regressions = dict.fromkeys([*(row.lhs for row in regressions), *(row.rhs for row in regressions)])
    yield from ((outcome, "~", predictor) for outcome, predictor in permutations(in_regressions, 2))
    exogenous = set(group.observed) - {row.ends[0] for row in rows if row.is_path}
    yield from product(indicators, ["~"], [row.rhs for row in regressions if row.rhs in exogenous])


def restricts_means(table: ParameterTable) -> bool:
    """Tell whether a model written as text fixes or ties the intercept of any observed variable."""
    rows = [row for row in table.rows if row.op == "~1" and row.lhs in table.observed and not row.given]
    return len({row.index for row in rows} - {-1} - constrained_parameters(table)) < len(rows)


def with_rows(table: ParameterTable, rows: Iterable[Row]) -> tuple[ParameterTable, list[int]]:
    """Return a table of these rows alone, with θ numbered anew, and the place that each of its elements had."""
    places: dict[int, int] = {}
    kept = [replace(row, index=places.setdefault(row.index, len(places))) if row.index >= 0 else row for row in rows]
    return replace(table, rows=kept, definitions=(), constraints=()), list(places)
