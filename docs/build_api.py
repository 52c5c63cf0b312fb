"""Write `api.md` from the docstrings: `python docs/build_api.py`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxsem as js

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "Fitting": (
        "sem",
        "cfa",
        "growth",
        "lavaan",
        "Fit",
        "Test",
        "Status",
        "compare",
        "anova",
        "invariance",
        "MeanStructureTest",
    ),
    "Moments": ("Sample", "Huber", "NormalEM", "StudentT", "estimate_moments", "Moments", "OrdinalMoments"),
    "Robust transformation": ("robust_transform", "mardia", "Mardia", "robust_procedures", "RobustProcedures"),
    "Simulation": ("Bootstrap", "simulate", "population_moments", "monte_carlo", "Study", "StudyGrid", "Replicate"),
    "Your own estimators": ("Discrepancy", "MEstimator", "EstimatingEquation", "Model"),
    "Penalties": ("Lasso", "Ridge", "penalty_path", "PenaltyPath"),
    "Files": ("read_data", "read_covariance", "export_table", "load", "enable_cache"),
    "Errors": ("JaxsemError", "JaxsemWarning"),
}
MODULES = ("generators", "pure", "datasets")
# The library makes these; their constructors are not public.
RESULTS = {"Fit", "Bootstrap", "Study", "StudyGrid", "PenaltyPath", "MeanStructureTest", "Mardia", "RobustProcedures"}
RESULTS |= {"Status", "Replicate", "Solver", "Estimate", "JaxsemError", "JaxsemWarning"}


def signature(function: Any) -> str:
    """Without annotations or private arguments."""
    parameters = inspect.signature(function).parameters.values()
    shown = [one.replace(annotation=one.empty) for one in parameters if one.name != "self" and one.name[0] != "_"]
    return str(inspect.Signature(shown))


def prose(thing: Any) -> str:
    """A docstring as Markdown, with its example fenced."""
    return re.sub(r"(?m)^(>>> .*(?:\n.+)*)", r"```pycon\n\1\n```", inspect.getdoc(thing) or "")


def members(kind: type) -> Iterator[str]:
    found = {
        name: member
        for base in kind.__mro__[::-1]
        if "jaxsem" in base.__module__
        for name, member in vars(base).items()
    }
    for name, member in found.items():
        if name[0] != "_" and isinstance(member, property | cached_property) and member.__doc__:
            yield f"**`.{name}`**: {prose(member)}"
        elif name[0] != "_" and (inspect.isfunction(member) or isinstance(member, classmethod)):
            yield f"**`.{name}{signature(getattr(kind, name))}`**: {prose(getattr(kind, name))}"


def entry(name: str, thing: Any, prefix: str = "js") -> Iterator[str]:
    is_result = name in RESULTS or name == "Model"
    yield f"### {name}"
    if not is_result:
        yield f"`{prefix}.{name}{signature(thing)}`"
    yield prose(thing)
    if name == "Status":
        yield "\n".join(f"- `{status.name}` ({status.value}): {status.explanation}." for status in thing if status >= 0)
    elif is_result:
        yield from members(thing)


def module_entries(name: str, module: ModuleType) -> Iterator[str]:
    yield from (f"## js.{name}", prose(module))
    for member in module.__all__:
        yield from entry(member, getattr(module, member), f"js.{name}")


def page() -> str:
    parts = [
        "# API reference",
        "Everything on this page is public, as `import jaxsem as js`, and keeps working in later releases. Anything "
        "else is private, except `jaxsem.replications.replicate`. `python docs/build_api.py` writes the page from the "
        "docstrings.",
    ]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names for part in entry(name, getattr(js, name)))]
    parts += [part for name in MODULES for part in module_entries(name, getattr(js, name))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
