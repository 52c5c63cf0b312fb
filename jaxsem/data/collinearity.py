"""Find columns that are linear functions of each other, whatever their units."""

import numpy as np

# An eigenvalue of a correlation matrix below this is zero, but for the rounding of a file's digits.
SINGULAR = 1e-11
# Among incomplete rows, a relation that fewer cases share may be chance.
_FEWEST_SHARED = 10


def first_dependence(correlation: np.ndarray) -> list[int]:
    """Return a minimal set of variables whose correlation matrix is not positive definite; empty if the whole is."""
    if _is_definite(correlation):
        return []
    good, bad = 0, len(correlation)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if _is_definite(correlation[:middle, :middle]) else (good, middle)
    involved = list(range(bad))
    for candidate in range(bad - 1):
        rest = [variable for variable in involved if variable != candidate]
        if not _is_definite(correlation[np.ix_(rest, rest)]):
            involved = rest
    return involved


def collinear_columns(values: np.ndarray) -> list[int]:
    """Return the columns that are linearly related in every row that has them all, or an empty list."""
    missing = np.isnan(values)
    if not missing.any():
        return _related(values)
    columns = list(np.argsort(missing.sum(axis=0), kind="stable"))
    # How many of the best observed columns still share enough rows to tell.
    shared = np.logical_and.accumulate(~missing[:, columns], axis=1).sum(axis=0)
    width = int(np.sum(shared >= np.maximum(np.arange(len(columns)) + 2, _FEWEST_SHARED)))
    columns = sorted(map(int, columns[:width]))
    rows = values[~missing[:, columns].any(axis=1)]
    columns = [column for column in columns if np.ptp(rows[:, column]) > 0]
    while columns and (found := _related(rows[:, columns])):
        involved = [columns[place] for place in found]
        if _holds(values[:, involved]):
            return involved
        columns.remove(involved[-1])
    return next((pair for pair in _matching_pairs(values, missing) if _holds(values[:, pair])), [])


def _is_definite(correlation: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(correlation - SINGULAR * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        return False
    return True


def _cosines(columns: np.ndarray) -> np.ndarray:
    products = columns.T @ columns
    lengths = np.sqrt(products.diagonal())
    return products / lengths / lengths[:, None]


def _related(values: np.ndarray) -> list[int]:
    """Return the collinear columns of complete rows."""
    if _is_definite(_cosines(values - values.mean(axis=0))):
        return []
    # One outlier also brings correlations to 1. Shrinking far rows undoes that and keeps every exact relation.
    centred = values - np.median(values, axis=0)
    scale = np.array([np.median(np.abs(column[column != 0])) for column in centred.T])
    design = np.column_stack([np.ones(len(values)), centred / scale])
    design /= np.abs(design).max(axis=1, keepdims=True)
    return [place - 1 for place in first_dependence(_cosines(design)) if place > 0]


def _holds(values: np.ndarray) -> bool:
    """Tell whether the columns are related in all the rows that have them."""
    shared = values[~np.isnan(values).any(axis=1)]
    return bool(np.ptp(shared, axis=0).all() and _related(shared))


def _matching_pairs(values: np.ndarray, missing: np.ndarray) -> list[list[int]]:
    """Return the pairs whose correlation, over the rows that have both, is all but perfect."""
    observed = (~missing).astype(float)
    centred = np.where(missing, 0.0, values - np.nanmean(values, axis=0))
    counts, sums = observed.T @ observed, centred.T @ observed
    squares = counts * ((centred**2).T @ observed) - sums**2
    products = counts * (centred.T @ centred) - sums * sums.T
    perfect = (products**2 > (1 - 1e-9) * squares * squares.T) & (counts >= _FEWEST_SHARED)
    return np.argwhere(np.triu(perfect, 1)).tolist()
