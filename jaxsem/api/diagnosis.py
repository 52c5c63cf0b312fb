"""Where a model misfits: residuals, modification indices, score and Wald tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsem.api.fitted import Fitted
from jaxsem.api.options import choice
from jaxsem.api.parameter_tables import row_columns
from jaxsem.api.results import LabelledMoments, Test, named_test
from jaxsem.errors import JaxsemError
from jaxsem.inference.ingredients import compute, diagnosed_cases
from jaxsem.inference.references import chi_square
from jaxsem.inference.score import modifications, multiplier_tests, score_parts
from jaxsem.inference.standardized import formulas_with_slopes, standardizing_factors, standardizing_index
from jaxsem.linalg.units import correlations, spreads
from jaxsem.linalg.vech import MeanCov, vech_positions
from jaxsem.model.base import ModelArrays
from jaxsem.model.formulas import compile_formulas, constraint_text, slack
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable, Row
from jaxsem.model.variants import extended_table, untied_table
from jaxsem.sizes import padded_size
from jaxsem.syntax import parse

_CANDIDATES_AT_ONCE = 128
_RESIDUAL_SYNONYMS = {"cor": "correlation", "cor.bollen": "correlation", "z": "standardized"}


def labelled(table: ParameterTable, moments: MeanCov) -> list[LabelledMoments]:
    """Each group's part of `moments`, on its own variables."""
    found = []
    for mean, cov, group in zip(*moments, table.groups, strict=True):
        names, places = list(group.observed), [table.observed.index(name) for name in group.observed]
        own_mean = pd.Series(mean[places], names) if table.has_means else None
        found.append(LabelledMoments(own_mean, pd.DataFrame(cov[np.ix_(places, places)], names, names)))
    return found


def residuals(fitted: Fitted, kind: str) -> list[LabelledMoments]:
    kind = choice("kind", kind, ("raw", "correlation", "standardized"), _RESIDUAL_SYNONYMS)
    sample, implied = fitted.solved.sample, fitted.solved["implied"]
    mean, cov = sample.mean - implied.mean, sample.cov - implied.cov
    if kind == "correlation":
        mean, cov = mean / spreads(sample.cov), correlations(sample.cov) - correlations(implied.cov)
    elif kind == "standardized":
        fitted.require_identified("A standardized residual")
        z, size = fitted.solved["residual_z"], mean.shape[1]
        mean, cov = z[:, :size], z[:, size + vech_positions(size)]
    return labelled(fitted.table, MeanCov(mean, cov))


def modification_indices(fitted: Fitted) -> pd.DataFrame:
    solved, specification = fitted.solved, fitted.path_specification("A modification index")
    table = extended_table(fitted.table)
    layout = Layout(table, roomy=True, at_least=specification.layout)
    numbers = [number for number, row in enumerate(table.rows) if row.index < 0 and not row.given]
    chunks = padded_size(-(-len(numbers) // _CANDIDATES_AT_ONCE), 1)
    candidates = np.resize(np.array(numbers or [0], np.int32), (chunks, _CANDIDATES_AT_ONCE))
    found = modifications(
        solved.method, layout.model.for_solver(), solved.observed, solved.theta, solved.active, candidates
    )
    index, robust, change = (part[: len(numbers)] for part in found)
    rows = [table.rows[number] for number in numbers]
    spread_index = standardizing_index(specification.layout, rows=rows)
    factors = standardizing_factors(fitted.structure.variances, spread_index, np)
    columns = row_columns(rows, fitted.labels) | {"mi": index, "epc": change, "sepc_all": change * factors[: len(rows)]}
    if solved.method.is_robust:
        columns["mi_robust"] = robust
    return pd.DataFrame(columns).drop(columns="label")[np.isfinite(index)].reset_index(drop=True)


def _untied(fitted: Fitted) -> tuple[ParameterTable, ModelArrays, np.ndarray, list[tuple[Row, Row]]]:
    """The fit with a parameter for each free row, and the pairs of rows that it holds equal."""
    solved = fitted.solved
    if not fitted.table.from_text:
        return fitted.table, solved.model, solved.theta, []
    table, ties = untied_table(fitted.table)
    model = Layout(table, roomy=True).model
    theta, places = np.zeros(len(model.outline.free)), np.array([row.index for row in table.rows])
    theta[places[places >= 0]] = solved.values[places >= 0]
    return table, model, theta, ties


def score_tests(fitted: Fitted) -> pd.DataFrame:
    solved, (table, model, theta, ties) = fitted.solved, _untied(fitted)
    binding = solved.active | ~model.outline.inequality
    if not ties and not binding.any():
        raise JaxsemError("The model has no equality or active constraint to release.")
    found = compute((score_parts,), solved.method, model.for_solver(), solved.observed, theta, solved.active)
    *padded, slopes = found[score_parts]
    size = len(table.free_rows)
    score, information, plain, robust = (part[(slice(size),) * part.ndim] for part in padded)
    identity = np.eye(size)
    normals = np.vstack([*(identity[a.index] - identity[b.index] for a, b in ties), slopes[binding, :size]])
    written = [constraint_text(c) for c in table.constraints] or [f"constraint {k + 1}" for k in range(len(binding))]
    names = [f"{table.name(a)} == {table.name(b)}" for a, b in ties]
    names += [text for text, binds in zip(written, binding, strict=True) if binds]
    frame = pd.DataFrame({"constraint": [*names, "total"]})
    covariances = {"": plain, "_robust": robust} if solved.method.is_robust else {"": plain}
    for suffix, covariance in covariances.items():
        each, total, df = multiplier_tests(score, information, covariance, normals)
        statistics = diagnosed_cases(solved.observed) * np.append(each, total)
        verdict = chi_square(statistics, np.append(np.ones(len(each), int), df))
        frame[f"statistic{suffix}"], frame["df"], frame[f"pvalue{suffix}"] = verdict[:3]
    return frame


def wald_test(fitted: Fitted, hypothesis: str) -> Test:
    if not isinstance(hypothesis, str):
        raise JaxsemError(f"A Wald test takes text such as 'a == b'; got {type(hypothesis).__name__}.")
    text, table = parse(hypothesis), fitted.table
    if (
        any(block.relations for block in text.blocks)
        or not text.constraints
        or any(c.op != "==" for c in text.constraints)
    ):
        raise JaxsemError("A Wald test takes equalities among labels and defined parameters, such as 'a == b; c == 0'.")
    # Each row and defined parameter becomes one labelled value, so that text and function models are alike.
    defined, defined_slopes = fitted.defined
    rows = [replace(row, label=row.label or (row.lhs if not row.op else "")) for row in table.rows]
    rows += [replace(rows[0], label=definition.name) for definition in table.definitions]
    values = np.concatenate([fitted.solved.values, defined])
    flat = replace(table, rows=rows, definitions=text.definitions, constraints=())
    formulas = compile_formulas(flat, [slack(constraint) for constraint in text.constraints])
    if not formulas.names:
        raise JaxsemError("The hypothesis names no parameter.")
    value, local = formulas_with_slopes(formulas, values)
    selector = np.vstack([np.eye(len(fitted.vcov)), np.zeros(len(fitted.vcov))])
    slopes = local.T @ np.vstack([selector[[row.index for row in table.rows]], defined_slopes.T])[formulas.rows]
    return named_test("wald", chi_square(*_quadratic_form(value, slopes, fitted.vcov)))


def _quadratic_form(value: np.ndarray, slopes: np.ndarray, vcov: np.ndarray) -> tuple[float, int]:
    """h'(ḣVḣ')⁻h and the rank, where restrictions may repeat one another or the model's own."""
    if not np.isfinite(value).all() or not np.isfinite(slopes).all():
        raise JaxsemError("The hypothesis or its derivative is not finite at the estimates.")
    units = np.abs(slopes) @ np.sqrt(vcov.diagonal())
    units = np.where(units > 0, units, 1.0)
    variances, vectors = np.linalg.eigh(slopes @ vcov @ slopes.T / np.outer(units, units))
    rotated, kept = vectors.T @ (value / units), variances > 1e-10
    if np.abs(rotated[~kept]).max(initial=0.0) > 1e-4:
        raise JaxsemError("The hypothesis contradicts itself or the model's own constraints.")
    if not kept.any():
        raise JaxsemError("The model already imposes this hypothesis, so there is nothing to test.")
    return float((rotated[kept] ** 2 / variances[kept]).sum()), int(kept.sum())
