"""How often the calibrated and the classical tests reject a true model, and a false one, for each kind of fit."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.replications.levels.conditions import CONDITIONS, Condition
from jaxsem.replications.levels.methods import pvalues
from jaxsem.report import Document, Note, Table

_CONDITION = list(Condition._fields)


def run_condition(
    condition: Condition, replications: int = 2000, seed: int = 2024, checkpoint: str | Path | None = None
) -> pd.DataFrame:
    """Tabulate `hypothesis test level power used failed` for one condition, whose samples are its own.

    `power` is size-adjusted: the p-value is held against the 5% point of the p-values for the true model.
    """
    name = "-".join(map(str, condition[1:]))
    seed += 2 * (zlib.crc32(name.encode()) % 100_000)
    folder, false_folder = (Path(checkpoint, name, part) if checkpoint else None for part in ("true", "false"))
    true = pvalues(condition, replications, seed, true=True, folder=folder)
    false = pvalues(condition, max(replications // 5, 2), seed + 1, true=False, folder=false_folder)
    rows = []
    for (hypothesis, test), column in true.items():
        used, power = column.dropna(), (false[hypothesis, test].dropna() <= column.quantile(0.05)).mean()
        figures = {"level": (used < 0.05).mean(), "power": power, "used": len(used), "failed": len(column) - len(used)}
        rows.append(condition._asdict() | {"hypothesis": hypothesis, "test": test} | figures)
    return pd.DataFrame(rows)


def run(**options: Any) -> pd.DataFrame:
    """Tabulate all the `CONDITIONS`. The options are those of `run_condition`."""
    return pd.concat([run_condition(condition, **options) for condition in CONDITIONS], ignore_index=True)


def _side_by_side(rows: pd.DataFrame) -> pd.Series:
    """Set the calibrated test of one hypothesis beside the usual one, and beside the most powerful of the others."""
    calibrated, usual = rows.iloc[0], rows.iloc[1]
    shares = {"level": calibrated["level"], "usual": usual["level"], "power": calibrated["power"]}
    shares["rival"] = rows["power"].iloc[1:].max()
    return pd.concat([100 * pd.Series(shares), calibrated[["used", "failed"]]]).astype(float)


def by_hypothesis(results: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each hypothesis of each condition: `level usual power rival` in percent, and `used failed`."""
    grouped = results.fillna({"variant": ""}).groupby([*_CONDITION, "hypothesis"], sort=False)
    return grouped[["level", "power", "used", "failed"]].apply(_side_by_side).reset_index()


def _overview(rows: pd.DataFrame) -> pd.Series:
    margins = 1 + 1.96 * 100 * np.sqrt(0.05 * 0.95 / rows["used"])
    return pd.Series({
        "tests": len(rows),
        "replications": _range(rows["used"] + rows["failed"], ",.0f"),
        "level": _range(rows["level"]),
        "within": ((rows["level"] - 5).abs() <= margins).sum(),
        "usual": _range(rows["usual"]),
        "power": f"{rows['power'].mean():.0f}",
        "rival": f"{rows['rival'].mean():.0f}",
    })  # fmt: skip


def _range(values: pd.Series, style: str = ".1f") -> str:
    return "–".join(dict.fromkeys(format(value, style) for value in (values.min(), values.max())))


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the overview of each half by its title."""
    rows = by_hypothesis(results)
    rows["method"] = rows["method"].where(rows["hypothesis"] != "difference", "differences")
    titles = {"report": "The conditions held out", "choose": "The conditions that shaped the test"}
    columns = ["level", "usual", "power", "rival", "used", "failed"]
    return {
        title: rows[rows["half"] == half].groupby("method", sort=False)[columns].apply(_overview).reset_index()
        for half, title in titles.items()
    }


def layout(results: pd.DataFrame) -> Document:
    """Lay out the `tables` and every condition, with what they mean."""
    replications = int((results["used"] + results["failed"]).max())
    notes = (
        "Figures are percentages. level is the share of true models that the calibrated test rejects at 5%, and usual "
        "that of the test that is commonly used. Fits that failed are left out.",
        f"A condition has {replications:,} replications, so a level near 5 has a Monte Carlo error of "
        f"{100 * (0.05 * 0.95 / replications) ** 0.5:.1f}. within counts the levels that are within 1.96 such errors "
        "of the range from 4 to 6.",
        "power is the calibrated test's at equal level, from a fifth as many samples. rival is the best other test's.",
    )
    every = by_hypothesis(results).round(dict.fromkeys(["level", "usual", "power", "rival"], 1))
    every = every.astype({"used": int, "failed": int})
    blocks = [Table(table, title) for title, table in tables(results).items()]
    return Document("The level of the tests of fit", [*map(Note, notes), *blocks, Table(every, "Every condition")])


def document(**options: Any) -> Document:
    """Run the simulation and lay it out."""
    return layout(run(**options))
