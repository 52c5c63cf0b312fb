"""Stored arrays are matched to a model by the names of their columns, never by their order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsem.api.storage.values import Decoder, Encoder
from jaxsem.batch.job import Results
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.solve.specification import Specification


def places(stored: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Where each wanted name stands among the stored ones."""
    if list(stored) == list(wanted):
        return np.arange(len(wanted))
    if differing := set(stored) ^ set(wanted):
        raise JaxsemError(f"The stored results and the model differ in {listing(sorted(differing))}.")
    place = {name: number for number, name in enumerate(stored)}
    return np.array([place[name] for name in wanted], int)


def _column_names(specification: Specification, tests: Sequence[str]) -> dict[str, list[str]]:
    table = specification.table
    every_row = [*map(table.name, table.rows), *(definition.name for definition in table.definitions)]
    names = {"estimates": specification.names, "se": specification.names, "standardized": every_row}
    return names | {name: list(tests) for name in ("statistic", "df", "df2", "pvalue")}


def results_record(
    results: Results, specification: Specification, tests: Sequence[str], encoder: Encoder
) -> dict[str, Any]:
    names = _column_names(specification, tests)
    return {name: {"columns": names.get(name), "values": encoder.value(array)} for name, array in results.items()}


def results_from(
    record: Mapping[str, Any], specification: Specification, tests: Sequence[str], decoder: Decoder
) -> Results:
    names, results = _column_names(specification, tests), {}
    for name in dict.fromkeys(("status", "admissible", "estimates", *record)):
        array, columns = decoder.value(record[name]["values"]), record[name]["columns"]
        results[name] = np.take(array, places(columns, names[name]), axis=1) if name in names else array
        if len(array) != len(results["status"]):
            raise ValueError(f"the array '{name}' has {len(array)} rows")
    return results


def report_mismatch(finding: str, consequence: str, decoder: Decoder) -> None:
    """What was recomputed is not what was stored: the fault of the functions passed, if there are any."""
    if decoder.functions:
        raise JaxsemError(f"{finding} Pass {listing(decoder.functions)} exactly as when it was made.")
    warn(f"{finding} The file was edited, or made by a release that computes otherwise. {consequence}")
