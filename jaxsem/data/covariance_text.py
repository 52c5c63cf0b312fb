"""A covariance or correlation matrix from text."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix with the variables' names on both axes, and their means if known."""

    cov: pd.DataFrame
    mean: pd.Series | None = None


def read_covariance(source: Any) -> Covariance:
    """Read a whole matrix with names."""
    return Covariance(pd.read_csv(source, index_col=0))
