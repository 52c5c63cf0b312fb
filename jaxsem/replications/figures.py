"""Summaries of replications with their Monte Carlo errors, and their distance from a published figure."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

import jaxsem as js
from jaxsem.report import Note


class Figure(NamedTuple):
    """A summary of `used` replications, whose Monte Carlo error is `sd / √used`.

    A frequency has `out_of`, the number that it is scaled to.
    """

    value: float
    sd: float
    used: int
    out_of: int | None = None

    @property
    def mcse(self) -> float:
        return self.sd / np.sqrt(self.used)

    def z(self, other: float, count: int, last_digit: float = 0.0) -> float:
        """Return the difference from a figure of `count` other replications, in standard errors that count both sides.

        `last_digit` is the unit to which that figure was rounded.
        """
        sd = self.sd
        if self.out_of is not None:
            pooled = (self.value * self.used + other * count) / (self.used + count)
            sd = np.sqrt(pooled * (self.out_of - pooled))
        return float((self.value - other) / np.sqrt(sd**2 * (1 / self.used + 1 / count) + last_digit**2 / 12))

    def beside(self, published: float, count: int, last_digit: float = 0.0) -> dict[str, float]:
        """Return the row that compares this figure with a published one."""
        return {
            "ours": self.value,
            "mcse": self.mcse,
            "published": published,
            "z": self.z(published, count, last_digit),
        }


def _rows(values: ArrayLike) -> Float[np.ndarray, "replications columns"]:
    """Keep a row for each replication that has all its numbers."""
    table = np.asarray(values, float)
    table = table.reshape(len(table), -1)
    table = table[np.isfinite(table).all(1)]
    if len(table) < 2:
        raise js.JaxsemError("Monte Carlo errors need at least 2 replications that converged. Ask for more.")
    return table


def mean(values: ArrayLike) -> Figure:
    """Estimate the mean, or for several columns the average of their means."""
    terms = _rows(values).mean(1)
    return Figure(float(terms.mean()), float(terms.std(ddof=1)), len(terms))


def variance(values: ArrayLike) -> Figure:
    """Estimate the variance. Its Monte Carlo error does not assume normality."""
    table = _rows(values)
    return mean((table - table.mean(0)) ** 2 * len(table) / (len(table) - 1))


def standard_deviation(values: ArrayLike) -> Figure:
    """Estimate the standard deviation, or the average of several columns'. Its error is by the delta method."""
    table = _rows(values)
    deviations = table.std(0, ddof=1)
    return mean((table - table.mean(0)) ** 2 / (2 * deviations))._replace(value=float(deviations.mean()))


def rejections(pvalues: ArrayLike, out_of: int) -> Figure:
    """Count how many of `out_of` samples are rejected at the 5% level."""
    return mean(out_of * (_rows(pvalues) < 0.05))._replace(out_of=out_of)


def accounting(grid: js.StudyGrid) -> Note:
    """Report the number of replications, and what became of them."""
    studies = list(grid.values())
    cells = f" in each of {len(studies)} cells" if len(studies) > 1 else ""
    failed = sum(int((~study.converged).sum()) for study in studies)
    inadmissible = sum(int((study.converged & ~study.admissible).sum()) for study in studies)
    return Note(
        f"{len(studies[0]):,} replications{cells}, seed {grid.seed}. In all, {failed} did not "
        f"converge and are left out, and {inadmissible} are inadmissible and are kept."
    )


def legend(table: pd.DataFrame, count: int) -> Note:
    """Explain what the columns of a comparison mean, and give its largest deviation."""
    return Note(
        f"mcse is the Monte Carlo error of our figure. z is its difference from the published one, in standard errors "
        f"that count both our replications and the paper's {count}. The largest |z| of the {len(table)} is "
        f"{table['z'].abs().max():.2f}."
    )
