"""The rows that ordinal variables add to a parameter table, with the defaults of lavaan 0.7."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.ordinal.scales import Scales
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.equalities import key_or_none
from jaxsem.model.table import ParameterTable, Row
from jaxsem.model.variants import independence_table


def scales_of(table: ParameterTable) -> Scales:
    """Return the scales of a table's variables. Its fixed covariates are those that the moments are conditional on."""
    counts = Counter(row.lhs for row in table.rows_by_group[0] if row.op == "|")
    covariates = table.groups[0].covariates if table.fixed_x else ()
    categories = tuple(counts[name] + 1 if counts[name] else 0 for name in table.observed)
    return Scales(categories, tuple(place for place, name in enumerate(table.observed) if name in covariates))


def with_ordinal_rows(
    rows: list[Row], categories: Mapping[str, int], options: ModelOptions, *, delta: bool, as_mplus: bool = False
) -> list[Row]:
    """Return one group's rows with the thresholds and scale factors that the text leaves out, in lavaan's order.

    Each latent response gets intercept 0 and scale 1. Where thresholds are equal across groups they carry the first
    group's origin and scale to the others, whose intercepts and scales are then free (Wu and Estabrook, 2016).
    `as_mplus` keeps the intercepts at zero, and frees the factors' means in their place.
    """
    _check_written(rows, categories)
    group, taken = rows[0].group, {row.key for row in rows}
    thresholds = [Row(name, "|", f"t{k}", group) for name, count in categories.items() for k in range(1, count)]
    factors = [Row(name, "~*~", name, group) for name in categories]
    exempt = set(map(key_or_none, options.group_partial))
    equal = options.group_equal if group else frozenset()
    shared = Counter(row.lhs for row in thresholds if "thresholds" in equal and row.key not in exempt)
    if not options.auto_th:
        # `with_sample_thresholds` gives them their values.
        thresholds = [replace(row, value=0.0) for row in thresholds]
    frees_means = as_mplus and shared and "means" not in equal
    latent = {row.lhs for row in rows if row.op == "=~"}
    written = [row for row in rows if row.position is not None]
    added = [row for row in rows if row.position is None]
    rows = [
        *written,
        *(row for row in thresholds if row.key not in taken),
        *(row for row in added if row.op != "~1"),
        *(row for row in factors if row.key not in taken),
        *(row for row in added if row.op == "~1"),
    ]
    ignored = []
    for row in rows:
        if frees_means and row.op == "~1" and row.lhs in latent and row.position is None:
            row.value = None
        if row.lhs not in categories:
            continue
        if row.op == "~1" and row.position is None:
            row.value = None if shared[row.lhs] and not as_mplus else 0.0
        elif (row.is_variance and delta) or (row.op == "~*~" and not delta):
            if row.position is not None and (row.stated or row.start is not None or not row.label):
                ignored.append(row.text)
            row.derived, row.value, row.start, row.stated, row.computed = True, 0.0, None, False, False
        elif (row.is_variance or row.op == "~*~") and row.position is None:
            # One equal threshold fixes the origin. The scale takes a second one, or equal loadings.
            by_loading = "loadings" in equal and (as_mplus or categories[row.lhs] > 2)
            scaled = shared[row.lhs] > 1 or (shared[row.lhs] and by_loading)
            row.value = None if scaled and (options.auto_delta or not delta) else 1.0
    if ignored:
        warn(f"What the text says of {listing(ignored)} is not used. {_why_derived(delta)}")
    if delta and categories and group == 1 and "residuals" in equal:
        warn(f"group_equal does not hold the ordinal variables' residual variances equal. {_why_derived(delta)}")
    return rows


def with_sample_thresholds(table: ParameterTable, thresholds: Float[Array, "groups k"]) -> ParameterTable:
    """Return the table with the sample's values for the thresholds that `auto_th=False` fixes, as lavaan has them."""
    scales = scales_of(table)
    grid = {table.observed[place]: row for place, row in zip(scales.responses, scales.threshold_grid, strict=True)}
    rows = [
        replace(row, value=float(thresholds[row.group, grid[row.lhs][int(row.rhs[1:]) - 1]]))
        if row.op == "|" and row.position is None
        else row
        for row in table.rows
    ]
    return replace(table, rows=rows)


def warn_of_zero_means(table: ParameterTable, options: ModelOptions) -> None:
    """Mplus and lavaan 0.6 take equal loadings and thresholds for the scalar model, whose factor means are free."""
    equal = options.group_equal
    if not equal >= {"loadings", "thresholds"} or equal & {"intercepts", "means"}:
        return
    means = [row for row in table.rows_by_group[-1] if row.op == "~1" and row.lhs in table.latent]
    if at_zero := [row.lhs for row in means if row.position is None and row.value == 0]:
        warn(
            f"With equal loadings and thresholds the mean of {listing(at_zero)} stays at zero in all groups, and the "
            "items' intercepts differ. To compare the factor means, as Mplus and lavaan 0.6 do here, add 'intercepts' "
            "to group_equal. Add 'means' to say that you mean this model."
        )


def _why_derived(delta: bool) -> str:
    chosen, what, other = ("delta", "residual variance", "theta") if delta else ("theta", "scale factor", "delta")
    return (
        f"Under the {chosen} parameterization an ordinal variable's {what} follows from the other parameters. "
        f"Use parameterization='{other}' to make it a parameter."
    )


def _check_written(rows: list[Row], categories: Mapping[str, int]) -> None:
    for row in rows:
        if row.is_ordinal and row.lhs not in categories:
            raise JaxsemError(f"At {row.position}: '{row.op}' is for an ordinal variable, and '{row.lhs}' is not one.")
        if row.op == "|" and int(row.rhs[1:]) >= categories[row.lhs]:
            raise JaxsemError(
                f"At {row.position}: '{row.lhs}' has {categories[row.lhs]} categories in the data, "
                f"so its last threshold is t{categories[row.lhs] - 1} and it has no {row.rhs}."
            )
        if row.op == "~*~" and row.value is not None and row.value <= 0:
            raise JaxsemError(f"At {row.position}: a scale factor must be positive.")


def with_free_slopes(table: ParameterTable) -> ParameterTable:
    """Return the independence model given the fixed covariates, in which each response has its own slopes."""
    baseline = independence_table(table)
    slopes = [
        Row(name, "~", covariate, number)
        for number, group in enumerate(table.groups)
        for covariate in (group.covariates if table.fixed_x else ())
        for name in group.observed
        if name not in group.covariates
    ]
    return _numbered(replace(baseline, rows=[*baseline.rows, *slopes]))


def ordinal_baseline(table: ParameterTable) -> ParameterTable:
    """Return that model with free thresholds, in the parameterization of `table`, whose programs it then shares."""
    baseline, scales = with_free_slopes(table), scales_of(table)
    categories = {name: count for name, count in zip(table.observed, scales.categories, strict=True) if count}
    delta = not any(row.derived and row.op == "~*~" for row in table.rows)
    groups = (with_ordinal_rows(rows, categories, ModelOptions(), delta=delta) for rows in baseline.rows_by_group)
    return _numbered(replace(baseline, rows=[row for rows in groups for row in rows]))


def _numbered(table: ParameterTable) -> ParameterTable:
    """Give each free row a place of its own in θ."""
    for row in table.rows:
        row.index = -1
    for index, row in enumerate(row for row in table.rows if row.value is None):
        row.index = index
    return table
