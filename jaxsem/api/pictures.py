"""The pictures of a fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from jaxsem import report
from jaxsem.api import items, moderation, tables, trajectories
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.needs import Need
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture import classes
from jaxsem.option_values import choice, flag

KINDS = ("path", "residuals", "weights", "missing", "trajectories", "moderation", "items", "information", "profiles")


def _drawn_apart(fitted: Fitted) -> list[Any]:
    """Return what `group` chooses among: the groups, or a mixture's classes."""
    return list(classes.class_numbers(fitted)) if fitted.table.classes > 1 else fitted.labels


def _noun(fitted: Fitted) -> str:
    return "Class" if fitted.table.classes > 1 else "Group"


def _group_number(fitted: Fitted, label: Any) -> int:
    known = [str(one) for one in _drawn_apart(fitted)]
    if label is not None and str(label) not in known:
        raise JaxsemError(f"There is no group '{label}'." + f" The groups are {listing(known)}." * (known != ["None"]))
    return 0 if label is None else known.index(str(label))


def diagram_rows(
    fitted: Fitted,
    label: Any,
    standardized: bool,
    level: int = 1,
    parameters: pd.DataFrame | None = None,
    *,
    structural: bool = False,
) -> tuple[pd.DataFrame, str]:
    """Return one group's parameters at one level, and the column to print. `parameters` replace the fit's own."""
    fitted.require_converged("A path diagram")
    fitted.analysis.path_specification("A path diagram")
    table, chosen = fitted.table, (_group_number(fitted, label), tables.level_number(fitted, level))
    free = [row.index >= 0 or row.derived for row in table.rows]
    shown = [
        (row.group // table.levels, table.level_of(row)) == chosen
        and row.is_of_variables
        and not (row.is_ordinal or fitted.family.is_auxiliary(row))
        for row in table.rows
    ]
    frame = tables.parameters(fitted, standardized) if parameters is None else parameters
    frame = frame[: len(free)].assign(free=free)[shown]
    frame = _with_ellipses(frame, table.groups[chosen[0] * table.levels + chosen[1] - 1].slopes)
    return _structural_part(frame) if structural else frame, "std_all" if standardized else "est"


def _with_ellipses(rows: pd.DataFrame, factors: Iterable[str]) -> pd.DataFrame:
    """Keep factors that have no indicator latent in the diagram, by a loading of zero on themselves."""
    loadings = [{"lhs": name, "op": "=~", "rhs": name, "est": 0.0, "std_all": 0.0, "free": False} for name in factors]
    return pd.concat([pd.DataFrame(loadings), rows]).drop_duplicates(["lhs", "op", "rhs"]) if loadings else rows


def _structural_part(rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the observed indicators, except those that take part in a regression."""
    loadings, paths = rows[rows["op"] == "=~"], rows[rows["op"] == "~"]
    hidden = set(loadings["rhs"]) - {*loadings["lhs"], *paths["lhs"], *paths["rhs"]}
    return _with_ellipses(rows[~(rows["lhs"].isin(hidden) | rows["rhs"].isin(hidden))], loadings["lhs"].unique())


def _title(fitted: Fitted, label: Any, level: int) -> str:
    own = _drawn_apart(fitted)[_group_number(fitted, label)]
    parts = [] if own is None else [f"{_noun(fitted)} {own}"]
    return ", ".join([*parts, f"Level {level}"] if fitted.table.levels > 1 else parts)


def picture(
    fitted: Fitted,
    kind: str,
    label: Any = None,
    standardized: bool = False,
    level: int = 1,
    *,
    moderator: str | None = None,
    factor: str | None = None,
    positions: Mapping[str, Any] | None = None,
    structural: bool = False,
    parameters: pd.DataFrame | None = None,
    imputations: Sequence[Fitted] = (),
) -> Any:
    """The options are those of `Fit.plot`. A pooled fit gives its `parameters`, and its fits to the `imputations`."""
    kind = choice("kind", kind, KINDS, {"diagram": "path", "patterns": "missing"})
    if flag("standardized", standardized) and kind != "path":
        raise JaxsemError("standardized applies to the path diagram alone.")
    if (flag("structural", structural) or positions is not None) and kind != "path":
        raise JaxsemError("positions and structural apply to the path diagram alone.")
    if not isinstance(positions, Mapping | None):
        raise JaxsemError("positions takes a dict of each variable's (column, row), as in {'visual': (0, 1)}.")
    if moderator is not None and kind != "moderation":
        raise JaxsemError("moderator applies to the picture 'moderation' alone.")
    if factor is not None and kind not in ("items", "information"):
        raise JaxsemError("factor applies to the pictures 'items' and 'information' alone.")
    number, level = _group_number(fitted, label), tables.level_number(fitted, level)
    title, has_levels = _title(fitted, label, level), fitted.table.levels > 1
    if kind == "path":
        frame, value = diagram_rows(fitted, label, standardized, level, parameters, structural=structural)
        figure = report.path_diagram(frame, value=value, positions=positions)
        if title:
            figure.text(0.01, 0.99, title, va="top", parse_math=False)
        return figure
    if kind == "residuals":
        title = "Residual correlations" + (f": {title}" if title else "")
        if isinstance(residuals := tables.residuals(fitted, "correlation")[number], pd.Series):
            raise JaxsemError(f"The picture of the residuals is not available for {fitted.family.title}.")
        return report.residual_heatmap((residuals[level] if has_levels else residuals).cov, title=title)
    if kind in ("items", "information"):
        return items.picture(fitted, kind, number, factor)
    if label is not None or level > 1:
        raise JaxsemError(f"The picture '{kind}' shows all groups and levels together; leave out group and level.")
    if kind == "moderation":
        return moderation.picture(imputations or [fitted], moderator)
    if kind == "trajectories":
        return trajectories.picture(fitted)
    if kind == "profiles":
        return report.profiles_plot(classes.profiles(fitted), classes.class_table(fitted)["share"].tolist())
    if kind == "weights":
        return report.weights_plot(tables.case_weights(fitted))
    selection = fitted.analysis.rows("A missing-data pattern").selection
    patterns, counts = selection.patterns()
    return report.missing_patterns_plot(pd.DataFrame(patterns, columns=list(selection.names)), counts.tolist())


def all_pictures(fitted: Fitted) -> Iterator[report.Block]:
    """Yield the pictures that apply. One that cannot be drawn gives way to a note that says why."""
    stage = fitted.analysis.stage
    wanted: list[tuple[str, Any, int, str]] = []
    for label, level in product(_drawn_apart(fitted) if fitted.converged else (), range(1, fitted.table.levels + 1)):
        where = f", {_noun(fitted).lower()} {label}" * (label is not None) + f", level {level}" * (
            fitted.table.levels > 1
        )
        if fitted.table.from_text and (fitted.table.classes == 1 or any(row.is_path for row in fitted.table.rows)):
            wanted.append(("path", label, level, f"Path diagram{where}"))
        if fitted.settings.has(Need.MOMENTS):
            wanted.append(("residuals", label, level, f"Residuals{where}"))
    if fitted.converged and fitted.table.classes > 1:
        wanted.append(("profiles", None, 1, "Profiles of the classes"))
    if stage is not None and not fitted.settings.moments.estimates_covariance:
        wanted.append(("weights", None, 1, "Case weights against distance"))
    if stage is not None and stage.selection.incomplete:
        wanted.append(("missing", None, 1, "Missing-data patterns"))
    notes = set()
    for kind, label, level, caption in wanted:
        try:
            yield report.Picture(picture(fitted, kind, label, level=level), caption)
        except JaxsemError as error:
            notes.add(f"A picture is left out. {error}")
    parts = (part for product in fitted.table.latent_products for part in product.factors)
    moderators = fitted.table.moderators if fitted.table.computed_rows else ()
    for name in dict.fromkeys([*moderators, *parts]) if fitted.converged else ():
        try:
            yield report.Picture(moderation.picture([fitted], name), f"Parameters over {name}, with 95% intervals")
        except JaxsemError as error:
            notes.add(f"A picture is left out. {error}")
    yield from items.report_pictures(fitted)
    yield from map(report.Note, sorted(notes))
