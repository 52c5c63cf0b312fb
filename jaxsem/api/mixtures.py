"""`mixtures`: one model with several numbers of classes."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsem import report
from jaxsem.api.fit import Fit, finish
from jaxsem.api.results import Saveable, Tables
from jaxsem.atomic import write_atomically
from jaxsem.batch.resampling.class_test import class_test_statistics
from jaxsem.calls.analysis import ModelArgument, model_source, prepare
from jaxsem.calls.inputs import source_of
from jaxsem.calls.options import OPTIONS, RUNNING_OPTIONS, MixtureOptions, named_options
from jaxsem.calls.running import check_total, running_from, seed_from
from jaxsem.errors import JaxsemError, collected_warnings, warn
from jaxsem.inference.analysis import Analysis
from jaxsem.option_values import count, flag
from jaxsem.report import Block, Displayed, Document, Facts, Note, Summary, Table
from jaxsem.storage import records
from jaxsem.storage.claims import claim_class_tests
from jaxsem.storage.values import Encoder

_MEASURES = ["logl", "npar", "aic", "bic", "bic2", "entropy"]
_USUAL_DRAWS = 100


class Mixtures(Displayed, Saveable):
    """The result of `mixtures`."""

    def __init__(self, fits: Mapping[int, Fit], statistics: Mapping[int, np.ndarray], seed: int) -> None:
        #: The `Fit` for each number of classes.
        self.fits = dict(fits)
        #: The seed that was given, or the one chosen at random.
        self.seed = seed
        # For each number of classes that is tested, the sample's statistic and then those of the draws.
        self._statistics = dict(statistics)

    @property
    def draws(self) -> pd.DataFrame:
        """The likelihood-ratio statistic of each draw, in a column for each test. It is NaN where a fit failed."""
        return pd.DataFrame({size: own[1:] for size, own in self._statistics.items()}).rename_axis("draw")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each number of classes, with the share of the `smallest` class.

        `replicated` counts the starts that reached the best maximum. `statistic` is the likelihood ratio against one
        class fewer, from the same starts as each draw has, and `pvalue` its place among the `draws` that converged.
        """
        index = pd.Index(list(self.fits), name="classes")
        columns = [*_MEASURES, "smallest", "replicated", "statistic", "pvalue", "draws"]
        frame = pd.DataFrame([self._row(size) for size in index], index, columns, dtype=float)
        return frame.astype(dict.fromkeys(("npar", "replicated", "draws"), "Int64"))

    def _row(self, size: int) -> dict[str, float]:
        if not (fit := self.fits[size]).converged:
            return {}
        row = {**fit.fit_measures()[_MEASURES], "smallest": fit.classes()["share"].min()}
        if size > 1:
            row["replicated"] = fit._fitted.outcome.minima[0].starts
        if size in self._statistics:
            statistic, draws = self._statistics[size][0], self.draws[size].dropna()
            # Where a class adds nothing, the statistics differ from zero by the solver's error alone.
            pvalue = (1 + (draws >= statistic - 1e-4).sum()) / (1 + len(draws))
            row |= {"statistic": statistic, "pvalue": pvalue, "draws": len(draws)}
        return row

    def _document(self) -> Document:
        facts = [("Observations used", next(iter(self.fits.values())).n), ("Seed", str(self.seed))]
        blocks: list[Block] = [Facts(None, facts), Table(self.table.dropna(axis=1, how="all"), index=True)]
        for size, fit in self.fits.items():
            blocks += [Note(_with_classes(size, text), alert=True) for text in fit.warnings]
        return Document("Numbers of classes", blocks)

    def summary(self) -> Summary:
        """The table and each fit's warnings, as text that shows as tables in a notebook."""
        return Summary.of(self._document())

    def plot(self) -> Any:
        """The information criteria over the number of classes."""
        return report.criteria_plot(self.table)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary and the plot as one self-contained HTML page."""
        document = self._document()
        picture = report.Picture(self.plot(), "Information criteria")
        write_atomically(path, Document(document.title, [*document.blocks, picture]).page())

    def _record(self, encoder: Encoder) -> dict[str, Any]:
        fits = [
            {
                "classes": size,
                "fit": records.fit_record(fit._fitted, encoder),
                "statistics": encoder.value(self._statistics.get(size)),
            }
            for size, fit in self.fits.items()
        ]
        return {"kind": "mixtures", "mixtures": {"seed": self.seed, "fits": fits}}

    def _tables(self) -> Tables:
        of_fits = {f"parameters_{size}": fit.parameters for size, fit in self.fits.items() if fit.converged}
        return {"fit_measures": lambda: self.table, "draws": lambda: self.draws} | of_fits


def _with_classes(size: int, text: str) -> str:
    return f"With {size} class{'es' * (size > 1)}: {text}"


def mixtures(  # type: ignore[misc]
    model: ModelArgument,
    data: Any,
    classes: Iterable[int] = (1, 2, 3),
    draws: int | None = None,
    seed: int | None = None,
    *,
    growth: bool = False,
    **options: Unpack[MixtureOptions],
) -> Mixtures:
    """Fit a model with each of several numbers of `classes`, and test each against one class fewer.

    The test draws `draws` samples from the fit with fewer classes: by default 100, or none with clusters or weights,
    which it cannot follow. The options are those of `sem`, and those that set how a batch runs.

    >>> scores = js.datasets.load("holzinger_swineford")
    >>> found = js.mixtures("x4 + x5 + x6 ~ 1", scores, [1, 2], draws=0, seed=1)
    >>> found.table["bic"].round().tolist()
    [2894.0, 2591.0]
    """
    named = named_options(options, (*OPTIONS, *RUNNING_OPTIONS), "to mixtures")
    running = running_from({name: named.pop(name) for name in RUNNING_OPTIONS if name in named})
    sizes = sorted(count("classes", size) for size in classes) if isinstance(classes, Iterable) else []
    if not sizes or len(set(sizes)) < len(sizes):
        raise JaxsemError(f"classes takes a list of different numbers, such as [1, 2, 3]; got {classes!r}.")
    text, source, seed = model_source(model), source_of(data, named), seed_from(seed, running.checkpoint)

    def analysis(size: int) -> Analysis:
        return prepare(text, source, named | {"classes": size, "seed": seed}, growth=flag("growth", growth))

    analyses = {sizes[-1]: analysis(sizes[-1])}
    design = analyses[sizes[-1]].settings.design
    total = (0 if design else _USUAL_DRAWS) if draws is None else count("draws", draws, 0)
    if total and design:
        raise JaxsemError(f"The bootstrap test draws independent cases, and so cannot go with {design}. Pass draws=0.")
    tested = [size for size in sizes if size > 1] if total else []
    with collected_warnings():  # They have just been given.
        analyses |= {size: analysis(size) for size in {*sizes, *(size - 1 for size in tested)} - analyses.keys()}
        fits = {size: finish(analyses[size]) for size in sorted(analyses)}
    for size, fit in fits.items():
        for caution in fit.warnings:
            warn(_with_classes(size, caution))
    pairs = {size: (fits[size - 1], fits[size]) for size in tested if fits[size - 1].converged and fits[size].converged}
    runs = claim_class_tests(running, seed, {size: analyses[size] for size in pairs})
    statistics = {}
    for size, (fewer, more) in pairs.items():
        check_total("draws", total, len(fewer._fitted.table.rows))
        statistics[size] = class_test_statistics(fewer._fitted, more._fitted, seed, total, runs[size])
        if failed := int(np.isnan(statistics[size]).sum()):
            warn(_with_classes(size, f"{failed} of {total} draws did not converge, and are left out."))
    return Mixtures({size: fits[size] for size in sizes}, statistics, seed)
