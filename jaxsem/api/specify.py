"""Model text or a `Model`, and the model options, to a `Specification`."""

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from jaxsem.api.options import choice, flag, texts
from jaxsem.api.settings import Settings
from jaxsem.data import read_text
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.equalities import GROUP_EQUAL
from jaxsem.model.function import Model
from jaxsem.solve.specification import FunctionSpecification, PathSpecification, Specification
from jaxsem.syntax import ModelText, parse

_TEXT_ONLY = ("group_equal", "group_partial", "std_lv", "orthogonal", "fixed_x")


def model_source(model: Any) -> str | Model:
    """Text, or a function model. A path is read."""
    if isinstance(model, os.PathLike):
        return read_text(model)
    if not isinstance(model, str | Model):
        raise JaxsemError(f"The model must be text, a pathlib.Path or a js.Model; got {type(model).__name__}.")
    if isinstance(model, str) and "~" not in model and len(model) < 1000 and os.path.isfile(model):
        return read_text(model)
    return model


parsed = lru_cache(maxsize=8)(parse)


def specify(
    model: str | Model,
    options: Mapping[str, Any],
    labels: list[Any],
    settings: Settings | None,
    *,
    growth: bool,
    means: bool,
) -> Specification:
    """`means` says whether the data call for a mean structure. A population has no `settings`."""
    if isinstance(model, Model):
        return _from_function(model, options, labels, settings, growth)
    text = parsed(model)
    table = build_table(text, labels, _model_options(text, options, labels, settings, growth, means))
    if settings is not None and not settings.moments.estimates_covariance:
        warn_of_fixed_variances(table.rows)
    return PathSpecification(table)


def warn_of_fixed_variances(rows: list[Any]) -> None:
    if fixed := [row.text for row in rows if row.op == "~~" and row.stated and row.value]:
        warn(
            f"The model fixes {listing(dict.fromkeys(fixed))}, but these robust moments estimate only a multiple of "
            "the covariance matrix. Unless it merely sets a factor's scale, the fixed value is in other units."
        )


def _needs_means(settings: Settings | None) -> str | None:
    if settings is not None and settings.missing not in ("", "listwise"):
        return f"missing='{settings.missing}'"
    return "augmented=True" if settings is not None and settings.method.criterion.augmented else None


def _model_options(
    text: ModelText, options: Mapping[str, Any], labels: list[Any], settings: Settings | None, growth: bool, means: bool
) -> ModelOptions:
    lacking = ("thresholds", "composite.loadings")
    equal = {
        choice("group_equal", name, GROUP_EQUAL, lacking=lacking)
        for name in texts("group_equal", options.get("group_equal", ()))
    }
    partial = texts("group_partial", options.get("group_partial", ()))
    if equal and len(labels) < 2:
        raise JaxsemError("group_equal needs two or more groups; name the column that holds them with group=.")
    if partial and not equal:
        warn("group_partial has no effect: it makes exceptions to group_equal, which is not given.")
    reason = (
        ("a growth model" if growth else None)
        or ("an intercept in the model text" if any(r.op == "~1" for b in text.blocks for r in b.relations) else None)
        or ("group_equal on intercepts or means" if equal & {"intercepts", "means"} else None)
        or _needs_means(settings)
    )
    meanstructure = flag("meanstructure", options.get("meanstructure", bool(reason) or means))
    if reason and not meanstructure:
        raise JaxsemError(f"meanstructure=False conflicts with {reason}, which needs the means.")
    can_fix = settings is not None and settings.plain_moments
    fixed_x = flag("fixed_x", options.get("fixed_x", settings is not None and settings.fixes_covariates))
    if fixed_x and not can_fix:
        raise JaxsemError("These moments treat the covariates as random, so fixed_x cannot be True. Leave it out.")
    std_lv, orthogonal = (flag(name, options.get(name, False)) for name in ("std_lv", "orthogonal"))
    return ModelOptions(growth, meanstructure, std_lv, orthogonal, fixed_x, frozenset(equal), partial)


def _from_function(
    model: Model, options: Mapping[str, Any], labels: list[Any], settings: Settings | None, growth: bool
) -> Specification:
    if idle := [name for name in _TEXT_ONLY if options.get(name)] + ["growth"] * growth:
        raise JaxsemError(f"'{idle[0]}' shapes model text, and does not apply to a model written as a function.")
    specification = FunctionSpecification(model, labels)
    has_means = specification.table.has_means
    if flag("meanstructure", options.get("meanstructure", has_means)) != has_means:
        raise JaxsemError("A model function has a mean structure if it returns (mean, cov). Leave out meanstructure.")
    if not has_means and settings is not None and (settings.is_fiml or settings.method.criterion.augmented):
        raise JaxsemError(f"With {_needs_means(settings)} the model function must return (mean, cov).")
    return specification
