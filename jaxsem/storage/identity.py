"""What identifies the design of a bootstrap or a study in a checkpoint.

A checkpoint resumes only if its stored identity equals the present one. Every name, order and spelling in this file is
therefore part of the stored format, and must not change when a class or a field is renamed.

A new kind of choice goes into `later_choices`, which leaves the identity of all other designs as it was. A new class
of generator, moment estimator or penalty gets a line in `_STORED_CLASSES`.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxsem.batch import generators
from jaxsem.batch.generators.base import Distribution, Missingness
from jaxsem.estimators.criterion import Discrepancy
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.formulas import constraint_text
from jaxsem.model.table import ParameterTable
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.estimators import Huber, MEstimator, NormalEM, StudentT
from jaxsem.moments.groupwise import Groupwise
from jaxsem.moments.sample import Sample
from jaxsem.solve.penalties import Lasso, Penalty, Ridge
from jaxsem.syntax import format_expression

#: The parts of a design by name, as JSON values. A refusal names the parts that differ.
Identity: TypeAlias = dict[str, object]

# For each class, its stored name and its stored fields in their order.
_STORED_CLASSES: dict[type, tuple[str, Callable[[Any], tuple[object, ...]]]] = {
    Sample: ("Sample", lambda one: ()),
    Huber: ("Huber", lambda one: (one.alpha,)),
    NormalEM: ("NormalEM", lambda one: (one.gamma,)),
    StudentT: ("StudentT", lambda one: (one.df, one.gamma)),
    MEstimator: ("MEstimator", lambda one: (one.weights, _stored_part(one._traced))),
    EstimatingEquation: ("EstimatingEquation", lambda one: (one.psi, _stored_part(one._traced))),
    Groupwise: ("Groupwise", lambda one: (one.estimators,)),
    Discrepancy: ("Discrepancy", lambda one: (one.function, _stored_part(one._traced))),
    Lasso: ("Lasso", lambda one: (one.parameters, one.strength)),
    Ridge: ("Ridge", lambda one: (one.parameters, one.strength)),
    generators.Normal: ("Normal", lambda one: ()),
    generators.MultivariateT: ("MultivariateT", lambda one: (one.df,)),
    generators.ContaminatedNormal: ("ContaminatedNormal", lambda one: (one.share, one.scale)),
    generators.ValeMaurelli: ("ValeMaurelli", lambda one: (one.skewness, one.kurtosis)),
    generators.IndependentComponents: ("IndependentComponents", lambda one: (one.skewness, one.kurtosis)),
    generators.Categorized: ("Categorized", lambda one: (one.probabilities, one.scores, one.rescale)),
    generators.Outliers: ("Outliers", lambda one: (one.share, one.shift, one.scale, one.base)),
    generators.Custom: ("Custom", lambda one: (one.function,)),
    generators.MCAR: ("MCAR", lambda one: (one.rate, one.variables)),
    generators.MAR: ("MAR", lambda one: (one.rate, one.given, one.variables, one.strength)),
}


def digest(*values: object) -> str:
    """Return a short hash of the values that is the same in every process and every release."""
    return hashlib.sha256(repr(_as_text(values)).encode()).hexdigest()[:32]


def _stored_part(function_digest: str) -> str:
    """Return the part of a function's digest that the first release had. A checkpoint compares the whole separately."""
    return function_digest.partition(":")[0]


def _as_text(value: Any) -> object:
    """Return a value as nested lists of text."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if type(value) in _STORED_CLASSES:
        name, fields = _STORED_CLASSES[type(value)]
        return [name, *map(_as_text, fields(value))]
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
    rows = [(row.lhs + row.op + row.rhs, row.group, row.value, row.start, row.index, row.label) for row in table.rows]
    definitions = [(one.name, format_expression(one.expression)) for one in table.definitions]
    return digest(rows, [*definitions, *map(constraint_text, table.constraints)], table.observed, "")


def analysis_identity(
    table: ParameterTable,
    *,
    estimator: str | Discrepancy,
    mimics_lisrel: bool,
    augmented: bool,
    se: str,
    formula_se: str,
    information: str,
    structured: bool,
    wishart: bool,
    keeps_incomplete_rows: bool,
    auxiliary: Sequence[str],
    moment_estimator: MomentEstimator | None,
    weight_matrix: np.ndarray | None,
    penalty: Penalty | None,
) -> Identity:
    """Return the identity of a model and of the method that fits it, with all presets and defaults filled in.

    `estimator` is ml, fiml, gls, uls, dwls, wls, weighted (for the user's `weight_matrix`) or a `Discrepancy`.
    `se` is the option's value. `formula_se` is the same, except that it is the estimator's default in place of
    bootstrap and none. `information` is expected, observed or first.order, and `structured` is `h1_information`.
    `moment_estimator` is None where there are no cases, and `weight_matrix` has the groups first.
    """
    fitting = (estimator, mimics_lisrel, augmented, formula_se, information)
    sampling = (structured, wishart, keeps_incomplete_rows, auxiliary, se)
    return {"model": model_digest(table), "method": digest(fitting, sampling, moment_estimator, weight_matrix, penalty)}


def later_choices(**choices: object) -> Identity:
    """Return a part for each choice that is not None, to be joined to an identity with `|`.

    A design that does not use a choice passes None, and so keeps the identity that it had before the choice existed.
    The keywords are stored, so they must never change.
    """
    return {name: digest(value) for name, value in choices.items() if value is not None}


def bootstrap_identity(kind: str, data: Sequence[np.ndarray] | tuple[MeanCov, np.ndarray]) -> Identity:
    """Return the identity of a bootstrap, apart from its analysis.

    `data` has each group's used rows in the order of the model's variables and then the auxiliary ones, with NaN for
    missing values. Without rows it is the moments and the groups' sizes, as floats.
    """
    return {"kind": kind, "data": digest(data)}


def study_identity(
    tests: Sequence[str], statistics: Sequence[str], against: ParameterTable | None, scaled_test: str | None
) -> Identity:
    """Return the identity of what a study records, apart from its population and its analysis.

    `tests` are canonical names, and `statistics` are the digests of the user's functions. `against` is the wider model
    of a comparison, whose method the fit's `scaled_test` chooses.
    """
    comparison = None if against is None else digest(model_digest(against), scaled_test)
    return {"kind": "monte_carlo", "tests": digest(tests, list(map(_stored_part, statistics))), "against": comparison}


def population_identity(
    sizes: Sequence[int],
    variables: Sequence[str],
    moments: MeanCov,
    distributions: Sequence[Distribution],
    mechanisms: Sequence[Missingness | None],
    pilot: np.ndarray,
) -> Identity:
    """Return the identity of a population. Its lists of floats need only be close to the stored ones.

    `pilot` is one sample from a fixed seed, as groups by cases by variables. Sums over it notice a change in a user's
    generator.
    """
    sample = np.nan_to_num(pilot)
    weights = np.cos(np.arange(sample.size)).reshape(sample.shape)
    lower = np.tril_indices(sample.shape[-1])
    return {
        "sizes": list(sizes),
        "variables": list(variables),
        "means": moments.mean.ravel().tolist(),
        "covariances": moments.cov[:, lower[0], lower[1]].ravel().tolist(),
        "generators": digest(distributions, mechanisms),
        "samples": [float(np.abs(sample).sum()), float(((sample * weights) ** 2).sum())],
    }


def grid_identity(cells: Sequence[Identity]) -> Identity:
    """Return the identity of a grid of studies from those of its cells, in order."""
    parts = {f"cell {number}: {part}": value for number, cell in enumerate(cells) for part, value in cell.items()}
    return {"kind": "grid", **parts}
