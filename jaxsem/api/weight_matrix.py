"""A user's weight matrix, aligned by the names of its moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.inputs import moment_places
from jaxsem.api.moments import check_semi_definite, moment_names
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.linalg.vech import moment_count
from jaxsem.model.table import ParameterTable


def _key(name: object) -> frozenset[str]:
    return frozenset(part.strip() for part in str(name).replace("~ 1", "~1").split("~~"))


def aligned_weights(given: Any, table: ParameterTable, labels: list[Any]) -> np.ndarray:
    """W of all groups. `given` is a frame or a Series (the diagonal), labelled `x1~1` and `x1~~x2`; or one a group."""
    if isinstance(given, Mapping) and set(given) != set(labels):
        raise JaxsemError(f"weight_matrix needs one entry for each of the groups {listing(labels)}.")
    size = len(table.observed)
    weights = np.zeros((len(labels), moment_count(size), moment_count(size)))
    for weight, label, group in zip(weights, labels, table.groups, strict=True):
        matrix, subject = given[label] if isinstance(given, Mapping) else given, f"weight_matrix{in_group(label)}"
        if isinstance(matrix, pd.Series):
            matrix = pd.DataFrame(np.diag(matrix), matrix.index, matrix.index)
        skipped = 0 if table.has_means else len(group.observed)
        names = moment_names(group.observed)[skipped:]
        if not isinstance(matrix, pd.DataFrame):
            raise JaxsemError(f"{subject} must be a DataFrame whose rows and columns are labelled {listing(names, 4)}.")
        axes = [{_key(name): place for place, name in enumerate(axis)} for axis in matrix.axes]
        if absent := [name for name in names if any(_key(name) not in axis for axis in axes)]:
            raise JaxsemError(f"{subject} has no row or column for {listing(absent)}.")
        if any(len(axis) < length for axis, length in zip(axes, matrix.shape, strict=True)):
            raise JaxsemError(f"{subject} names a moment twice.")
        chosen = matrix.iloc[tuple([axis[_key(name)] for name in names] for axis in axes)]
        values = chosen.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if not np.isfinite(values).all():
            raise JaxsemError(f"{subject} has values that are not finite numbers.")
        check_semi_definite(values, subject)
        target = moment_places([table.observed.index(name) for name in group.observed], size)[skipped:]
        weight[np.ix_(target, target)] = (values + values.T) / 2
    return weights
