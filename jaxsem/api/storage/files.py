"""`save` and `load`."""

import contextlib
import os
import platform
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsem.api.batches.bootstrap import Bootstrap
from jaxsem.api.batches.study import Study, StudyGrid
from jaxsem.api.fit import Fit
from jaxsem.api.storage import fits, studies
from jaxsem.api.storage.archive import damaged, read_archive, write_archive
from jaxsem.api.storage.values import Decoder, Encoder
from jaxsem.atomic import path_text
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.report import export_table
from jaxsem.version import __version__


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a `Fit`, `Bootstrap`, `Study` or `StudyGrid` to one file, atomically."""
    path, encoder = path_text(path), Encoder()
    kind, record = _record(result, encoder)
    # A loaded result still owes its numbers to the versions that first made it.
    versions = getattr(result, "_made_with", None) or {
        "jaxsem": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "pandas": pd.__version__,
        "python": platform.python_version(),
    }
    manifest = {"kind": kind, "versions": versions, "functions": encoder.functions, **record}
    write_archive(path, manifest, encoder.arrays, _tables(result))


def _record(result: Any, encoder: Encoder) -> tuple[str, dict[str, Any]]:
    if isinstance(result, Fit):
        return "fit", {"fit": fits.fit_record(result._fitted, encoder)}
    if isinstance(result, Bootstrap):
        return "bootstrap", {
            "bootstrap": fits.draws_record(result, encoder),
            "fit": fits.fit_record(result._fitted, encoder),
        }
    if isinstance(result, Study):
        return "study", {"study": studies.study_record(result, encoder)}
    if isinstance(result, StudyGrid):
        return "grid", {"grid": studies.grid_record(result, encoder)}
    raise JaxsemError(f"A Fit, Bootstrap, Study or StudyGrid can be saved, but not a {type(result).__name__}.")


def _tables(result: Any) -> dict[str, str]:
    """The main tables, for readers without jaxsem."""
    makers: dict[str, Callable[[], Any]] = {"parameters": result.parameters}
    if isinstance(result, Fit):
        makers["fit_measures"] = lambda: result.fit_measures().rename("value").rename_axis("measure")
    if isinstance(result, Study | StudyGrid):
        makers["tests"] = lambda: result.tests().reset_index(drop=True)
    tables = {}
    for name, make in makers.items():
        # Not every result has every table: a penalized fit has no fit measures, for one.
        with contextlib.suppress(JaxsemError):
            tables[f"tables/{name}.csv"] = export_table(make(), format="csv")
    if isinstance(result, Fit) and not result.converged:
        return {"tables/last_values_not_converged.csv": tables["tables/parameters.csv"]}
    return tables


def load(path: str | os.PathLike[str], **functions: Any) -> Any:
    """Read back the `Fit`, `Bootstrap`, `Study` or `StudyGrid` that `.save` wrote. Nothing is refitted or resampled.

    A file holds no code. An argument that held functions of your own is passed again, as it was first given:
    `js.load(path, estimator=js.Discrepancy(f))`. The error for a missing one names it.
    """
    if not isinstance(path, str | os.PathLike):
        raise JaxsemError(f"load takes the path of a file, not a {type(path).__name__}.")
    path = os.fsdecode(path)
    manifest, arrays = read_archive(path)
    try:
        _check_functions(manifest["functions"], functions)
        result = _restored(manifest, Decoder(arrays, functions))
        result._made_with = manifest["versions"]
    except JaxsemError as error:
        raise JaxsemError(f"Cannot load '{path}'. {error}") from error.__cause__
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration) as error:
        raise damaged(path, error) from error
    return result


def _check_functions(needed: Mapping[str, str], given: Mapping[str, Any]) -> None:
    for name in given.keys() - needed.keys():
        raise JaxsemError(
            f"It takes no '{name}'.{suggestion(name, needed)} The functions it needs are: {listing(needed) or 'none'}."
        )
    if missing := [f"{name}= ({what})" for name, what in needed.items() if given.get(name) is None]:
        raise JaxsemError(
            f"It was made with functions of your own, which a file cannot hold. Pass to load again: "
            f"{'; '.join(missing)}. Without them, unzip the file and read its CSV tables."
        )


def _restored(manifest: Mapping[str, Any], decoder: Decoder) -> Any:
    match manifest["kind"]:
        case "fit":
            return Fit(fits.fit_from(manifest["fit"], decoder))
        case "bootstrap":
            return fits.bootstrap_from(manifest["bootstrap"], fits.fit_from(manifest["fit"], decoder), decoder)
        case "study":
            return studies.study_from(manifest["study"], decoder)
        case "grid":
            return studies.grid_from(manifest["grid"], decoder)
    raise JaxsemError(f"It holds a '{manifest['kind']}', which this jaxsem does not know; upgrade it.")
