"""The options for running a batch, and what identifies its design in a checkpoint."""

import dataclasses
import hashlib
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsem.api.analysis import Analysis
from jaxsem.api.options import count, flag
from jaxsem.batch.checkpoint import Checkpoint
from jaxsem.batch.driver import Running
from jaxsem.errors import JaxsemError
from jaxsem.model.formulas import constraint_text
from jaxsem.syntax import format_expression

RUNNING_OPTIONS = ("chunk_size", "threads", "progress", "checkpoint", "executor")
_MOST_RESULT_NUMBERS = 2_000_000_000


def running_from(options: Mapping[str, Any]) -> Running:
    executor = options.get("executor")
    if executor is not None and not (hasattr(executor, "submit") and hasattr(executor, "nthreads")):
        raise JaxsemError(f"executor takes a dask.distributed.Client; got {type(executor).__name__}.")
    if executor is not None and "threads" in options:
        raise JaxsemError("threads applies to this machine alone; with an executor, the cluster sets its own.")
    return Running(
        chunk_size=count("chunk_size", options["chunk_size"]) if "chunk_size" in options else None,
        threads=count("threads", options["threads"]) if "threads" in options else None,
        progress=flag("progress", options["progress"]) if "progress" in options else None,
        checkpoint=Checkpoint(options["checkpoint"]) if "checkpoint" in options else None,
        executor=executor,
    )


def seed_from(seed: Any, checkpoint: Checkpoint | None = None) -> int:
    """The seed given; else a checkpoint's; else a new one, which the result records."""
    if seed is None:
        return checkpoint.seed if checkpoint and checkpoint.seed is not None else secrets.randbits(32)
    if count("seed", seed, 0) >= 1 << 64:
        raise JaxsemError("seed must be below 2**64.")
    return int(seed)


def check_total(name: str, total: Any, columns: int) -> int:
    if count(name, total) * columns > _MOST_RESULT_NUMBERS:
        raise JaxsemError(
            f"{int(total):,} {name} would hold over {_MOST_RESULT_NUMBERS:,} numbers. Split them over seeds."
        )
    return int(total)


def _plain(value: Any) -> Any:
    """A value as nested text that is the same in every process."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, *(_plain(getattr(value, field.name)) for field in dataclasses.fields(value))]
    if isinstance(value, Mapping):
        return [[str(key), _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)


def digest(*values: Any) -> str:
    return hashlib.sha256(repr(_plain(values)).encode()).hexdigest()[:32]


def design_of(analysis: Analysis) -> dict[str, Any]:
    """The model and the method, by what they mean and not by how they were spelt."""
    table, settings = analysis.specification.table, analysis.settings
    rows = [(row.text, row.group, row.value, row.start, row.index, row.label) for row in table.rows]
    formulas = [
        *((d.name, format_expression(d.expression)) for d in table.definitions),
        *map(constraint_text, table.constraints),
    ]
    criterion, observed = settings.method.criterion, analysis.observed
    choices = (
        criterion.estimator,
        criterion.lisrel,
        criterion.augmented,
        settings.method.se,
        settings.method.information,
    )
    more = (settings.method.structured, settings.unbiased, settings.keep_incomplete, settings.auxiliary, settings.se)
    return {
        "model": digest(rows, formulas, table.observed, getattr(analysis.specification.roomy, "traced", "")),
        "method": digest(choices, more, observed.estimator, observed.given_weight, analysis.penalty),
    }
