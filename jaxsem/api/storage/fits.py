"""A fit as the call that made it and its solution by parameter name; a bootstrap as a fit and its draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsem.api.analysis import Analysis
from jaxsem.api.batches.bootstrap import Bootstrap
from jaxsem.api.batches.resampling import scheme_for
from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import MomentSource, RowSource
from jaxsem.api.moments import Moments
from jaxsem.api.options import DATA_OPTIONS
from jaxsem.api.results import by_label
from jaxsem.api.sem import analysis_of
from jaxsem.api.storage.columns import places, report_mismatch, results_from, results_record
from jaxsem.api.storage.values import Decoder, Encoder, is_listed
from jaxsem.compilation.kernel import Kernel
from jaxsem.data import READ_OPTIONS
from jaxsem.estimators.criterion import Criterion
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array
from jaxsem.solve.problem import Start
from jaxsem.solve.search import Minimum, Outcome, padded, pose
from jaxsem.solve.solver import Solution
from jaxsem.solve.starts import sign_reference


def fit_record(fitted: Fitted, encoder: Encoder) -> dict[str, Any]:
    analysis = fitted.analysis
    data, data_options = _data_of(analysis)
    options = {name: value for name, value in analysis.options.items() if name not in DATA_OPTIONS}
    return {
        **encoder.arguments({"model": analysis.model, "growth": analysis.growth}),
        "options": encoder.arguments(options | data_options),
        "read_options": {name: repr(value) for name, value in analysis.options.items() if name in READ_OPTIONS},
        "solution": _solution_record(fitted, encoder),
        "bootstraps": [draws_record(bootstrap, encoder) for bootstrap in fitted.replicates.values()],
        "data": encoder.value(data),
    }


def _data_of(analysis: Analysis) -> tuple[Any, dict[str, Any]]:
    """`data` and the options that go with it, as values that need no other file."""
    source, grouped = analysis.source, analysis.labels != [None]
    if isinstance(source, RowSource):
        chosen = {"group_label": source.labels} if "group_label" in analysis.options else {}
        return source.frame, {"group": source.group, **chosen} if grouped else {}
    assert isinstance(source, MomentSource)

    if isinstance(source.groups[0], Moments):
        # A fit needs the moments alone, not a user's function that once estimated them.
        groups = [one if is_listed(one.method) else replace(one, method=None) for one in source.groups]
        return by_label(source.labels, groups), {}
    parts = {"sample_cov": "cov", "sample_nobs": "n"} | ({"sample_mean": "mean"} if source.has_means else {})
    return None, {
        name: by_label(source.labels, [getattr(one, part) for one in source.groups]) for name, part in parts.items()
    }


def _solution_record(fitted: Fitted, encoder: Encoder) -> dict[str, Any]:
    solution, start, minima, tried, undercut = fitted.solved.outcome
    rows, index = fitted.analysis.specification.estimated_rows, fitted.analysis.specification.places
    return encoder.arguments(
        {
            "status": int(fitted.status),
            "admissible": fitted.admissible,
            "iterations": int(solution.iterations),
            "discrepancy": float(solution.discrepancy),
            "parameters": [fitted.table.name(row) for row in rows],
            "estimates": solution.theta[index],
            "starts": start.theta[index],
            "units": start.scale[index],
            "multipliers": solution.multipliers,
            "active": solution.active,
        }
        | ({"search": [list(map(list, minima)), tried, undercut]} if len(minima) > 1 or undercut else {})
    )


def fit_from(record: Mapping[str, Any], decoder: Decoder) -> Fitted:
    model, data = decoder.value(record["model"]), decoder.value(record["data"])
    analysis = analysis_of(model, data, decoder.arguments(record["options"]), growth=record["growth"])
    fitted = Fitted(analysis, analysis.solve(_outcome_from(decoder.arguments(record["solution"]), analysis)))
    if fitted.converged:
        _check_discrepancy(fitted, decoder)
    for draws in record["bootstraps"]:
        fitted.replicates[draws["kind"]] = bootstrap_from(draws, fitted, decoder)
    return fitted


def _outcome_from(stored: Mapping[str, Any], analysis: Analysis) -> Outcome:
    specification = analysis.specification
    table, rows = specification.table, specification.estimated_rows
    order = places(stored["parameters"], [table.name(row) for row in rows])
    theta, first, scale = np.zeros((3, len(table.free_rows)))
    for whole, name in ((theta, "estimates"), (first, "starts"), (scale, "units")):
        whole[specification.places] = stored[name][order]
    size = len(specification.roomy.outline.free)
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
    if "search" not in stored:
        return Outcome(solution, start)
    minima, tried, undercut = stored["search"]
    return Outcome(solution, start, tuple(Minimum(*one) for one in minima), tried, undercut)


@Kernel
def _discrepancy_at(criterion: Criterion, model: ModelArrays, observed: Observed, theta: Array) -> Array:
    return pose(criterion, model, observed).anchored(theta).discrepancy(theta)


def _check_discrepancy(fitted: Fitted, decoder: Decoder) -> None:
    """Standard errors and tests are computed anew, so the problem must be the one that the estimates solve."""
    solved, criterion = fitted.solved, fitted.settings.method.criterion
    observed = criterion.needed(solved.observed)
    found = float(_discrepancy_at(criterion, solved.model.for_solver(), observed, solved.theta))
    stored = float(solved.outcome.solution.discrepancy)
    if not np.isclose(found, stored, rtol=1e-6, atol=1e-8):
        report_mismatch(
            f"At the stored estimates the discrepancy is {found:.8g}, but it was {stored:.8g}.",
            "The estimates are the stored ones, but standard errors and tests may differ from those in its tables.",
            decoder,
        )


def draws_record(bootstrap: Bootstrap, encoder: Encoder) -> dict[str, Any]:
    specification = bootstrap._fitted.analysis.specification
    results = results_record(bootstrap._results, specification, ["standard"], encoder)
    return {"kind": bootstrap.kind, "seed": bootstrap.seed, "results": results}


def bootstrap_from(record: Mapping[str, Any], fitted: Fitted, decoder: Decoder) -> Bootstrap:
    kind = record["kind"]
    # The fit of a transformed bootstrap already has the transformed rows as its data.
    scheme = replace(scheme_for(fitted, "cases" if kind == "transformed" else kind), kind=kind)
    results = results_from(record["results"], fitted.analysis.specification, ["standard"], decoder)
    return Bootstrap(scheme, record["seed"], results)
