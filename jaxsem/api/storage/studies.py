"""A Monte Carlo study as the arguments that made it and its result arrays."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsem.api.batches.monte_carlo import design_for
from jaxsem.api.batches.study import Study, StudyGrid
from jaxsem.api.batches.study_design import StudyDesign
from jaxsem.api.specify import model_source
from jaxsem.api.storage.columns import places, report_mismatch, results_from, results_record
from jaxsem.api.storage.values import Decoder, Encoder
from jaxsem.errors import JaxsemError

_TRUE_VALUES = {"population": "population", "target": "limit"}


def study_record(study: Study, encoder: Encoder, where: str = "") -> dict[str, Any]:
    design, true_values = study._design, {}
    for name, attribute in _TRUE_VALUES.items():
        # The replications are worth keeping even where the estimator has no limit to score them against.
        with contextlib.suppress(JaxsemError):
            true_values[name] = encoder.value(getattr(design.targets, attribute))
    return {
        "arguments": encoder.arguments(_arguments_of(design), where),
        "seed": study.seed,
        "parameters": design.analysis.specification.names,
        "true_values": true_values,
        "first_sample": encoder.value(_first_sample(study)),
        "results": results_record(study._results, design.analysis.specification, design.columns, encoder),
    }


def _arguments_of(design: StudyDesign) -> dict[str, Any]:
    condition, population, model = design.condition, design.population, design.analysis.model
    grouped = population.labels != [None]

    def one_or_each(values: list[Any]) -> Any:
        return values[0] if all(value is values[0] for value in values) else values

    against = condition.against
    if against is not None:
        against = dict(against) if isinstance(against, Mapping) else {"model": against}
        against |= {"model": model_source(against["model"])} if "model" in against else {}
    arguments = {
        "population": population.source,
        "model": model if isinstance(model, str) or condition.model is not None else None,
        "n": dict(zip(population.labels, population.sizes, strict=True)) if grouped else population.sizes[0],
        "group": population.column if grouped else None,
        "distribution": one_or_each(population.distributions),
        "missingness": one_or_each(population.mechanisms),
        "tests": None if condition.tests is None else list(condition.tests),
        "against": against,
        "statistics": condition.statistics or None,
        "growth": condition.growth,
    }
    return {name: value for name, value in arguments.items() if value is not None} | dict(condition.options)


def _first_sample(study: Study) -> np.ndarray:
    """The sum of squares of each variable, in alphabetical order, in replication 0."""
    return np.nansum(study.data(0)[sorted(study._design.population.table.observed)].to_numpy() ** 2, axis=0)


def study_from(record: Mapping[str, Any], decoder: Decoder) -> Study:
    design = design_for(decoder.arguments(record["arguments"]))
    specification = design.analysis.specification
    order = places(record["parameters"], specification.names)
    for name, values in decoder.arguments(record["true_values"]).items():
        setattr(design.targets, _TRUE_VALUES[name], values[order])
    study = Study(design, record["seed"], results_from(record["results"], specification, design.columns, decoder))
    found, stored = _first_sample(study), decoder.value(record["first_sample"])
    if found.shape != stored.shape or not np.allclose(found, stored, rtol=1e-6, atol=0):
        report_mismatch(
            "The study's first sample comes out differently now.",
            "The results are the stored ones, but .data(i) is not the sample behind them.",
            decoder,
        )
    return study


def grid_record(grid: StudyGrid, encoder: Encoder) -> dict[str, Any]:
    cells = []
    for key, study in grid._cells.items():
        where = ", ".join(f"{name}={label}" for name, label in zip(grid.conditions, key, strict=True))
        cells.append({"key": encoder.value(list(key)), "study": study_record(study, encoder, f", first at {where}")})
    return {"conditions": grid.conditions, "cells": cells}


def grid_from(record: Mapping[str, Any], decoder: Decoder) -> StudyGrid:
    cells = {tuple(decoder.value(cell["key"])): study_from(cell["study"], decoder) for cell in record["cells"]}
    return StudyGrid(record["conditions"], cells)
