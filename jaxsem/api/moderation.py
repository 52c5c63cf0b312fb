"""What a fit says of its moderators: the parameters at their values, their picture, and tests for more moderation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxsem import corrections
from jaxsem.api import tables
from jaxsem.calls.analysis import analysis_of
from jaxsem.calls.options import MODERATORS
from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError, collected_warnings, listing, warn
from jaxsem.families.needs import Need
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters import candidates
from jaxsem.inference.parameters.conditional import moderators_of, parameters_at
from jaxsem.inference.parameters.estimates import wald_columns
from jaxsem.inference.parameters.regions import regions
from jaxsem.inference.significance.pooling import rubin_columns
from jaxsem.inference.significance.references import chi_square
from jaxsem.inference.statistics.standard_errors import loglikelihood
from jaxsem.limits import check_limit
from jaxsem.model.levels import affected
from jaxsem.option_values import probability, texts
from jaxsem.pipeline.fitting import fit
from jaxsem.report import moderation_plot
from jaxsem.syntax import COLUMN

_MOST_ROWS, _PLOTTED_POINTS = 1_000_000, 101
# The options of a fit that only choose its errors and tests, or say how a file was read.
_OF_INFERENCE = ("estimator", "se", "test", "information", "h1_information", "bootstrap", "seed", "ncpus", "mimic")


def at(fits: Sequence[Fitted], given: Mapping[str, Any], level: float) -> pd.DataFrame:
    """Several `fits` are those to imputations, and are pooled."""
    fitted, level = fits[0], probability("level", level)
    fitted.require_converged("A moderated parameter")
    if not given:
        raise JaxsemError("at takes the values of one or more moderators, as in fit.at(age=[10, 12]).")
    values = [numbers_of(f"The moderator '{name}'", one) for name, one in given.items()]
    count = float(np.prod([len(one) for one in values], dtype=float))
    check_limit(int(count * len(fitted.estimates)), _MOST_ROWS, "The table's rows would be", "Ask for fewer values.")
    points = dict(zip(given, zip(*product(*values), strict=True), strict=True))
    conditionals = [parameters_at(imputed, points) for imputed in fits]
    pairs = [(conditional.estimates.ravel(), conditional.errors.ravel()) for conditional in conditionals]
    names = pd.DataFrame(tables.row_columns(conditionals[0].rows, fitted.labels, fitted.table))
    numbers = pd.DataFrame(rubin_columns(pairs, level) if len(fits) > 1 else wald_columns(*pairs[0], level))
    where = pd.DataFrame({name: np.repeat(one, len(names)) for name, one in points.items()})
    where.columns = [COLUMN + name if name in names or name in numbers else name for name in where]
    return tables.reported(fitted, where.join(pd.concat([names] * int(count), ignore_index=True)).join(numbers))


def numbers_of(subject: str, values: Any) -> list[float]:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise JaxsemError(f"{subject} takes a number or a list of numbers; got {values!r}.")
    return numbers.ravel().tolist()


def johnson_neyman(fitted: Fitted, moderator: str | None, level: float) -> pd.DataFrame:
    known, frames = moderators_of(fitted.table), []
    for name in known if moderator is None else [moderator]:
        values = _range_of(fitted, name) if name in known else np.zeros(1)
        if found := list(regions(fitted, name, (values[0], values[-1]), probability("level", level))):
            names = tables.row_columns([region.row for region in found], fitted.labels, fitted.table, defined=False)
            frames.append(pd.DataFrame(names).assign(moderator=name).join(pd.DataFrame(found).drop(columns="row")))
    if not frames:
        raise JaxsemError("No path is a linear function of a moderator here, as a product x:z would make it.")
    return pd.concat(frames, ignore_index=True).drop(columns="label")


def picture(fits: Sequence[Fitted], moderator: str | None) -> Any:
    """Plot each parameter that changes over the range of one moderator."""
    known = moderators_of(fits[0].table)
    if moderator is None and len(known) != 1:
        has = f"Choose one of {listing(known)} with moderator=." if known else "It has no data.x and no product x:z."
        raise JaxsemError(f"The picture shows one moderator of the model. {has}")
    name = known[0] if moderator is None else moderator
    frame = at(fits, {name: _range_of(fits[0], name) if name in known else 0.0}, 0.95)
    values = frame.iloc[:, 0]
    titles = (frame["lhs"] + " " + frame["op"] + " " + frame["rhs"]).where(frame["op"] != ":=", frame["lhs"])
    titles += frame["group"].map(lambda label: "" if label is None else f", {label}")
    for column in frame.columns[1:].intersection(["level", "class"]):
        titles += frame[column].map(lambda number, noun=column: "" if number is None else f", {noun} {number}")
    # A definition that is a label has its rows drawn already.
    is_drawn = (frame["op"] != ":=") | ~frame["lhs"].isin(frame["label"][frame["op"] != ":="])
    is_drawn &= frame.groupby(titles)["est"].transform("nunique") > 1
    curves = {title: part.set_index(values[part.index]) for title, part in frame[is_drawn].groupby(titles, sort=False)}
    return moderation_plot(curves, name)


def _range_of(fitted: Fitted, name: str) -> np.ndarray:
    """Return values that span a column, or two and a half standard deviations around a variable's mean."""
    stage = fitted.analysis.stage
    if stage is not None and name in stage.selection.names:
        column = np.concatenate(stage.selection.rows)[:, stage.selection.names.index(name)]
        return np.linspace(np.nanmin(column), np.nanmax(column), _PLOTTED_POINTS)
    layout = fitted.analysis.path_specification("A moderator's range").layout
    if name not in layout.structural:
        raise JaxsemError(f"'{name}' is no variable of the model, so its range is not known. Use fit.at.")
    node = layout.structural[name]
    means, spreads = fitted.structure.mean[:, node], 2.5 * np.sqrt(fitted.structure.variances[:, 0, node])
    if not np.isfinite(spreads).all():
        raise JaxsemError(f"The variance of '{name}' is not known, and so neither is its range. Use fit.at.")
    return np.linspace((means - spreads).min(), (means + spreads).max(), _PLOTTED_POINTS)


def moderation_tests(fitted: Fitted, moderators: Any) -> pd.DataFrame:
    subject = "A test of moderation"
    fitted.require_identified(subject)
    fitted.analysis.path_specification(subject)
    fitted.settings.require(subject, Need.CASES | Need.SCORES)
    if not (names := list(dict.fromkeys(texts("moderators", moderators)))):
        raise JaxsemError("moderation_tests takes the names of one or more columns.")
    fitted = fitted if set(names) <= set(fitted.table.moderators) else _with_columns(fitted, names)
    _warn_of_impact(fitted, names)
    rows, columns, tests = zip(*candidates.moderation_tests(fitted, names), strict=True)
    results = pd.DataFrame(tests)
    frame = pd.DataFrame(tables.row_columns(rows, fitted.labels, fitted.table, defined=False))
    # The observed information would reject too often, a little with normal data and five times with heavy tails.
    statistics = results["robust"].to_numpy()
    frame = frame.assign(moderator=columns, slope=results["change"], statistic=statistics)
    return frame.assign(pvalue=chi_square(statistics, 1).pvalue)


def _with_columns(fitted: Fitted, names: list[str]) -> Fitted:
    """Return the same fit as one that reads these columns too."""
    call, settings = fitted.analysis.call, fitted.settings
    options = {name: value for name, value in call.options.items() if name not in (*_OF_INFERENCE, "meanstructure")}
    options |= {"start": tables.parameters(fitted, False)}
    options |= {corrections.OPTION: corrections.as_stored(settings.corrections | {Correction.DATA_COLUMNS})}
    options[MODERATORS] = names
    if not fitted.table.has_means:
        options["int_ov_free"] = True
    with collected_warnings():  # The fit itself has given them.
        analysis = analysis_of(call.model, call.data, options, growth=call.growth)
        again = fit(replace(analysis, settings=replace(analysis.settings, random_starts=0)))
    if not (again.converged and abs(float(again[loglikelihood] - fitted[loglikelihood])) < 0.05):
        raise JaxsemError("A test of moderation needs the same fit from each case's likelihood, which was not found.")
    return again


def _warn_of_impact(fitted: Fitted, names: list[str]) -> None:
    rows, latent = fitted.table.rows, set(fitted.table.latent)
    has_moderated_mean = any(row.computed and row.op == "~1" and row.lhs in latent for row in rows)
    if (
        latent
        and not has_moderated_mean
        and (absent := [name for name in names if not affected(rows, [name]) & latent])
    ):
        warn(
            f"No factor depends on {listing(absent)} in this model, so a difference in a factor's mean shows as "
            f"moderation of all its intercepts. Add '{fitted.table.latent[0]} ~ {absent[0]}' to tell the two apart."
        )
