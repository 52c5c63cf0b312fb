"""The options for running a batch, and what identifies its design in a checkpoint."""

import secrets
from collections.abc import Mapping
from typing import Any

from jaxsem.api.analysis import Analysis
from jaxsem.api.options import count, flag
from jaxsem.batch.checkpoint import Checkpoint
from jaxsem.batch.driver import Running
from jaxsem.errors import JaxsemError
from jaxsem.storage.identity import Identity, analysis_identity, later_choices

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


def design_of(analysis: Analysis) -> Identity:
    """Return what identifies the model and the method in a checkpoint."""
    settings, method = analysis.settings, analysis.settings.method
    return analysis_identity(
        analysis.specification.table,
        estimator=method.criterion.estimator,
        mimics_lisrel=method.criterion.lisrel,
        augmented=method.criterion.augmented,
        se=settings.se,
        formula_se=method.se,
        information=method.information,
        structured=method.structured,
        wishart=settings.unbiased,
        keeps_incomplete_rows=settings.keep_incomplete,
        auxiliary=settings.auxiliary,
        moment_estimator=analysis.observed.estimator,
        weight_matrix=analysis.observed.given_weight,
        penalty=analysis.penalty,
    ) | later_choices(rstarts=analysis.specification.random_starts or None)
