"""What identifies the design of a bootstrap or a study in a checkpoint.

A checkpoint resumes only if its stored identity equals the present one. Every name, order and spelling in this file is
therefore part of the stored format, and must not change when a class or a field is renamed.

A new kind of choice goes into `later_choices`, which leaves the identity of all other designs as it was. A new class
of generator, moment estimator or penalty gets a line in `values.PLAIN_CLASSES`. A family and its estimators say
for themselves how they are stored, by a `stored_name` and any `stored_fields`, which are as frozen as this file.
"""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxsem.batch import generators
from jaxsem.batch.populations.source import PopulationSource
from jaxsem.batch.populations.two_level import ClusteredPopulation
from jaxsem.batch.running.checkpoint import Measured, Traced
from jaxsem.batch.studies.design import StudyDesign
from jaxsem.compilation.user_functions import Digest, digests_in
from jaxsem.estimators.discrepancy import Discrepancy
from jaxsem.estimators.least_squares import DWLS, GLS, ULS, WLS, GivenWeights, UnclusteredDWLS
from jaxsem.estimators.likelihood import FIML, ML
from jaxsem.families import registry
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.significance.catalogue import canonical
from jaxsem.linalg.products import outer
from jaxsem.linalg.units import standard_deviations
from jaxsem.model.formulas import constraint_text
from jaxsem.model.procedures import FactorBlock
from jaxsem.model.table import ParameterTable
from jaxsem.moments.custom import EstimatingEquation, MEstimator
from jaxsem.moments.groupwise import Groupwise
from jaxsem.option_values import spelling
from jaxsem.pipeline.rotation.criteria import Echelon, OwnCriterion, Target
from jaxsem.pipeline.rotation.options import Rotation
from jaxsem.pipeline.sam.options import StepOptions
from jaxsem.storage.values import PLAIN_CLASSES
from jaxsem.syntax import format_expression

#: The parts of a design by name, as JSON values. A refusal names the parts that differ.
Identity: TypeAlias = dict[str, object]

# For each class, its stored name and then its stored fields.
_STORED_CLASSES = PLAIN_CLASSES | {
    MEstimator: ("MEstimator", "weights", "_traced"),
    EstimatingEquation: ("EstimatingEquation", "psi", "_traced"),
    StepOptions: ("Steps", "local", "together", "bounded", "mapping", "lambda_correction", "alpha_correction"),
    Groupwise: ("Groupwise", "estimators"),
    Discrepancy: ("Discrepancy", "function", "_traced"),
    generators.Custom: ("Custom", "function"),
}
_STORED_ESTIMATORS = {
    ML: "ml",
    FIML: "fiml",
    GLS: "gls",
    ULS: "uls",
    DWLS: "dwls",
    UnclusteredDWLS: "unclustered dwls",
    WLS: "wls",
    GivenWeights: "weighted",
}


def digest(*values: object) -> str:
    """Return a short hash of the values that is the same in every process and every release."""
    hashed = hashlib.sha256(repr(_as_text(values)).encode()).hexdigest()[:32]
    return Traced(hashed) if any(digests_in(values)) else hashed


def _as_text(value: Any) -> object:
    """Return a value as nested lists of text."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, Digest):
        # The first release had only this half.
        return value.partition(":")[0]
    if type(value) in _STORED_CLASSES:
        name, *fields = _STORED_CLASSES[type(value)]
        return [name, *(_as_text(getattr(value, field)) for field in fields)]
    if name := vars(type(value)).get("stored_name", ""):
        return [name, *map(_as_text, getattr(value, "stored_fields", ()))]
    if dataclasses.is_dataclass(value):
        # A user's own class, whose names are the user's to keep.
        return [type(value).__name__, *(_as_text(getattr(value, field.name)) for field in dataclasses.fields(value))]
    if isinstance(value, Mapping):
        return [[str(key), _as_text(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)


def model_digest(table: ParameterTable) -> str:
    """Return the hash of a model by what it means, so that another spelling of its text gives the same."""
    rows = [
        (row.lhs + row.op + row.rhs, row.group, row.value, row.start, row.index, row.label or row.slope)
        for row in table.rows
    ]
    definitions = [(named.name, format_expression(named.expression)) for named in table.definitions]
    return digest(rows, [*definitions, *map(constraint_text, table.constraints)], table.observed, "")


def analysis_identity(analysis: Analysis) -> Identity:
    """Return the identity of a model and of the method that fits it, with all presets and defaults filled in."""
    settings, method, conventions = analysis.settings, analysis.settings.method, analysis.settings.conventions
    estimator, unbiased = method.estimator, bool(conventions.unbiased)
    name = _STORED_ESTIMATORS.get(type(estimator), getattr(estimator, "stored_name", estimator))
    fitting = (name, conventions.lisrel, conventions.augmented, method.se.value, method.information.value)
    sampling = (method.structured, unbiased, settings.keep_incomplete, settings.auxiliary, settings.se.value)
    choices = digest(fitting, sampling, analysis.observed.estimator, analysis.observed.given_weight, settings.penalty)
    family: object = None if settings.family == registry.DEFAULT else settings.family
    if settings.steps is not None:
        family = ("TwoStep", settings.steps) if family is None else ("TwoStep", settings.steps, family)
    return {"model": model_digest(analysis.table), "method": choices} | later_choices(
        mplus=conventions.mplus or None,
        unbiased_matrix=conventions.unbiased_matrix,
        unbiased_gamma=conventions.unbiased_gamma or None,
        rstarts=settings.random_starts or None,
        design=settings.design.named or None,
        family=family,
        rotation=list(map(_rotation, analysis.table.blocks)) or None,
    )


def _rotation(block: FactorBlock) -> tuple[object, ...]:
    """Return what decides how an exploratory block is rotated."""
    assert isinstance(block.rotation, Rotation)
    rotation, criterion = block.rotation, block.rotation.criterion
    method = criterion.traced if isinstance(criterion, OwnCriterion) else rotation.method
    # A checkpoint that says "none" may hold factors of the other sign, and so must not be continued.
    method = "echelon" if isinstance(criterion, Echelon) else method
    target = (criterion.values, criterion.specified) if isinstance(criterion, Target) else ()
    weighting = (rotation.orthogonal, rotation.standardized, rotation.kaiser, rotation.exact)
    searching = (rotation.random_starts, rotation.most_steps, rotation.order.value, rotation.reflect)
    return block.copies, method, rotation.constant, target, weighting, searching


def later_choices(**choices: object) -> Identity:
    """Return a part for each choice that is not None, to be joined to an identity with `|`.

    A design that does not use a choice passes None, and so keeps the identity that it had before the choice existed.
    The keywords are stored, so they must never change.
    """
    return {name: digest(value) for name, value in choices.items() if value is not None}


def bootstrap_identity(kind: str, analysis: Analysis) -> Identity:
    """Return the identity of a bootstrap. Its data are the rows that are used, or else the moments and sizes."""
    observed = analysis.observed
    data = analysis.stage.selection.rows if analysis.stage else (observed.estimated, observed.size)
    survey = analysis.survey
    design = survey and (survey.clusters, survey.strata, survey.weights, survey.has_clusters)
    identity: Identity = {"kind": kind, "data": digest(data)}
    return identity | analysis_identity(analysis) | later_choices(clusters_and_weights=design)


def study_identity(design: StudyDesign) -> Identity:
    """Return the identity of a study: what it records, its population and its analysis."""
    tests = digest(list(map(canonical, design.test_names)), [test.traced for test in design.own.values()])
    # The fit's scaled test chooses the method of a comparison.
    against = design.wider and digest(model_digest(design.wider.table), design.analysis.settings.scaled_test)
    recorded: Identity = {"kind": "monte_carlo", "tests": tests, "against": against}
    settings = design.analysis.settings
    # Before any default was corrected, mimicking lavaan changed nothing.
    as_lavaan = bool(settings.corrections) and spelling(design.arguments.get("mimic")) == "lavaan"
    recorded |= later_choices(draws=settings.draws if settings.resamples else None, mimic=as_lavaan or None)
    if isinstance(population := design.population, ClusteredPopulation):
        recorded |= later_choices(cluster_sizes=population.cluster_sizes)
        deviations = standard_deviations(population.moments.cov)
        recorded["covariances between clusters"] = Measured(population.parts.between, outer(deviations, deviations))
    return recorded | _population_identity(design.source) | analysis_identity(design.analysis)


def _population_identity(source: PopulationSource) -> Identity:
    """Sums over one sample notice a change in a user's generator."""
    population, sample = source.population, np.nan_to_num(source.pilot)
    weights = np.cos(np.arange(sample.size)).reshape(sample.shape)
    (mean, cov), (first, second) = population.moments, np.tril_indices(sample.shape[-1])
    deviations = standard_deviations(cov)
    return {
        "sizes": list(population.sizes),
        "variables": list(population.table.observed),
        "means": Measured(mean, deviations),
        "covariances": Measured(cov[:, first, second], deviations[:, first] * deviations[:, second]),
        "generators": digest(population.distributions, population.mechanisms),
        "samples": Measured(np.array([np.abs(sample).sum(), ((sample * weights) ** 2).sum()])),
    } | later_choices(thresholds=population.thresholds or None)


def power_identity(kind: str, design: StudyDesign, test: str, draws: int) -> tuple[Identity, Identity]:
    """Return the identity of a power analysis over all its sample sizes, and that of this one's study."""
    of_size = study_identity(design) | {"kind": kind, "test": test, "draws": draws}
    of_all = {part: value for part, value in of_size.items() if part not in ("sizes", "samples", "cluster_sizes")}
    return of_all, of_size


def grid_identity(cells: Sequence[Identity]) -> Identity:
    """Return the identity of a grid of studies from those of its cells, in order."""
    parts = {f"cell {number}: {part}": value for number, cell in enumerate(cells) for part, value in cell.items()}
    return {"kind": "grid", **parts}
