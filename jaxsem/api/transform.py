"""The robust transformation of Yuan, Chan and Bentler (2000)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.first_stage import FirstStage
from jaxsem.api.moments import chosen_rows
from jaxsem.api.options import flag, named_options
from jaxsem.data import READ_OPTIONS, read_data
from jaxsem.data.names import NameIndex
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.estimators import Huber


def transformed_rows(frame: pd.DataFrame, stage: FirstStage, *, keep_location: bool) -> pd.DataFrame:
    """The frame with √u2 (x − μ̂) for its variables. A row that the estimator did not use has none."""
    if isinstance(stage.estimator, EstimatingEquation):
        raise JaxsemError("The transformation needs case weights, which an EstimatingEquation does not have.")
    values = np.full((len(frame), len(stage.names)), np.nan)
    for group, rows, mean, (_, weights) in zip(
        stage.groups, stage.rows, stage.fit.moments.mean, stage.weights(), strict=True
    ):
        values[group.positions] = np.sqrt(weights.scatter)[:, None] * (rows - mean) + keep_location * mean
    return with_columns(frame, stage.names, values)


def with_columns(frame: pd.DataFrame, names: Sequence[str], values: np.ndarray) -> pd.DataFrame:
    """A copy of the frame with other `values` in the named columns."""
    result, columns = frame.copy(), NameIndex(frame.columns)
    for name, column in zip(names, values.T, strict=True):
        result.isetitem(columns.position(name), column)
    return result


def robust_transform(
    data: Any,
    method: Any = None,
    *,
    variables: Sequence[str] | None = None,
    group: str | None = None,
    keep_location: bool | None = None,
    **read_options: Any,
) -> pd.DataFrame:
    """Pull in the outlying rows: x becomes √u2 (x − μ̂), so that the covariance matrix is the robust one.

    `method` is `Huber(0.05)` by default, and `variables` all numeric columns. Each `group` is transformed on its own.
    The index and the other columns are kept. The formula centres the data, which erases the differences between the
    groups' means; `keep_location=True` adds each group's robust mean back.

    >>> clouds = js.robust_transform(js.datasets.load("cloud_cover"), js.Huber(0.05))
    >>> clouds.shape
    (60, 3)
    """
    frame = read_data(data, **named_options(read_options, READ_OPTIONS, "to robust_transform"))
    if variables is None:
        variables = [str(name) for name in frame.select_dtypes(["number", "bool"]).columns if name != group]
        if others := [name for name in frame.columns if str(name) not in variables and name != group]:
            warn(f"These columns are not numeric, and are left as they are: {listing(others)}. See variables=.")
    dataset, names, estimator = chosen_rows(frame, variables, group, Huber() if method is None else method)
    if group is not None and keep_location is None:
        warn(
            "The transformation centres each group, which erases the differences between their means. Pass "
            "keep_location=True to keep them, or False to say that you know."
        )
    if unused := sum(count for reason, count in dataset.dropped.items() if reason != "empty"):
        warn(f"{unused} rows could not be transformed ({listing(dataset.dropped)}), and their values are now missing.")
    stage = FirstStage(dataset.groups, names, estimator)
    return transformed_rows(frame, stage, keep_location=flag("keep_location", keep_location or False))
