"""The options `rotation` and `rotation_args`, and the criterion that they give to each block."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.arrays import Array, Scalar
from jaxsem.errors import JaxsemError, listing, suggestion, warn
from jaxsem.model.layout import Layout
from jaxsem.model.procedures import FactorBlock
from jaxsem.model.table import key_of
from jaxsem.option_values import choice, count, flag
from jaxsem.pipeline.rotation.block import BlockArrays, Order, random_rotations
from jaxsem.pipeline.rotation.criteria import (
    Bifactor,
    Criterion,
    Echelon,
    Geomin,
    Loadings,
    OwnCriterion,
    Quartic,
    Target,
)
from jaxsem.syntax import ModelText

# The Crawford-Ferguson weight κ for p indicators and k factors.
_KAPPAS: dict[str, Callable[[int, int], float]] = {
    "quartimin": lambda p, k: 0.0,
    "quartimax": lambda p, k: 0.0,
    "varimax": lambda p, k: 1 / p,
    "cf.quartimax": lambda p, k: 0.0,
    "cf.varimax": lambda p, k: 1 / p,
    "cf.equamax": lambda p, k: k / (2 * p),
    "cf.parsimax": lambda p, k: (k - 1) / (p + k - 2),
    "cf.facparsim": lambda p, k: 1.0,
}
# The name and the default of the constant that a criterion has.
_CONSTANTS = {
    "geomin": ("geomin_epsilon", 0.001),
    "bigeomin": ("geomin_epsilon", 0.001),
    "oblimin": ("oblimin_gamma", 0.0),
    "cf": ("cf_gamma", 0.0),
    "orthomax": ("orthomax_gamma", 1.0),
}
_TARGETS = ("target", "target.strict", "pst")
_NAMES = (*_CONSTANTS, *_KAPPAS, "biquartimin", *_TARGETS, "none")
_SYNONYMS = {"crawford.ferguson": "cf", "crawfer": "cf", "bi.geomin": "bigeomin", "bi.quartimin": "biquartimin"}
_ALWAYS_ORTHOGONAL = ("varimax", "quartimax", "orthomax", "none")
_LACKING = ("promax", "entropy", "mccammon", "infomax", "tandem1", "tandem2", "oblimax", "bentler", "simplimax")
_COMMON_ARGUMENTS = ("orthogonal", "row_weights", "std_ov", "rstarts", "order_lv_by", "reflect", "max_iter")
_OF_OTHER_CRITERIA = (*(name for name, _ in _CONSTANTS.values()), "target", "target_mask")
_OF_LAVAANS_ALGORITHM = ("algorithm", "gpa_tol", "tol", "jac_init_rot", "verbose", "warn", "promax_kappa")
_MOST_STARTS = 10_000
_DEFAULTS: dict[str, Any] = {"rotation": "geomin", "rotation_args": {}, "rotation_se": None}
# Mplus's geomin ε by the number of factors. With more it is the last.
_MPLUS_EPSILONS = {2: 0.0001, 3: 0.001, 4: 0.01}


@dataclass(frozen=True, eq=False)
class Rotation:
    """How the exploratory blocks of a model are rotated."""

    #: The name of a criterion, or a user's function.
    method: str | Callable[[Loadings], Scalar] = "geomin"
    #: The ε, γ or κ of a criterion that has one.
    constant: float | None = 0.001
    #: Whether ε follows each block's number of factors, as in Mplus.
    mplus_epsilon: bool = False
    #: A matrix, or a dict of them by block, as the user gave it.
    target: Any = None
    target_mask: Any = None
    orthogonal: bool = False
    #: Whether the criterion sees the loadings over the indicators' standard deviations.
    standardized: bool = True
    #: Whether it sees each indicator's loadings over the root of its communality.
    kaiser: bool = False
    random_starts: int = 30
    most_steps: int = 10_000
    order: Order = Order.INDEX
    reflect: bool = True
    #: Whether standard errors are those of the delta method. lavaan's default differs, since its conditions
    #: standardize the loadings as if the factors were uncorrelated, and by the first group's residual variances alone.
    exact: bool = True
    #: The criterion of one block, which `for_block` gives to any with several factors.
    criterion: Criterion | None = None

    def for_block(self, name: str, indicators: Sequence[str], factors: Sequence[str]) -> "Rotation":
        """Return the rotation of one block."""
        constant = _MPLUS_EPSILONS.get(len(factors), _MPLUS_EPSILONS[4]) if self.mplus_epsilon else self.constant
        rotation = replace(self, constant=constant)
        return replace(rotation, criterion=rotation._criterion(name, indicators, factors)) if factors[1:] else rotation

    def placed(self, block: FactorBlock, layout: Layout, source: Array) -> BlockArrays | None:
        if self.criterion is None:
            return None
        numbers = {(row.group, row.key): number for number, row in enumerate(layout.table.rows)}
        places = {key: source[number] for (group, key), number in numbers.items() if group == block.group}
        sharing = [g for g, names in block.copies if all((g, (names[0], "=~", x)) in numbers for x in block.indicators)]
        residuals = [[numbers[group, (name, "~~", name)] for name in block.indicators] for group in sharing]
        factors = block.factors
        loadings = np.array([[places[factor, "=~", name] for factor in factors] for name in block.indicators])
        return BlockArrays(
            loadings=loadings,
            correlations=np.array([[places[key_of(first, "~~", second)] for second in factors] for first in factors]),
            residuals=np.array(residuals, np.int32),
            groups=np.array([group for group, _ in block.copies], np.int32),
            factors=np.array([[layout.structural[name] for name in names] for _, names in block.copies], np.int32),
            echelon=np.tri(*loadings.shape, dtype=np.float64) == 0,
            criterion=self.criterion,
            symmetries=self.criterion.symmetries(len(factors)),
            starts=random_rotations(self.random_starts, len(factors)),
            most_steps=np.array(self.most_steps),
            exact=np.array(self.exact),
            orthogonal=self.orthogonal,
            standardized=self.standardized,
            kaiser=self.kaiser,
            order=self.order,
            reflect=self.reflect,
        )

    def facts(self) -> list[tuple[str, object]]:
        """Return the lines that describe it in a summary."""
        name = self.method.replace("cf.", "cf-") if isinstance(self.method, str) else "user's criterion"
        facts: list[tuple[str, object]] = [("Rotation", f"{name}, {'orthogonal' if self.orthogonal else 'oblique'}")]
        if self.constant is not None:
            shown = "Mplus's for the number of factors" if self.mplus_epsilon else f"{self.constant:g}"
            facts.append((f"  {_CONSTANTS[name][0]}", shown))
        seen = "Kaiser-normalized" if self.kaiser else "standardized" if self.standardized else "unstandardized"
        facts += [("  Applied to loadings", seen), ("  Random starts", self.random_starts)]
        return [*facts, ("  Standard errors", "delta" if self.exact else "bordered")]

    def _criterion(self, block: str, indicators: Sequence[str], factors: Sequence[str]) -> Criterion:
        """Return the criterion for one block."""
        p, k, method, constant, zero = len(indicators), len(factors), self.method, self.constant or 0.0, np.array(0.0)
        if not isinstance(method, str):
            return OwnCriterion.checked(method, p, k)
        if method in _TARGETS:
            return self._target(block, indicators, factors)
        if method == "none":
            return Echelon(np.zeros((p, k)), ~np.tri(p, k, dtype=bool))
        if method in ("bigeomin", "biquartimin"):
            if k < 3:
                raise JaxsemError(f"rotation='{method}' needs a general factor and at least two others in '{block}'.")
            return Bifactor(Geomin(np.array(constant)) if method == "bigeomin" else Quartic(zero, zero))
        if method in ("geomin", "oblimin"):
            return Geomin(np.array(constant)) if method == "geomin" else Quartic(zero, np.array(constant))
        kappa = _KAPPAS[method](p, k) if method in _KAPPAS else constant / (p if method == "orthomax" else 1)
        return Quartic(np.array(kappa), zero)

    def _target(self, block: str, indicators: Sequence[str], factors: Sequence[str]) -> Target:
        values = _matrix("target", self.target, block, indicators, factors)
        specified = ~np.isnan(np.asarray(values))
        if self.target_mask is not None:
            mask = _matrix("target_mask", self.target_mask, block, indicators, factors)
            if not np.isin(mask, (0, 1)).all():
                raise JaxsemError("target_mask holds 1 where the target applies, and 0 elsewhere.")
            specified &= mask == 1
        elif self.method == "target" and specified.all():
            # As in lavaan, a complete target says only which loadings should be zero.
            specified = np.asarray(values == 0)
            if not np.isin(values, (0, 1)).all():
                warn("rotation='target' uses only the zeros of a complete target. 'target.strict' uses all its values.")
        needed = len(factors) * (len(factors) - 1) // (2 if self.orthogonal else 1)
        if specified.sum() < needed or not (self.orthogonal or (specified.sum(0) >= len(factors) - 1).all()):
            each = "" if self.orthogonal else f", {len(factors) - 1} for each factor"
            raise JaxsemError(
                f"The target of '{block}' specifies too few loadings to determine a rotation. It needs {needed}{each}."
            )
        return Target(np.where(specified, values, 0.0), specified)


def _matrix(name: str, given: Any, block: str, indicators: Sequence[str], factors: Sequence[str]) -> Loadings:
    """Return a block's target or mask as numbers. A frame is matched by whatever labels it has."""
    if isinstance(given, Mapping):
        if block not in given:
            raise JaxsemError(f"{name} is a dict by block, but lacks '{block}'. It has {listing(map(str, given))}.")
        given = given[block]
    if isinstance(given, pd.DataFrame):
        if not isinstance(given.index, pd.RangeIndex):
            if differing := set(map(str, given.index)) ^ set(indicators):
                raise JaxsemError(
                    f"The rows of {name} and the indicators of '{block}' differ in {listing(sorted(differing))}."
                )
            given = given.rename(index=str).loc[list(indicators)]
        given = given[list(factors)] if set(given.columns) == set(factors) else given
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise JaxsemError(f"{name} must be a matrix of numbers, with NaN for a loading that is left free.") from None
    if matrix.shape != (len(indicators), len(factors)) or np.isinf(matrix).any():
        raise JaxsemError(
            f"{name} needs finite numbers in a row for each of the {len(indicators)} indicators of '{block}', and a "
            f"column for each of its {len(factors)} factors; got the shape {matrix.shape}."
        )
    return matrix


def rotation_for(
    text: ModelText, options: Mapping[str, Any], *, uncorrelated: bool, exact: bool, as_mplus: bool
) -> Rotation:
    """Return the rotation that the options of `sem` ask for.

    `uncorrelated` is the model's own option `orthogonal`, and `exact` says which errors are the default.
    """
    if not any(relation.block for block in text.blocks for relation in block.relations):
        if idle := [name for name, default in _DEFAULTS.items() if options.get(name, default) != default]:
            warn(f"The option '{idle[0]}' has no effect, since the model text has no efa() block.")
    elif "penalty" in options:
        raise JaxsemError("A penalty and a rotation each choose among equivalent factors. Leave out penalty or efa().")
    method, arguments, errors = (options.get(name, default) for name, default in _DEFAULTS.items())
    if errors is not None:
        exact = choice("rotation_se", errors, ("bordered", "delta")) == "delta"
    return replace(_rotation(method, arguments, uncorrelated, as_mplus), exact=exact)


def _rotation(method: Any, arguments: Any, uncorrelated: bool, as_mplus: bool) -> Rotation:
    if not isinstance(arguments, Mapping):
        raise JaxsemError(f"rotation_args takes a dict, such as {{'geomin_epsilon': 0.01}}; got {arguments!r}.")
    if isinstance(method, str) and method.lower() in _LACKING:
        raise JaxsemError(
            f"lavaan's rotation='{method}' is not supported. Use 'oblimin' or 'geomin', or give any smooth criterion "
            "as a function of the loadings."
        )
    method = method if callable(method) else choice("rotation", method, _NAMES, _SYNONYMS)
    name = method if isinstance(method, str) else ""
    given = {str(key).lower().replace(".", "_"): value for key, value in arguments.items() if value is not None}
    # Scripts often name lavaan's default algorithm, which seeks the same minimum as ours.
    if str(given.get("algorithm")).lower() == "gpa":
        del given["algorithm"]
    _check_names(given, name)
    orthogonal = flag("orthogonal", given.get("orthogonal", uncorrelated or name in _ALWAYS_ORTHOGONAL))
    if not orthogonal and (uncorrelated or name in _ALWAYS_ORTHOGONAL):
        cause = "orthogonal=True" if uncorrelated else f"rotation='{name}'"
        raise JaxsemError(f"{cause} makes the factors uncorrelated, so rotation_args cannot have orthogonal=False.")
    if name in _TARGETS and "target" not in given:
        raise JaxsemError(f"rotation='{name}' needs rotation_args={{'target': matrix}}, with a row for each indicator.")
    weights = given.get("row_weights", "default")
    weights = choice("row_weights", weights, ("default", "none", "kaiser"), lacking=("cureton.mulaik", "cm"))
    if (starts := count("rstarts", given.get("rstarts", 30), 0)) > _MOST_STARTS:
        raise JaxsemError(f"A rotation can have at most {_MOST_STARTS:,} random starts; got {starts:,}.")
    return Rotation(
        method=method,
        constant=_constant(given, *_CONSTANTS[name]) if name in _CONSTANTS else None,
        mplus_epsilon=as_mplus and name in ("geomin", "bigeomin") and "geomin_epsilon" not in given,
        target=given.get("target"),
        target_mask=given.get("target_mask"),
        orthogonal=orthogonal,
        standardized=flag("std_ov", given.get("std_ov", True)),
        kaiser=weights == "kaiser" or (weights == "default" and name == "varimax"),
        random_starts=starts,
        most_steps=min(count("max_iter", given.get("max_iter", 10_000)), 2**31 - 1),
        order=Order(choice("order_lv_by", given.get("order_lv_by", "index"), map(str, Order))),
        reflect=flag("reflect", given.get("reflect", True)),
    )


def _check_names(given: Mapping[str, Any], method: str) -> None:
    of_method = ("target", "target_mask") if method in _TARGETS else _CONSTANTS.get(method, ())[:1]
    for name in given:
        if name in _OF_LAVAANS_ALGORITHM or name.startswith("mg_agreement"):
            raise JaxsemError(f"'{name}' in rotation_args belongs to an algorithm that jaxsem lacks. Leave it out.")
        if name not in (*_COMMON_ARGUMENTS, *_OF_OTHER_CRITERIA):
            raise JaxsemError(f"rotation_args has no '{name}'.{suggestion(name, (*_COMMON_ARGUMENTS, *of_method))}")
        if name not in (*_COMMON_ARGUMENTS, *of_method):
            used = f"rotation='{method}'" if method else "your own criterion"
            raise JaxsemError(f"'{name}' in rotation_args does not apply to {used}.")


def _constant(given: Mapping[str, Any], name: str, default: float) -> float:
    value = given.get(name, default)
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise JaxsemError(f"{name} must be a number; got {value!r}.")
    if name == "geomin_epsilon" and not float(value) > 0:
        raise JaxsemError(f"geomin_epsilon must be positive; got {value!r}.")
    if name == "cf_gamma" and not 0 <= float(value) <= 1:
        raise JaxsemError(f"cf_gamma must lie between 0 and 1; got {value!r}.")
    return float(value)
