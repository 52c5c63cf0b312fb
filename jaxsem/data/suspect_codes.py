"""Notice codes for missing values, such as -999, that nobody declared."""

from collections.abc import Sequence

import numpy as np

from jaxsem.errors import listing, warn

_NINES = [10**digits - 1 for digits in range(2, 11)]
_LONG_CODES = {
    *(nines - below for nines in _NINES for below in (0, 1, 2)),
    *(nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)),
    *(9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
}
_CODES = frozenset({*_LONG_CODES, *(-code for code in _LONG_CODES), 9, -9, -8, -7})
_MOST_CODES = 4
_FEWEST_OTHERS = 10


def warn_of_codes(groups: Sequence[tuple[Sequence[str], np.ndarray]]) -> None:
    """Give one warning for all the columns that seem to hold a code, given each group's names and values."""
    parts: dict[str, list[np.ndarray]] = {}
    doubtful: dict[str, None] = {}
    for names, values in groups:
        by_column = np.ascontiguousarray(values.T)
        ends = zip(np.fmin.reduce(by_column, axis=1).tolist(), np.fmax.reduce(by_column, axis=1).tolist(), strict=True)
        for name, column, (lowest, highest) in zip(names, values.T, ends, strict=True):
            parts.setdefault(name, []).append(column)
            if lowest in _CODES or highest in _CODES:
                doubtful[name] = None
    found = {name: codes for name in doubtful if (codes := suspect_codes(np.concatenate(parts[name])))}
    if found:
        places = (f"'{name}' holds {' and '.join(map(str, codes))}" for name, codes in found.items())
        option = dict(list(found.items())[:3])
        warn(
            f"The column {listing(places)}, far from the other values, which looks like a code for a missing value. "
            f"It is analysed as a number. If it is a code, pass na_values={option!r}, with every such column."
        )


def suspect_codes(column: np.ndarray) -> list[float]:
    """Return the customary codes at the ends of a column that stand well apart from its other values."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    low, high = _run_of_codes(distinct), _run_of_codes(distinct[::-1])
    for below, above in sorted(np.ndindex(low + 1, high + 1), key=sum, reverse=True):
        end = len(distinct) - above
        rest = distinct[below:end]
        if below + above == 0 or len(rest) < 2 or counts[below:end].sum() < _FEWEST_OTHERS:
            continue
        if (not below or _stands_apart(distinct[below - 1], int(counts[:below].sum()), rest)) and (
            not above or _stands_apart(distinct[end], int(counts[end:].sum()), rest)
        ):
            codes = [*distinct[:below].tolist(), *distinct[end:].tolist()]
            return [int(code) if code.is_integer() else code for code in codes]
    return []


def _run_of_codes(ordered: np.ndarray) -> int:
    ends = ordered[:_MOST_CODES].tolist()
    return next((place for place, value in enumerate(ends) if value not in _CODES), len(ends))


def _stands_apart(code: float, count: int, rest: np.ndarray) -> bool:
    if code * (code - rest[0]) < 0:
        return False  # A code lies away from zero: 9 below values in the hundreds is a measurement.
    gap = max(rest[0] - code, code - rest[-1]) / (rest[-1] - rest[0])
    if code < 0 <= rest[0] and (count > 1 or code <= -99 or gap >= 0.5):
        return True
    # A long tail can reach a code by chance, though hardly several times, and a short code most easily.
    if abs(code) < 10:
        return bool(gap >= (1 if count > 2 else 3))
    return bool(gap >= (0.5 if count > 2 else 2 if abs(code) < 100 else 1))
