"""The picture of a growth model: its repeated measures, as fitted and as observed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture import classes
from jaxsem.inference.parameters.conditional import parameters_at
from jaxsem.model.linear import LinearModel
from jaxsem.model.table import Row
from jaxsem.report.plots.trajectories import Trajectory, trajectories_plot
from jaxsem.syntax import COLUMN

_SUBJECT = "The picture of trajectories"
_CASES_SHOWN = 40


def _processes(rows: list[Row]) -> Iterator[pd.Series]:
    """For each factor whose loadings are all 1, yield its indicators' times.

    They are a slope's loadings, as numbers or as names of the columns that hold them, or else the indicators' order.
    """
    loadings: dict[str, dict[str, float | str | None]] = {}
    for row in (row for row in rows if row.op == "=~"):
        loadings.setdefault(row.lhs, {})[row.rhs] = _column(row) or row.value
    for waves in loadings.values():
        if len(waves) > 1 and set(waves.values()) == {1.0}:
            others = (slope for slope in loadings.values() if slope.keys() <= waves.keys())
            slopes = (pd.Series({name: slope.get(name, 0.0) for name in waves}, dtype=object) for slope in others)
            times = (slope for slope in slopes if slope.is_unique and slope.notna().all())
            yield next(times, pd.Series(range(len(waves)), list(waves), object))


def _column(row: Row) -> str:
    """Return the column that holds each case's value of a parameter, if one does."""
    return row.label.removeprefix(COLUMN) if row.computed and row.label.startswith(COLUMN) else ""


def _parts(fitted: Fitted) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each group with its cases, or each class with those that are assigned to it."""
    stage = fitted.analysis.stage
    if stage is None:
        yield from ((in_group(label), pd.DataFrame()) for label in fitted.labels)
        return
    frames = [pd.DataFrame(rows, columns=stage.selection.names) for rows in stage.selection.rows]
    if fitted.table.classes == 1:
        yield from zip(map(in_group, fitted.labels), frames, strict=True)
        return
    assigned = classes.class_probabilities(fitted, stage.selection).idxmax(axis=1).to_numpy()
    for number, share in classes.class_table(fitted)["share"].items():
        yield f" in class {number} ({share:.0%})", frames[0][assigned == number]


def _typical_times(rows: list[Row], cases: pd.DataFrame) -> dict[str, float]:
    """Return the mean of each column of loadings. A wave that was missed has a mere placeholder, and does not count."""
    loadings = (row for row in rows if row.op == "=~" and _column(row) and row.rhs in cases)
    return {_column(row): cases[_column(row)][cases[row.rhs].notna()].mean() for row in loadings}


def picture(fitted: Fitted) -> Any:
    """Return a panel for each process in each group or class."""
    table, panels = fitted.table, dict[str, Trajectory]()
    fitted.require_converged(_SUBJECT)
    fitted.analysis.path_specification(_SUBJECT)
    fitted.settings.require(_SUBJECT, Need.CASES)
    if table.levels > 1 or table.latent_products or fitted.family.categorical is not None:
        raise JaxsemError(
            f"{_SUBJECT} needs continuous measures at one level, and no product of factors."
            + " A mixture also has the picture 'profiles'." * (table.classes > 1)
        )
    if not table.moderators and table.classes == 1:
        fitted.settings.require(_SUBJECT, Need.MEAN_COV)
    for g, ((where, cases), rows) in enumerate(zip(_parts(fitted), table.rows_by_group, strict=True)):
        typical, values = _typical_times(rows, cases), fitted.values
        if typical:
            values = parameters_at(fitted, {name: [mean] for name, mean in typical.items()}).estimates[0]
        model = LinearModel.of(table, g, values[: len(table.rows)])
        sample = pd.Series(fitted.sample.mean[g] if fitted.analysis.has_saturated else np.nan, table.observed)
        shown = cases.sample(min(len(cases), _CASES_SHOWN), random_state=0)
        for loadings in _processes(rows):
            times = pd.Series({wave: typical.get(time, time) for wave, time in loadings.items()}, dtype=float)
            times = times.dropna().sort_values()
            mean, cov = model.moments(times.index)
            waves = times.to_frame("time").assign(mean=mean, sd=np.sqrt(cov.diagonal()), sample=sample)
            own_times = {wave: shown[time] if time in typical else time for wave, time in loadings[times.index].items()}
            trajectory = Trajectory(waves, shown.reindex(columns=times.index), pd.DataFrame(own_times, shown.index))
            panels.setdefault(f"{times.index[0]} to {times.index[-1]}{where}", trajectory)
    if not (panels and table.has_means):
        raise JaxsemError(
            f"{_SUBJECT} needs a mean structure, and a factor that loads 1 on each of the repeated measures."
        )
    return trajectories_plot(panels)
