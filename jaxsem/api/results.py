"""Small results, and how every result shows itself."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxsem.inference.references import Verdict
from jaxsem.report import Document, Facts


class Saveable:
    """A result that `load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, with its data, options, seed and versions. `load` reads it back."""
        from jaxsem.api.storage import save

        save(self, path)


class Displayed:
    """A result that prints as text and shows as tables in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()


@dataclass(frozen=True)
class Test:
    """A test. The statistic is the unscaled one divided by `scale`, plus `shift`. An F test also has `df2`."""

    name: str
    statistic: float
    df: float
    pvalue: float
    scale: float = 1.0
    shift: float = 0.0
    df2: float | None = None
    # Not a class of tests, for pytest to collect in a user's suite.
    __test__ = False

    def _repr_html_(self) -> str:
        return Document(None, [facts_of([self])]).html()


def named_test(name: str, verdict: Verdict) -> Test:
    """A `Test` in plain numbers; a whole df is an int."""
    statistic, df, pvalue, scale, shift, df2 = (None if value is None else float(value) for value in verdict)
    df, df2 = (int(value) if value is not None and value.is_integer() else value for value in (df, df2))
    return Test(name, statistic, df, pvalue, scale, shift, df2)  # type: ignore[arg-type]


def facts_of(tests: list[Test], title: str | None = None) -> Facts:
    """Tests side by side."""
    rows: list[tuple[Any, ...]] = [
        ("Test statistic", *(test.statistic for test in tests)),
        ("Degrees of freedom", *(test.df for test in tests)),
    ]
    for label, name, usual in (
        ("Denominator df", "df2", None),
        ("Scaling factor", "scale", 1.0),
        ("Shift", "shift", 0.0),
    ):
        if any(values := [None if getattr(test, name) == usual else getattr(test, name) for test in tests]):
            rows.append((label, *values))
    return Facts(title, [*rows, ("P-value", *(test.pvalue for test in tests))], tuple(test.name for test in tests))


def by_label(labels: list[Any], parts: list[Any]) -> Any:
    """The one part of a result without groups, or all parts by their groups' labels."""
    return parts[0] if labels == [None] else dict(zip(labels, parts, strict=True))


class LabelledMoments(NamedTuple):
    """Means, or None without a mean structure, and covariances, labelled by variable."""

    mean: pd.Series | None
    cov: pd.DataFrame

    def _repr_html_(self) -> str:
        return self.cov.to_html() + ("" if self.mean is None else self.mean.to_frame("mean").to_html())
