"""The results of a Monte Carlo study and of a grid of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsem.api.results import Replications, Saveable, Tables
from jaxsem.api.tables import row_columns
from jaxsem.batch.running.driver import run
from jaxsem.batch.running.job import Job, Results
from jaxsem.batch.studies.design import StudyDesign
from jaxsem.batch.studies.further_results import fit_indices, standardized_job
from jaxsem.batch.studies.performance import against_reference, statistic_performance
from jaxsem.batch.studies.rival import IS_RIVAL
from jaxsem.calls.options import RUNNING_OPTIONS, RunningOptions, named_options
from jaxsem.calls.running import running_from
from jaxsem.errors import JaxsemError, suggestion
from jaxsem.families.needs import Need
from jaxsem.option_values import choice, probability, texts
from jaxsem.report import Displayed, Document, Note, Summary, Table, performance_plot, rejection_plot, statistic_plot
from jaxsem.storage import records
from jaxsem.storage.values import Encoder

_TEST_COLUMNS = (
    *("test", "df", "mean", "mean_mcse", "sd", "sd_mcse", "rejection_rate", "rejection_rate_mcse"),
    *("used", "not_converged", "inadmissible"),
)


class Study(Replications):
    """The result of `monte_carlo` for one condition and one method."""

    _noun = "replication"

    def __init__(self, design: StudyDesign, seed: int, results: Results) -> None:
        super().__init__(results, design.analysis.specification.names, design.columns, seed)
        self._design = design

    @property
    def standard_errors(self) -> pd.DataFrame:
        """Laid out as `estimates`."""
        return self._frame("se", self._names)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Laid out as `statistics`."""
        return self._frame("pvalue", self._tests)

    @property
    def population(self) -> Any:
        """The population's `.mean` and `.cov`; with groups, a dict of them by label."""
        return self._design.population.labelled_moments()

    def fit_measures(self, **running: Unpack[RunningOptions]) -> pd.DataFrame:
        """Each replication's `chisq`, `cfi`, `tli`, `rmsea` and `srmr`, with any `_scaled` ones.

        The same samples are fitted again, with their baseline model. The options set how those batches run.
        """
        self._design.analysis.settings.require("A fit index", Need.MOMENTS | Need.MINIMUM)
        if self._design.analysis.settings.penalty:
            raise JaxsemError("A penalized fit has no fit indices.")
        found = fit_indices(self._design, len(self), partial(self._again, running))
        return pd.DataFrame(found).rename_axis(self._noun)

    def standardized(self, **running: Unpack[RunningOptions]) -> pd.DataFrame:
        """Each replication's `std_all` solution, fixed parameters included. The same samples are fitted again."""
        results = self._again(running, standardized_job(self._design, len(self)))
        names = self._design.analysis.specification.all_names
        return pd.DataFrame(results["standardized"], columns=names).rename_axis(self._noun)

    def _again(self, options: Mapping[str, Any], job: Job) -> Results:
        if IS_RIVAL in self._results:
            raise JaxsemError("This method is a function of your own, which gives estimates and errors alone.")
        known = tuple(name for name in RUNNING_OPTIONS if name != "checkpoint")
        return run(job, self.seed, len(self), running_from(named_options(options, known, "to further results")))

    def data(self, replication: int) -> pd.DataFrame:
        """The sample of one replication."""
        return self._design.population.frame(self._design.source.drawer, self.seed, self._number(replication))

    @property
    def _failures(self) -> dict[str, int]:
        inadmissible = self.converged & ~self.admissible
        return {"not_converged": int((~self.converged).sum()), "inadmissible": int(inadmissible.sum())}

    def parameters(
        self, level: float = 0.95, admissible_only: bool = False, reference: str = "population"
    ) -> pd.DataFrame:
        """For each parameter: `mean`, `bias`, `sd`, `mean_se`, `rmse`, `coverage` and `power`, each with its `_mcse`.

        `population` is the generating value on the fitted model's scale, and `target` the model's limit, which differs
        if the model is wrong. Bias, RMSE and coverage refer to the one that `reference` names, whose value is in the
        column `reference`. With robust moments that has the multiple of the covariances which they estimate.
        Replications that did not converge are left out.
        """
        design, used, level = self._design, self._used(admissible_only), probability("level", level)
        of_target = choice("reference", reference, ("population", "target")) == "target"
        rows = [row | self._failures for row in design.performance(self._results, used, level, of_target=of_target)]
        specification = design.analysis.specification
        named = pd.DataFrame(row_columns(specification.estimated_rows, design.analysis.labels, specification.table))
        return pd.concat([named, pd.DataFrame(rows)], axis=1).set_axis(pd.Index(self._names, name="parameter"))

    def tests(self, alpha: float = 0.05, admissible_only: bool = False) -> pd.DataFrame:
        """For each test: its `df`, and the statistic's `mean`, `sd` and `rejection_rate`, each with its `_mcse`."""
        alpha, used, rows = probability("alpha", alpha), self._used(admissible_only), []
        for column, name in enumerate(self._tests):
            statistics, df, pvalues = (self._results[part][used, column] for part in ("statistic", "df", "pvalue"))
            row = {"test": name, **statistic_performance(statistics, df, pvalues, alpha)}
            rows.append(row | {"used": int(np.isfinite(statistics).sum())} | self._failures)
        frame = pd.DataFrame(rows, self._tests, _TEST_COLUMNS)
        # Columns without a type would turn the numbers of a grid's other cells into objects.
        return frame if rows else frame.astype(dict.fromkeys(_TEST_COLUMNS, int) | {"test": str})

    def plot(self, kind: str = "statistic", alpha: float = 0.05) -> Any:
        """Each `statistic` against its reference distribution, or the `rejection` rates."""
        if not np.isfinite(self._results.get("pvalue", np.nan)).any():
            raise JaxsemError("The study has no test with a reference distribution.")
        if choice("kind", kind, ("statistic", "rejection")) == "rejection":
            return rejection_plot(self.tests(alpha).assign(n=sum(self._design.population.sizes)), ["n"], alpha)
        statistics, quantiles = {}, {}
        for column, name in enumerate(self._tests):
            parts = [self._results[part][:, column] for part in ("statistic", "df", "df2", "pvalue")]
            if np.isfinite(parts[-1]).any():
                statistics[name], quantiles[name] = against_reference(*parts)
        return statistic_plot(pd.DataFrame(statistics), quantiles)

    def _record(self, encoder: Encoder) -> dict[str, Any]:
        return {"kind": "study", "study": records.study_record(self._design, self.seed, self._results, encoder)}

    def _tables(self) -> Tables:
        return {"parameters": self.parameters, "tests": lambda: self.tests().reset_index(drop=True)}

    def _document(self) -> Document:
        blocks = list(self._accounting())
        if self._tests:
            tests = self.tests()[["test", "df", "mean", "sd", "rejection_rate", "rejection_rate_mcse"]]
            blocks.append(Table(tests, "Tests at the 5% level"))
        table = self.parameters()
        true = table[["population", "target", "reference"]].T.drop_duplicates().index
        shown = [*true, "bias", "bias_mcse", "sd", "mean_se", "rmse", "coverage", "power"]
        blocks.append(Table(table[shown], "Parameters", index=True))
        return Document("Monte Carlo study", [*blocks, *map(Note, self._notes_on_truth())])

    def _notes_on_truth(self) -> Iterator[str]:
        design = self._design
        if not design.scores_generating_values:
            yield (
                "This study was begun by an earlier release, so bias and coverage refer to the fitted model's limit "
                "(target), and population is the model fitted to the population's moments."
            )
            return
        if not np.array_equal(design.population_values, design.limit_values):
            yield "Bias and coverage refer to the generating value (population). target is the fitted model's limit."
        if design.is_robust:
            yield "Robust moments estimate a multiple of the covariances, so that multiple is not counted as bias."
        if np.isnan(design.population_values).any():
            yield "The population lacks some of the parameters. parameters(reference='target') scores their limits."


class StudyGrid(Displayed, Saveable, Mapping[Any, Study]):
    """The result of `monte_carlo` with `grid` or `methods`: a `Study` for each cell, and tidy tables of them all.

    A cell's key is its value of each of `conditions`, as a tuple if there are several.
    """

    def __init__(self, conditions: Sequence[str], cells: Mapping[tuple[Any, ...], Study]) -> None:
        #: The names of the grid's factors, then `method`.
        self.conditions = list(conditions)
        self._cells = dict(cells)
        #: The one seed of all cells, which makes the methods share their samples.
        self.seed = next(iter(self._cells.values())).seed

    def __getitem__(self, key: Any) -> Study:
        return self._cells[(key,) if len(self.conditions) == 1 else key]

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if len(key) == 1 else key for key in self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def _stacked(self, table_of: Callable[[Study], pd.DataFrame], *, rivals: bool = True) -> pd.DataFrame:
        """Without `rivals`, the methods that are functions have no rows, unless there is no other."""
        cells = {key: study for key, study in self._cells.items() if rivals or IS_RIVAL not in study._results}
        tables = {key: table_of(study) for key, study in (cells or self._cells).items()}
        results = pd.concat(tables.values(), ignore_index=True)
        keys = [key for key, table in tables.items() for _ in table.index]
        # A factor such as `population` has the name of one of the results.
        names = [f"{name}_condition" if name in results else name for name in self.conditions]
        return pd.concat([pd.DataFrame(keys, columns=names), results], axis=1)

    def tests(self, alpha: float = 0.05, admissible_only: bool = False) -> pd.DataFrame:
        """`Study.tests` of all cells, after a column for each condition."""
        return self._stacked(lambda study: study.tests(alpha, admissible_only))

    def parameters(
        self, level: float = 0.95, admissible_only: bool = False, reference: str = "population"
    ) -> pd.DataFrame:
        """`Study.parameters` of all cells, after a column for each condition."""
        return self._stacked(lambda study: study.parameters(level, admissible_only, reference).reset_index())

    def fit_measures(self, **running: Unpack[RunningOptions]) -> pd.DataFrame:
        """`Study.fit_measures` of all cells, after a column for each condition. A function as a method has none."""
        return self._stacked(lambda study: study.fit_measures(**running).reset_index(), rivals=False)

    def standardized(self, **running: Unpack[RunningOptions]) -> pd.DataFrame:
        """`Study.standardized` of all cells, laid out as `fit_measures`."""
        return self._stacked(lambda study: study.standardized(**running).reset_index(), rivals=False)

    def plot(self, kind: str = "rejection", alpha: float = 0.05, *, parameters: Sequence[str] | None = None) -> Any:
        """By condition: the `rejection` rates at `alpha`, or the `bias`, `rmse`, `coverage` or `power` of `parameters`.

        Parameters go by name or label, and by default all are drawn.
        """
        alpha = probability("alpha", alpha)
        if (kind := choice("kind", kind, ("rejection", "bias", "rmse", "coverage", "power"))) == "rejection":
            if parameters is not None:
                raise JaxsemError("parameters applies to the plots of bias, rmse, coverage and power.")
            table = self.tests(alpha)
            return rejection_plot(table, list(table.columns[: len(self.conditions)]), alpha)
        table = self.parameters(1 - alpha)
        if parameters is not None:
            chosen, known = texts("parameters", parameters), [*table["parameter"], *filter(None, table["label"])]
            for name in (name for name in chosen if name not in known):
                raise JaxsemError(f"There is no parameter '{name}'.{suggestion(name, known)}")
            table = table[table["parameter"].isin(chosen) | table["label"].isin(chosen)]
        return performance_plot(table, list(table.columns[: len(self.conditions)]), kind, alpha)

    def summary(self) -> Summary:
        """The table of tests, as text that shows as a table in a notebook."""
        return Summary.of(self._document())

    def _record(self, encoder: Encoder) -> dict[str, Any]:
        cells = {key: (study._design, study.seed, study._results) for key, study in self._cells.items()}
        return {"kind": "grid", "grid": records.grid_record(self.conditions, cells, encoder)}

    def _tables(self) -> Tables:
        return {"parameters": self.parameters, "tests": self.tests}

    def _document(self) -> Document:
        table = self.tests().drop(columns=["mean_mcse", "sd_mcse"])
        rule = Note(
            f"Seed {self.seed}. Replications that did not converge are left out, and inadmissible ones are kept."
        )
        return Document("Monte Carlo study", [Table(table, "Tests at the 5% level"), rule])
