"""`Moments`, and estimating them from data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.first_stage import FirstStage
from jaxsem.api.options import count, named_options, texts
from jaxsem.api.results import Displayed
from jaxsem.api.settings import moment_estimator
from jaxsem.compilation.kernel import Kernel
from jaxsem.data import READ_OPTIONS, Dataset, GroupRows, group_labels, read_data, split_groups, unobserved_pairs
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing
from jaxsem.linalg.vech import MeanCov, moment_count, vech_indices
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.groupwise import Groupwise
from jaxsem.moments.sample import Sample
from jaxsem.pytree import Array, Static
from jaxsem.report import Document, Facts, Table
from jaxsem.sample.cases import Cases
from jaxsem.sizes import check_casewise, check_dense


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Displayed):
    """Estimated moments with their asymptotic covariance Γ: all that a fit needs of a sample.

    `cov` has divisor `n`. `gamma` is n times the covariance matrix of the means followed by the lower triangle of
    `cov` by columns; without a `mean` it covers the triangle alone. `names` may come from a labelled `cov`.
    From `estimate_moments` it also has the cases' `weights` and Mahalanobis `distances`, by the data's index, the
    `method`, its `iterations`, and the rows `dropped` by reason. Pass it to `sem` in place of data.

    >>> own = js.Moments(mean=[0, 0], cov=[[1, 0.5], [0.5, 2]], n=200, names=["x", "y"])
    >>> js.sem("y ~ x", own).parameters()["est"].round(3).tolist()[0]
    0.5
    """

    mean: Any = None
    cov: Any = None
    gamma: Any = None
    n: Any = None
    names: Any = None
    weights: pd.Series | None = None
    distances: pd.Series | None = None
    method: MomentEstimator | None = None
    iterations: int = 0
    dropped: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        labelled = isinstance(self.cov, pd.DataFrame) and not isinstance(self.cov.columns, pd.RangeIndex)
        if self.cov is None or self.n is None or (self.names is None and not labelled):
            raise JaxsemError("Moments needs cov, n and names; the names may be the labels of cov.")
        names = texts("names", self.cov.columns if self.names is None else self.names)
        if len(set(names)) < len(names):
            raise JaxsemError(f"The names of Moments must be distinct; they are {listing(names)}.")
        if self.method is not None:
            moment_estimator(self.method, name="method")
        size = len(names)
        moments = moment_names(names)[0 if self.mean is not None else size :]
        for name, labels in (("mean", [names]), ("cov", [names] * 2), ("gamma", [moments] * 2)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _labelled_array(name, getattr(self, name), labels))
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "n", count("n", self.n, 2))
        if self.gamma is not None:
            check_semi_definite(self.gamma, "The gamma of Moments")

    @property
    def converged(self) -> bool:
        """Always true: an iteration that does not converge is an error."""
        return True

    def _document(self) -> Document:
        facts = [("Method", str(self.method or "given")), ("Cases", self.n), ("Iterations", self.iterations)]
        table = pd.DataFrame(self.cov, self.names, self.names)
        if self.mean is not None:
            table.insert(0, "(mean)", self.mean, allow_duplicates=True)
        dropped = [(f"Rows left out: {reason}", rows) for reason, rows in self.dropped.items()]
        return Document("Moments", [Facts(None, facts + dropped), Table(table, index=True)])


def moment_names(names: Sequence[str]) -> list[str]:
    """`x1~1`, ..., then `x1~~x1`, `x1~~x2`, ...: the order of Γ."""
    rows, columns = vech_indices(len(names))
    return [f"{name}~1" for name in names] + [f"{names[j]}~~{names[i]}" for i, j in zip(rows, columns, strict=True)]


def _labelled_array(name: str, value: Any, labels: Sequence[Sequence[str]]) -> np.ndarray:
    if isinstance(value, pd.Series | pd.DataFrame) and not isinstance(value.index, pd.RangeIndex):
        if any(set(axis) != set(own) for axis, own in zip(value.axes, labels, strict=False)):
            raise JaxsemError(f"The labels of {name} must be {listing(labels[0])}; they are {listing(value.index)}.")
        value = value.loc[tuple(map(list, labels))] if value.ndim == 2 else value[list(labels[0])]
    try:
        array = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise JaxsemError(f"The {name} of Moments must be numbers: {error}") from error
    if array.shape != tuple(map(len, labels)):
        raise JaxsemError(f"The {name} of Moments must have shape {tuple(map(len, labels))}; it has {array.shape}.")
    if not np.isfinite(array).all():
        raise JaxsemError(f"The {name} of Moments has values that are not finite.")
    return array


def check_semi_definite(matrix: np.ndarray, subject: str) -> None:
    spread = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    scaled = matrix / np.outer(spread, spread)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise JaxsemError(f"{subject} is not symmetric.")
    try:
        np.linalg.cholesky(scaled + 1e-6 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        raise JaxsemError(f"{subject} is not positive semi-definite.") from None


@Kernel
def _gamma(estimator: Static, cases: Cases, moments: MeanCov) -> Array:
    method, variables = estimator
    return method.asymptotic_covariance(cases, moments, variables).dense()


def refuse_unobserved_pairs(groups: Sequence[GroupRows], among: Sequence[str]) -> None:
    for rows in groups:
        if pairs := [f"{a} and {b}" for a, b in unobserved_pairs(rows) if a in among and b in among]:
            raise JaxsemError(
                f"No case{in_group(rows.label)} has both of {listing(pairs)}, so their covariance cannot be "
                "estimated. missing='ml' can fit a model that determines it."
            )


def chosen_rows(
    frame: pd.DataFrame, variables: Any, group: str | None, method: Any, auxiliary: Any = (), group_label: Any = None
) -> tuple[Dataset, tuple[str, ...], MomentEstimator]:
    """Each group's rows on `variables`, which are by default all other columns; their names; and the estimator."""
    labels, extra = group_labels(frame, group, group_label), texts("auxiliary", auxiliary or ())
    estimator = moment_estimator(Sample() if method is None else method, labels, "method")
    others = [str(column) for column in frame.columns if column != group and column not in extra]
    names = tuple(dict.fromkeys(others if variables is None else texts("variables", variables)))
    if not names:
        raise JaxsemError("There are no variables.")
    keep = estimator.uses_incomplete_rows
    try:
        dataset = split_groups(
            frame, [names] * len(labels), group=group, labels=labels, keep_incomplete=keep, auxiliary=extra
        )
    except JaxsemError as error:
        if variables is not None:
            raise
        raise JaxsemError(f"{error} All columns are used unless variables= names some.") from None
    return dataset, names, estimator


def estimate_moments(
    data: Any,
    method: Any = None,
    *,
    variables: Sequence[str] | None = None,
    group: str | None = None,
    auxiliary: Sequence[str] = (),
    **read_options: Any,
) -> Any:
    """The means, covariances and Γ of `variables`, by default all columns: `Moments`, or a dict of them by `group`.

    `method` is `Sample()` by default. `auxiliary` variables help to estimate the moments and are left out of them.

    >>> moments = js.estimate_moments(js.datasets.load("cloud_cover"), js.Huber(0.05))
    >>> moments.gamma.shape
    (9, 9)
    """
    frame = read_data(data, **named_options(read_options, READ_OPTIONS, "to estimate_moments"))
    dataset, names, estimator = chosen_rows(frame, variables, group, method, auxiliary)
    if auxiliary and isinstance(estimator, Sample):
        raise JaxsemError("auxiliary variables do nothing for Sample(); use js.NormalEM() or a robust estimator.")
    every, size = dataset.groups[0].names, len(names)
    check_dense(moment_count(len(every)), "Γ")
    check_casewise(sum(len(rows.values) for rows in dataset.groups), len(every))
    refuse_unobserved_pairs(dataset.groups, names)
    stage = FirstStage(dataset.groups, every, estimator)
    gammas, (mean, cov) = _gamma(Static((stage.chosen, size)), stage.cases, stage.fit.moments), stage.fit.moments
    found = {}
    for g, (rows, (squared, weights)) in enumerate(zip(dataset.groups, stage.weights(), strict=True)):
        index = frame.index[rows.positions]
        found[rows.label] = Moments(
            *(mean[g, :size], cov[g, :size, :size], (gammas[g] + gammas[g].T) / 2, len(index), names),
            weights=pd.Series(weights.mean, index, name="weight"),
            distances=pd.Series(np.sqrt(squared), index, name="distance"),
            method=stage.chosen.estimators[g] if isinstance(stage.chosen, Groupwise) else stage.chosen,
            iterations=int(stage.fit.iterations[g]),
            dropped=dataset.dropped,
        )
    return found[None] if group is None else found
