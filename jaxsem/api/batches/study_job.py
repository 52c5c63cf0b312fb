"""A study's design as a job: where its fits start, and what each replication computes."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsem.api import comparison
from jaxsem.api.analysis import Analysis
from jaxsem.api.batches.batch_tests import DifferenceTest, ModelTest, OwnTest
from jaxsem.api.batches.population_source import PILOT_SEED
from jaxsem.api.batches.study_design import StudyDesign, comparison_named
from jaxsem.api.batches.study_targets import average, fit_to
from jaxsem.api.fitted import Fitted
from jaxsem.api.mean_structure import require_testable
from jaxsem.batch.job import Job, member_from
from jaxsem.batch.looping import Looping
from jaxsem.batch.replication import Member, Plan, draw_chunk, estimate_chunk
from jaxsem.errors import JaxsemError
from jaxsem.estimators.criterion import Criterion
from jaxsem.inference.catalogue import MeanStructureStatistic, recipe_for
from jaxsem.inference.ingredients import Method
from jaxsem.inference.solved import Solved
from jaxsem.linalg.vech import MeanCov
from jaxsem.pytree import Static

_PILOT_SAMPLES = 32


def job_for(design: StudyDesign) -> Job:
    """Refuses a model that cannot be fitted to the population, or compared as asked."""
    analysis = design.analysis
    bytes_each = int(design.source.pilot.nbytes + 2 * analysis.observed.estimated.cov.nbytes)
    moments = _typical_moments(design, bytes_each)
    fits = [fit_to(analysis, moments)]
    solved, embedding = [fits[0].solved], None
    if design.wider is not None:
        fits.append(_fit_wider(design.wider, fits[0], moments))
        wider, embedding = _embedded(*fits)
        solved.append(wider)
    tests: tuple[Any, ...] = (*(_test(name, fits) for name in design.test_names), *map(OwnTest, design.own.values()))
    errors = ("se", "defined_se") if analysis.penalty is None and analysis.settings.se != "none" else ()
    wanted = tuple(dict.fromkeys(["defined", *errors, *(need for test in tests for need in test.needs)]))
    members = tuple(member_from(one, analysis.penalty) for one in solved)
    plan = Plan(analysis.settings.method, analysis.observed.template(), design.reader, members, wanted, embedding)
    specifications, dfs = tuple(one.specification for one in solved), tuple(fit.solved.basis.df for fit in fits)
    return Job(design.source.drawer, plan, specifications, dfs, tests, bytes_each, analysis.penalty)


def _typical_moments(design: StudyDesign, bytes_each: int) -> MeanCov:
    """What the estimator of moments gives on average: the place for each replication to start."""
    observed = design.analysis.observed
    if design.analysis.settings.moments.estimates_covariance:
        return observed.estimated
    looping, found = Looping.for_this_machine(bytes_each), []
    for first in range(0, _PILOT_SAMPLES, looping.capacity):
        chunk, slots = looping.spread(np.arange(first, min(first + looping.capacity, _PILOT_SAMPLES)))
        drawn = draw_chunk.on_device(looping, design.source.drawer, PILOT_SEED, chunk)
        fits = estimate_chunk(looping, Static((observed.estimator,)), design.reader, chunk >= 0, drawn)
        found += [MeanCov(*(part[slot] for part in fits.moments)) for slot in slots if not fits.status[slot].any()]
    return average(found) if found else observed.estimated


def _fit_wider(wider: Analysis, restricted: Fitted, moments: MeanCov) -> Fitted:
    variables = restricted.table.observed
    if set(wider.specification.table.observed) != set(variables):
        raise JaxsemError("The model and the one it is compared with must have the same observed variables.")
    ordered = replace(wider, specification=wider.specification.ordered(variables), reduced=restricted.analysis.reduced)
    ordered.specification.random_starts = wider.specification.random_starts
    general = fit_to(ordered, moments)
    if comparison.in_order(restricted, general)[0] is general:
        raise JaxsemError("against must be the wider model, with fewer degrees of freedom than the model itself.")
    return general


def _embedded(restricted: Fitted, general: Fitted) -> tuple[Solved, Member]:
    """The general model at its own estimate, and at the point where it reproduces the restricted one."""
    specification, outcome = comparison.embed(restricted, general)
    narrow, wide = restricted.solved, general.solved
    implied = replace(narrow.observed.moments_only(), estimated=narrow["implied"], given_weight=None)
    embedding = member_from(Solved(specification, Method(Criterion()), implied, outcome))
    specification.random_starts = wide.specification.random_starts
    return Solved(specification, wide.method, narrow.observed, wide.outcome), embedding


def _test(name: str, fits: list[Fitted]) -> ModelTest | DifferenceTest:
    if (method := comparison_named(name)) is not None:
        return DifferenceTest(comparison.comparison_method(method or None, *fits), comparison.scaling_trace(*fits))
    if any(isinstance(need, MeanStructureStatistic) for need in recipe_for(name).needs):
        origins = fits[0].path_specification("This test").layout.model.origins
        require_testable(fits[0].solved.model.outline.present.sum() - origins.sum())
    return ModelTest(name)
