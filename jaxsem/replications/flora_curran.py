"""Flora and Curran (2004): the tests of WLSMV and of full WLS on ordinal items."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxsem as js
from jaxsem.replications import figures
from jaxsem.report import Document, Note, Table

PUBLISHED_REPLICATIONS = 500
THRESHOLDS = {2: (0.0,), 5: (-1.645, -0.643, 0.643, 1.645)}
#: The test that each estimator reports.
TESTS = {"WLSMV": "scaled.shifted", "WLS": "standard"}
#: By items, categories and cases: the mean statistic and the rejection rate at 5%, for each of `TESTS`.
PUBLISHED = {
    (10, 5, 100): ((37.285, 0.052), (57.498, 0.622)),
    (10, 5, 200): ((36.408, 0.068), (44.474, 0.304)),
    (10, 5, 500): ((35.850, 0.070), (37.526, 0.096)),
    (10, 5, 1000): ((35.091, 0.060), (36.266, 0.072)),
    (10, 2, 200): ((35.398, 0.028), (40.315, 0.166)),
    (10, 2, 1000): ((35.362, 0.044), (35.537, 0.050)),
    (5, 5, 200): ((4.979, 0.036), (5.326, 0.072)),
}
Cell = tuple[int, int, int]


def population(items: int, categories: int) -> str:
    """Return one factor with loadings of 0.7 on standard normal responses, which are cut into `categories`."""
    names = [f"u{number + 1}" for number in range(items)]
    cuts = " + ".join(f"{value}*t{number + 1}" for number, value in enumerate(THRESHOLDS[categories]))
    lines = ["f =~ " + " + ".join(f"0.7*{name}" for name in names)]
    return "\n".join([*lines, *(f"{name} ~~ 0.51*{name}; {name} | {cuts}" for name in names)])


def run(
    replications: int = 2000,
    seed: int = 2004,
    cells: Sequence[Cell] = tuple(PUBLISHED),
    checkpoint: str | Path | None = None,
    **running: Any,
) -> dict[Cell, js.StudyGrid]:
    """Run both estimators on the same samples in each cell. `running` takes `threads` and the like."""
    return {
        (items, categories, n): js.monte_carlo(
            population(items, categories),
            n=n,
            replications=replications,
            seed=seed,
            std_lv=True,
            methods={name: {"estimator": name} for name in TESTS},
            checkpoint=checkpoint and Path(checkpoint, f"{items}-{categories}-{n}"),
            **running,
        )
        for items, categories, n in cells
    }


def table(grids: dict[Cell, js.StudyGrid]) -> pd.DataFrame:
    """Return `used ours mcse published z`, by `estimator`, `measure`, `items`, `categories` and `n`."""
    rows = {}
    for place, (estimator, test) in enumerate(TESTS.items()):
        for cell, grid in grids.items():
            study = grid[estimator]
            ours = {
                "mean": figures.mean(study.statistics[test]),
                "rejection rate": figures.rejections(study.pvalues[test], 1),
            }
            for (measure, figure), printed in zip(ours.items(), PUBLISHED[cell][place], strict=True):
                rows[estimator, measure, *cell] = {"used": figure.used} | figure.beside(printed, PUBLISHED_REPLICATIONS)
    frame = pd.DataFrame.from_dict(rows, orient="index")
    return frame.rename_axis(["estimator", "measure", "items", "categories", "n"]).sort_index(
        level=[0, 1], sort_remaining=False
    )


def layout(grids: dict[Cell, js.StudyGrid]) -> Document:
    """Return a table for each estimator."""
    found, first = table(grids), next(iter(grids.values()))
    notes = [
        Note("One factor with loadings of 0.7, and normal responses cut at 0, or at ±0.643 and ±1.645."),
        Note("The model holds, with 35 degrees of freedom for 10 items and 5 for 5. The rejection rate is at 5%."),
        Note(
            f"{len(first['WLSMV']):,} replications in each cell, seed {first.seed}. A sample in which a category is "
            "empty or the fit does not converge is left out, and used counts the others."
        ),
        Note("The published values are those of the replication by Wang and Alter (2021)."),
    ]
    tables = [Table(found.xs(estimator, level="estimator").reset_index(), estimator) for estimator in TESTS]
    return Document("Flora and Curran (2004)", [*notes, *tables, figures.legend(found, PUBLISHED_REPLICATIONS)])


def document(**options: Any) -> Document:
    """Run the simulation and lay it out."""
    return layout(run(**options))
