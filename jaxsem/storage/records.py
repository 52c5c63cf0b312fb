"""Results as the records of a saved file, and their numbers back from those. `docs/saving.md` defines the format.

A result is stored as the call that made it, with its numbers by name. Every key here is part of the format, and
stays as it is when a class or a field is renamed. Arrays are matched to a model by name, never by their order.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxsem import corrections
from jaxsem.batch.running.job import Results
from jaxsem.batch.studies.design import StudyDesign
from jaxsem.data import READ_OPTIONS
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.specification import PathSpecification, Specification
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.fitted import Draws, Fitted
from jaxsem.inference.statistics.standard_errors import discrepancy
from jaxsem.model.variants import with_free_means
from jaxsem.moments.given import Moments
from jaxsem.solve.problem import Start
from jaxsem.solve.search import Minimum, Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.solve.starts import sign_reference
from jaxsem.storage.values import Decoder, Encoder, is_listed

Record: TypeAlias = Mapping[str, Any]


def stored_options(stored: Record, decoder: Decoder) -> dict[str, Any]:
    """Return the options of a stored call. Version 1 of the format came before any default was corrected."""
    return {corrections.OPTION: []} | decoder.arguments(stored)


# Fits and their draws.


def fit_record(fitted: Fitted, encoder: Encoder) -> Record:
    call = fitted.analysis.call
    return {
        **encoder.arguments({"model": call.model, "growth": call.growth}),
        "options": encoder.arguments({name: value for name, value in call.options.items() if name not in READ_OPTIONS}),
        "read_options": {name: repr(value) for name, value in call.options.items() if name in READ_OPTIONS},
        "solution": _solution_record(fitted, encoder),
        "bootstraps": [draws_record(draws, fitted, encoder) for draws in fitted.requested.values()],
        "data": encoder.value(_without_functions(call.data)),
    }


def _without_functions(data: Any) -> Any:
    """A fit needs the moments alone, and not a user's function that once estimated them."""
    if isinstance(data, dict):
        return {label: _without_functions(group) for label, group in data.items()}
    return replace(data, method=None) if isinstance(data, Moments) and not is_listed(data.method) else data


def _solution_record(fitted: Fitted, encoder: Encoder) -> Record:
    (solution, start, minima, tried, undercut), places = fitted.outcome, fitted.specification.places
    is_reported = len(minima) > 1 or undercut or fitted.table.classes > 1
    searched = {"search": [list(map(list, minima)), tried, undercut]} if is_reported else {}
    return encoder.arguments(
        {
            "status": int(fitted.status),
            "admissible": fitted.admissible,
            "iterations": int(solution.iterations),
            "discrepancy": float(solution.discrepancy),
            "parameters": fitted.specification.names[: len(places)],
            "estimates": solution.theta[places],
            "starts": start.theta[places],
            "units": start.scale[places],
            "multipliers": solution.multipliers,
            "active": solution.active,
            **searched,
        }
    )


def fit_from(record: Record, analysis: Analysis, decoder: Decoder) -> Fitted:
    """Take up a stored solution. `analysis` is the stored call, resolved again."""
    stored = decoder.arguments(record["solution"])
    # Equal intercepts once freed every latent mean, identified or not. Such a fit keeps the model that it had.
    if (as_fitted := with_free_means(analysis.table, stored["parameters"])) is not None:
        analysis = replace(analysis, specification=PathSpecification(analysis.settings.family, as_fitted))
    fitted = Fitted(analysis, _outcome_from(stored, analysis.specification))
    # Standard errors and tests are computed anew, so the problem must be the one that the estimates solve.
    if fitted.converged and not np.isclose(anew := fitted[discrepancy], stored["discrepancy"], 1e-6, 1e-8):
        _report_mismatch(
            f"At the stored estimates the discrepancy is {anew:.8g}, but it was {stored['discrepancy']:.8g}.",
            "The estimates are the stored ones, but standard errors and tests may differ from those in its tables.",
            decoder,
        )
    fitted.requested = {draws["kind"]: draws_from(draws, fitted, decoder) for draws in record["bootstraps"]}
    return fitted


def _outcome_from(stored: Record, specification: Specification) -> Outcome:
    table, places = specification.table, specification.places
    order = _places(stored["parameters"], specification.names[: len(places)])
    theta, first, scale = np.zeros((3, len(table.free_rows)))
    for whole, name in ((theta, "estimates"), (first, "starts"), (scale, "units")):
        whole[places] = stored[name][order]
    size = len(specification.padded.outline.free)
    start = padded(Start(first, scale, sign_reference(table, theta, scale, markers_only=False)), size)
    solution = Solution(
        theta=np.pad(theta, (0, size - len(theta))),
        discrepancy=np.array(stored["discrepancy"]),
        multipliers=stored["multipliers"],
        active=stored["active"],
        status=np.array(stored["status"]),
        iterations=np.array(stored["iterations"]),
        admissible=np.array(stored["admissible"]),
    )
    minima, tried, undercut = stored.get("search", ((), 1, False))
    return Outcome(solution, start, tuple(Minimum(*minimum) for minimum in minima), tried, undercut)


def draws_record(draws: Draws, fitted: Fitted, encoder: Encoder) -> Record:
    results = _results_record(draws.results, fitted.specification, ["standard"], encoder)
    return {"kind": draws.kind, "seed": draws.seed, "results": results}


def draws_from(record: Record, fitted: Fitted, decoder: Decoder) -> Draws:
    results = _results_from(record["results"], fitted.specification, ["standard"], decoder)
    return Draws(record["kind"], record["seed"], results)


# Studies.


def study_record(design: StudyDesign, seed: int, results: Results, encoder: Encoder, where: str = "") -> Record:
    true_values, specification = {}, design.analysis.specification
    # The replications are worth keeping even where the estimator has no limit to score them against.
    with contextlib.suppress(JaxsemError):
        true_values["population"] = encoder.value(design.population_values)
    with contextlib.suppress(JaxsemError):
        true_values["target"] = encoder.value(design.limit_values)
        true_values["reference"] = encoder.value(design.reference_values)
    return {
        "arguments": encoder.arguments(design.arguments, where),
        "seed": seed,
        "parameters": specification.names,
        "true_values": true_values,
        "first_sample": encoder.value(_first_sample(design, seed)),
        "results": _results_record(results, specification, design.columns, encoder),
    }


def grid_record(
    conditions: Sequence[str], cells: Mapping[tuple[Any, ...], tuple[StudyDesign, int, Results]], encoder: Encoder
) -> Record:
    records = []
    for key, study in cells.items():
        where = ", ".join(f"{name}={label}" for name, label in zip(conditions, key, strict=True))
        records.append({"key": encoder.value(list(key)), "study": study_record(*study, encoder, f", first at {where}")})
    return {"conditions": conditions, "cells": records}


def _first_sample(design: StudyDesign, seed: int) -> np.ndarray:
    """Return the sum of squares of each variable, in alphabetical order, in replication 0."""
    sample = design.population.frame(design.source.drawer, seed, 0)
    return np.nansum(sample[sorted(design.population.table.observed)].to_numpy() ** 2, axis=0)


def study_from(record: Record, design: StudyDesign, decoder: Decoder) -> Results:
    """Return a study's results, and give its true values to `design`, which is the stored call resolved again."""
    specification, true_values = design.analysis.specification, decoder.arguments(record["true_values"])
    order = _places(record["parameters"], specification.names)
    if "population" in true_values:
        design.population_values = true_values["population"][order]
    if "target" in true_values:
        design.limit_values = true_values["target"][order]
    if "reference" in true_values:
        design.reference_values = true_values["reference"][order]
    results = _results_from(record["results"], specification, design.columns, decoder)
    drawn, stored = _first_sample(design, record["seed"]), decoder.value(record["first_sample"])
    if drawn.shape != stored.shape or not np.allclose(drawn, stored, rtol=1e-6, atol=0):
        _report_mismatch(
            "The study's first sample comes out differently now.",
            "The results are the stored ones, but .data(i) is not the sample behind them.",
            decoder,
        )
    return results


# The arrays of a batch.


def _places(stored: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Return where each wanted name stands among the stored ones."""
    if list(stored) == list(wanted):
        return np.arange(len(wanted))
    if differing := set(stored) ^ set(wanted):
        raise JaxsemError(f"The stored results and the model differ in {listing(sorted(differing))}.")
    place = {name: number for number, name in enumerate(stored)}
    return np.array([place[name] for name in wanted], int)


def _column_names(specification: Specification, tests: Sequence[str]) -> dict[str, list[str]]:
    names = {"estimates": specification.names, "se": specification.names, "standardized": specification.all_names}
    names |= dict.fromkeys(("parameter_pvalue", "target_pvalue", "population_pvalue"), specification.names)
    return names | {name: list(tests) for name in ("statistic", "df", "df2", "pvalue")}


def _results_record(results: Results, specification: Specification, tests: Sequence[str], encoder: Encoder) -> Record:
    names = _column_names(specification, tests)
    return {name: {"columns": names.get(name), "values": encoder.value(array)} for name, array in results.items()}


def _results_from(record: Record, specification: Specification, tests: Sequence[str], decoder: Decoder) -> Results:
    names, results = _column_names(specification, tests), {}
    for name in dict.fromkeys(("status", "admissible", "estimates", *record)):
        array, columns = decoder.value(record[name]["values"]), record[name]["columns"]
        results[name] = np.take(array, _places(columns, names[name]), axis=1) if name in names else array
        if len(array) != len(results["status"]):
            raise ValueError(f"the array '{name}' has {len(array)} rows")
    return results


def _report_mismatch(finding: str, consequence: str, decoder: Decoder) -> None:
    """What was recomputed is not what was stored. That is the fault of the functions passed, if there are any."""
    if decoder.functions:
        raise JaxsemError(f"{finding} Pass {listing(decoder.functions)} exactly as when it was made.")
    warn(f"{finding} The file was edited, or made by a release that computes otherwise. {consequence}")
