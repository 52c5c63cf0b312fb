"""`Bootstrap`: the draws of a fit, and the intervals and tests made from them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.batches.replicates import Replicates
from jaxsem.api.batches.resampling import KINDS, Scheme, scheme_for
from jaxsem.api.batches.running import RUNNING_OPTIONS, check_total, design_of, running_from, seed_from
from jaxsem.api.fitted import Fitted
from jaxsem.api.options import choice, flag, named_options, probability, texts
from jaxsem.api.parameter_tables import estimates_of, row_columns, standardized_values
from jaxsem.api.results import Test, facts_of
from jaxsem.api.settings import BOLLEN_STINE
from jaxsem.batch import intervals
from jaxsem.batch.driver import Running, run
from jaxsem.batch.job import Results
from jaxsem.errors import JaxsemError, suggestion, warn
from jaxsem.inference.catalogue import TESTS
from jaxsem.report import Block, Document, Heading, Note, Parameters, Picture, bootstrap_plot
from jaxsem.status import Status
from jaxsem.storage.identity import bootstrap_identity

_SYNONYMS = {"perc": "percentile", "norm": "normal"}
_KIND_SYNONYMS = {"ordinary": "cases", "nonparametric": "cases", "robust": "transformed"}
_MOST_PANELS = 24
# How far the solver may leave a parameter from a constraint, as a share of its natural size.
_SOLVER_NOISE = 1e-9


class Bootstrap(Replicates):
    """The result of `Fit.bootstrap`. Factors whose sign is arbitrary are turned to agree with the fit's."""

    _noun = "draw"

    def __init__(self, scheme: Scheme, seed: int, results: Results) -> None:
        names = scheme.fitted.analysis.specification.names
        super().__init__(results, names, ["standard"] * ("statistic" in results), seed)
        self._scheme, self._fitted = scheme, scheme.fitted
        #: `cases`, `bollen.stine`, `parametric` or `transformed`.
        self.kind = scheme.kind

    def data(self, draw: int) -> pd.DataFrame:
        """The rows of one draw, with the index that they have in the data."""
        return self._scheme.data(self.seed, self._number(draw))

    @cached_property
    def _jackknife(self) -> tuple[Results, np.ndarray]:
        if self.kind not in ("cases", "transformed"):
            raise JaxsemError(
                f"BCa intervals rest on the jackknife of the cases, so they do not go with kind='{self.kind}'."
            )
        job, groups = self._scheme.jackknife()
        results = run(job, 0, len(groups), Running())
        if failed := int((results["status"] != Status.CONVERGED).sum()):
            warn(f"{failed} of {len(groups)} jackknife fits did not converge, and are left out of BCa's acceleration.")
        return results, groups

    def parameters(
        self, ci: str = "percentile", level: float = 0.95, standardized: bool = False, admissible_only: bool = False
    ) -> pd.DataFrame:
        """The parameter table with the draws' standard errors and intervals: `percentile`, `basic`, `normal`, `bca`.

        The p-value is the level at which that interval would just exclude zero, and no less than 1/(draws + 1)
        unless `normal`. `standardized` puts the whole table on the `std_all` scale. `draws` counts those used for
        each row: the converged ones, less any in which a defined parameter is not finite.
        """
        kind, level = choice("ci", ci, intervals.KINDS, _SYNONYMS), probability("level", level)
        fitted, table = self._fitted, self._fitted.table
        if flag("standardized", standardized):
            name, estimates = "standardized", standardized_values(fitted)[0]
            places = np.arange(len(estimates))
        else:
            name, estimates = "estimates", estimates_of(fitted)
            places = np.flatnonzero(fitted.analysis.specification.is_estimated)
        used, accelerations = self._used(admissible_only), np.zeros(len(places))
        if kind == "bca":
            left_out, groups = self._jackknife
            accelerations = intervals.jackknife_acceleration(left_out[name], groups)
        noise = _SOLVER_NOISE * (np.ones(len(places)) if standardized else self._scales())
        found = np.column_stack([np.zeros_like(estimates), estimates * np.nan, estimates, estimates])
        counts = np.full(len(estimates), used.sum())
        for column, place in enumerate(places):
            draws = self._results[name][used, column]
            draws = draws[np.isfinite(draws)]
            counts[place] = len(draws)
            found[place] = intervals.interval(
                kind, estimates[place], draws, level, accelerations[column], noise[column]
            )
        if not fitted.solved["identified"] or fitted.analysis.penalty is not None:
            found[:] = np.nan
        columns = {"est": estimates, "se": found[:, 0], "z": estimates / np.where(found[:, 0] > 0, found[:, 0], np.nan)}
        columns |= {"pvalue": found[:, 1], "ci_lower": found[:, 2], "ci_upper": found[:, 3], "draws": counts}
        return pd.DataFrame(row_columns(table.rows, fitted.labels, table) | columns)

    def _scales(self) -> np.ndarray:
        """The natural size of each free and defined parameter, in the variables' units."""
        fitted = self._fitted
        scale, slopes = fitted.solved.outcome.start.scale, fitted.defined[1]
        places = fitted.analysis.specification.places
        return np.concatenate([scale[places], scale @ np.abs(np.where(np.isfinite(slopes), slopes, 0.0))])

    def test(self, admissible_only: bool = False) -> Test:
        """The share of draws whose statistic reaches the fit's, for the kinds in which the model holds."""
        self._fitted.require_inference("A test")
        if self.kind not in (BOLLEN_STINE, "parametric"):
            raise JaxsemError(
                "Resampled cases do not follow the model, so they cannot test it. Use kind='bollen_stine'."
            )
        own = self._fitted.solved.verdict(TESTS["standard"])
        draws = self._results["statistic"][self._used(admissible_only), 0]
        pvalue = float((draws >= own.statistic).mean()) if len(draws) and own.df > 0 else np.nan
        return Test(self.kind, own.statistic, int(own.df), pvalue)

    def _vcov(self) -> np.ndarray:
        """Of θ."""
        first = np.unique(self._fitted.analysis.specification.places, return_index=True)[1]
        draws = self._results["estimates"][self.converged][:, first]
        return np.atleast_2d(np.cov(draws.T)) if len(draws) > 1 else np.full((len(first),) * 2, np.nan)

    def plot(self, parameters: Sequence[str] | None = None, ci: str = "percentile", level: float = 0.95) -> Any:
        """Histograms of the draws, with estimates and intervals. By default the defined parameters come first."""
        table = self.parameters(ci, level)[self._fitted.analysis.specification.is_estimated].set_axis(self._names)
        defined_first = np.roll(self._names, len(self._fitted.table.definitions))
        chosen = list(defined_first[:_MOST_PANELS] if parameters is None else texts("parameters", parameters))
        if unknown := [name for name in chosen if name not in self._names]:
            raise JaxsemError(f"There is no parameter '{unknown[0]}'.{suggestion(unknown[0], self._names)}")
        return bootstrap_plot(self.estimates[chosen], table["est"][chosen], table.loc[chosen, ["ci_lower", "ci_upper"]])

    def _document(self, ci: str = "percentile") -> Document:
        blocks = list(self._accounting())
        if self._fitted.analysis.penalty is not None:
            blocks.append(Note("The draws of a penalized fit show how stable it is, but give no valid intervals."))
        elif self.kind in (BOLLEN_STINE, "parametric"):
            blocks.append(facts_of([self.test()], "Test of the model"))
        blocks += [Note(f"The intervals are 95% {ci} intervals."), Parameters(self.parameters(ci).drop(columns="z"))]
        return Document(f"Bootstrap ({self.kind})", blocks)

    def _report_blocks(self, ci: str) -> Iterator[Block]:
        document = self._document(ci)
        yield from (Heading(str(document.title)), *document.blocks)
        try:
            yield Picture(self.plot(ci=ci), f"Bootstrap distributions of up to {_MOST_PANELS} parameters")
        except JaxsemError as error:
            yield Note(f"A picture is left out. {error}")


def run_bootstrap(fitted: Fitted, draws: Any, seed: Any, kind: Any, options: Mapping[str, Any]) -> Bootstrap:
    kind = choice("kind", kind, KINDS, _KIND_SYNONYMS)
    running = running_from(named_options(options, RUNNING_OPTIONS, "to a bootstrap"))
    fitted.require_converged("A bootstrap")
    if fitted.analysis.penalty is None:
        fitted.require_identified("A bootstrap")
    total, seed = check_total("draws", draws, 2 * len(fitted.table.rows)), seed_from(seed, running.checkpoint)
    scheme = scheme_for(fitted, kind)
    job = scheme.job()
    if running.checkpoint:
        stage = fitted.analysis.reduced.stage
        data = stage.rows if stage else (fitted.solved.observed.estimated, fitted.solved.observed.size)
        running.checkpoint.claim(seed, bootstrap_identity(kind, data) | design_of(fitted.analysis))
    result = Bootstrap(scheme, seed, run(job, seed, total, running))
    if failed := int((~result.converged).sum()):
        warn(f"{failed} of {total} bootstrap draws did not converge, and are left out of the intervals. See .status.")
    return result


def _requested(fitted: Fitted, kind: str) -> Bootstrap:
    if kind not in fitted.replicates:
        fitted.replicates[kind] = run_bootstrap(fitted, fitted.settings.draws, fitted.settings.seed, kind, {})
    return fitted.replicates[kind]


def requested_bootstraps(fitted: Fitted) -> None:
    """Run those that `se=` and `test=` ask for."""
    if fitted.has_standard_errors and fitted.settings.se == "bootstrap" and fitted.solved["identified"]:
        _requested(fitted, "cases")
    if fitted.converged and BOLLEN_STINE in fitted.settings.tests and fitted.solved["identified"]:
        _requested(fitted, BOLLEN_STINE)


def bollen_stine_test(fitted: Fitted) -> Test:
    fitted.require_inference("A test")
    if not fitted.solved["identified"]:
        own = fitted.test("standard")
        return Test(BOLLEN_STINE, own.statistic, own.df, np.nan)
    return _requested(fitted, BOLLEN_STINE).test()
