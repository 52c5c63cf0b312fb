"""Mardia's (1970) tests of multivariate skewness and kurtosis."""

from collections.abc import Mapping, Sequence
from math import erfc, nan, sqrt
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.moments import chosen_rows
from jaxsem.api.options import named_options
from jaxsem.api.results import Displayed, Test, by_label
from jaxsem.data import READ_OPTIONS, read_data
from jaxsem.errors import warn
from jaxsem.report import Document, Note, Table

_ROWS_AT_ONCE = 256


class Mardia(Displayed):
    """The result of `mardia`. With groups, `skewness` and `kurtosis` are dicts by label."""

    def __init__(self, rows: Mapping[Any, np.ndarray]) -> None:
        self._table = pd.DataFrame([_statistics(values) for values in rows.values()])
        self._labels = list(rows)

    @property
    def skewness(self) -> Any:
        """The `Test` of N b₁ / 6 against a chi-square."""
        rows = self._table.to_dict("records")
        tests = [Test("mardia.skewness", row["skewness"], row["df"], row["skewness_p"]) for row in rows]
        return by_label(self._labels, tests)

    @property
    def kurtosis(self) -> Any:
        """The two-sided `Test` of the standardized b₂ against a normal, which has NaN for `df`."""
        rows = self._table.to_dict("records")
        tests = [Test("mardia.kurtosis", row["kurtosis"], nan, row["kurtosis_p"]) for row in rows]
        return by_label(self._labels, tests)

    def table(self) -> pd.DataFrame:
        """A row for each group: `n`, the coefficients `b1` and `b2`, and both tests."""
        table = self._table.copy()
        if self._labels != [None]:
            table.insert(0, "group", pd.Series(self._labels, dtype=object))
        return table

    def _document(self) -> Document:
        note = Note("Under normality the skewness is chi-square and the kurtosis standard normal, in large samples.")
        return Document("Mardia's tests of multivariate normality", [Table(self.table()), note])


def _statistics(rows: np.ndarray) -> dict[str, Any]:
    from scipy.special import chdtrc

    n, p = rows.shape
    white = np.linalg.qr(rows - rows.mean(0))[0] * sqrt(n)
    b1, b2 = _sum_of_cubed_products(white) / n**2, float(((white**2).sum(1) ** 2).mean())
    skewness, df = n * b1 / 6, p * (p + 1) * (p + 2) // 6
    kurtosis = (b2 - p * (p + 2)) / sqrt(8 * p * (p + 2) / n)
    return {
        "n": n,
        "b1": b1,
        "skewness": skewness,
        "df": df,
        "skewness_p": float(chdtrc(df, skewness)),
        "b2": b2,
        "kurtosis": kurtosis,
        "kurtosis_p": erfc(abs(kurtosis) / sqrt(2)),
    }


def _sum_of_cubed_products(white: np.ndarray) -> float:
    """Σ (zᵢ'zⱼ)³ over all pairs of rows, in O(n p³) or O(n² p), whichever is less, and with no n × n matrix."""
    n, p = white.shape
    if p * p <= n:
        # It equals the sum of the squares of all third-order product sums.
        return float(sum((((white * column[:, None]).T @ white) ** 2).sum() for column in white.T))
    blocks = (white[first : first + _ROWS_AT_ONCE] @ white.T for first in range(0, n, _ROWS_AT_ONCE))
    return max(float(sum((block * block * block).sum() for block in blocks)), 0.0)


def warn_of_rows_left_out(dropped: Mapping[str, int], subject: str) -> None:
    if reasons := [f"{rows} {reason}" for reason, rows in dropped.items() if reason != "group not chosen"]:
        warn(f"{subject} use complete rows only. Rows left out: {', '.join(reasons)}.")


def mardia(
    data: Any, *, variables: Sequence[str] | None = None, group: str | None = None, **read_options: Any
) -> Mardia:
    """Mardia's tests of the multivariate skewness and kurtosis of `variables`, by default all columns, in each `group`.

    The covariance matrix has divisor N, and there is no small-sample correction. Incomplete rows are left out.

    >>> round(js.mardia(js.datasets.load("grant_white_raw")).kurtosis.statistic, 2)
    3.04
    """
    frame = read_data(data, **named_options(read_options, READ_OPTIONS, "to mardia"))
    dataset = chosen_rows(frame, variables, group, None)[0]
    warn_of_rows_left_out(dataset.dropped, "Mardia's tests")
    return Mardia({rows.label: rows.values for rows in dataset.groups})
