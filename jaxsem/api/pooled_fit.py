"""`PooledFit`: what `sem` returns for `Imputations`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from jaxsem.api import moderation, pictures, tables
from jaxsem.api.fit import Fit, sorted_indices
from jaxsem.api.intervals import with_intervals
from jaxsem.api.results import Saveable, Tables, Test, facts_of, method_notes, named_test
from jaxsem.api.summary import departure_note, reference_groups
from jaxsem.calls.analysis import ModelArgument, analysis_of, model_source
from jaxsem.corrections import Correction
from jaxsem.data.imputations import Imputations
from jaxsem.data.names import by_label
from jaxsem.errors import JaxsemError, collected_warnings, listing, warn
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import canonical
from jaxsem.option_values import choice, flag, probability
from jaxsem.pipeline.cautions import cautions
from jaxsem.pipeline.imputed import Imputed, ImputedByD2, fit_each
from jaxsem.pipeline.pooled_parameters import pooled_modifications, pooled_reliability, pooled_wald
from jaxsem.report import Block, Displayed, Document, Facts, Heading, Note, Parameters, Summary, Table
from jaxsem.storage import records
from jaxsem.storage.values import Encoder
from jaxsem.version import __version__


class PooledFit(Displayed, Saveable):
    """A model fitted to `Imputations`. What is not pooled here can be read from each of its `fits`."""

    def __init__(self, fits: Sequence[Fitted]) -> None:
        self._imputed = (
            Imputed(fits) if Correction.POOLED_SCALING in fits[0].settings.corrections else ImputedByD2(fits)
        )
        #: The `Fit` to each imputation.
        self.fits = [Fit(fitted) for fitted in fits]
        #: The groups' labels, and the number of cases used in one imputation.
        self.groups, self.n = self.fits[0].groups, self.fits[0].n
        #: Whether that holds for the fits to all the imputations.
        self.converged, self.admissible = all(one.converged for one in fits), all(one.admissible for one in fits)

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the solution for any imputation."""
        return _counted([text for fitted in self._imputed.fits for text in cautions(fitted)], len(self.fits))

    def parameters(
        self,
        standardized: bool = False,
        level: float = 0.95,
        *,
        ci: str = "wald",
        draws: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The table of `Fit.parameters` by Rubin's rules, with `df` and the fraction of missing information `fmi`.

        The p-value and the interval refer `z` to the t distribution with those `df`. `ci="monte_carlo"` draws
        from the pooled estimates and their total covariance matrix, as in `Fit.parameters`.
        """
        columns = self._imputed.parameters(probability("level", level), flag("standardized", standardized))
        table = tables.by_parameter(self._imputed.first, columns)
        return with_intervals(table, self._imputed.fits, ci, level, draws, seed)

    def standardized(self, kind: str = "std_all", level: float = 0.95) -> pd.DataFrame:
        """The standardized solution, `std_all` or `std_lv`, by Rubin's rules."""
        observed_too = choice("kind", kind, ("std.all", "std.lv")) == "std.all"
        columns = self._imputed.standardized(probability("level", level), observed_too)
        return tables.by_parameter(self._imputed.first, columns)

    def at(self, values: Mapping[str, Any] | None = None, /, *, level: float = 0.95, **moderators: Any) -> pd.DataFrame:
        """The parameters and simple slopes of `Fit.at`, by Rubin's rules."""
        return moderation.at(self._imputed.fits, {**(values or {}), **moderators}, level)

    def vcov(self) -> pd.DataFrame:
        """The total covariance matrix of the free parameters' pooled estimates."""
        return pd.DataFrame(self._imputed.vcov(), *self.fits[0].vcov().axes)

    def test(self, name: str | None = None) -> Test:
        """Any test of `Fit.test`. The default is the calibrated one, unless the options name another.

        A classical test is an F test: its unscaled statistic is pooled by D4, and then scaled.
        """
        if name is None:
            name = CALIBRATED if self._imputed.prefers_calibrated else self._imputed.first.settings.classical_test
        return named_test(*self._imputed.test(canonical(name)))

    def wald(self, text: str) -> Test:
        """The Wald test of `Fit.wald`, pooled into an F test by D1."""
        return named_test("wald (D1)", pooled_wald(self._imputed.fits, self.fits[0]._hypothesis(text)))

    def modification_indices(self, sort: bool = False) -> pd.DataFrame:
        """The table of `Fit.modification_indices`. Each index allows for the variance between the imputations."""
        first = self._imputed.first
        first.require_identified("A modification index")
        rows, columns = pooled_modifications(self._imputed.fits)
        table = pd.DataFrame(tables.row_columns(rows, first.labels, first.table, defined=False) | columns)
        return sorted_indices(table.drop(columns="label"), sort)

    def reliability(self) -> Any:
        """The coefficients of `Fit.reliability` and their errors, by Rubin's rules."""
        return by_label(self.groups, pooled_reliability(self._imputed.fits))

    @cached_property
    def _measures(self) -> pd.Series:
        measures = self._imputed.fit_measures()
        if self._imputed.first.settings.calibrates:
            measures["pvalue_calibrated"] = self.test(CALIBRATED).pvalue
        return pd.Series(measures, dtype=float, name="value")

    def fit_measures(self) -> pd.Series:
        """The measures of `Fit.fit_measures` from the pooled statistics. A `chisq` is df times the pooled F."""
        return self._measures.copy()

    def summary(self, fit_measures: bool = True, standardized: bool = False, ci: bool | str = False) -> Summary:
        """The pooled result as text, which shows as tables in a notebook. `ci` may name a kind, as in `parameters`."""
        kind = ci if isinstance(ci, str) else "wald"
        settings, table = self._imputed.first.settings, self.parameters(standardized, ci=kind)
        facts = [("Estimator", settings.estimator_name), ("Standard errors", settings.errors_name)]
        facts += [("Intervals", kind)] if kind != "wald" else []
        facts += [("Reference group", str(label)) for label in reference_groups(self._imputed.first)]
        blocks: list[Block] = [Note(text, alert=True) for text in self.warnings]
        blocks.append(Facts(None, [*facts, ("Imputations", len(self.fits)), ("Observations used", self.n)]))
        blocks += departure_note([self._imputed.first])
        if "none" not in settings.tests and self._imputed.first.analysis.has_saturated:
            names = [CALIBRATED, settings.classical_test] if settings.calibrates else [settings.classical_test]
            tests = list(map(self.test, names))
            title = "Pooled test of the model" if settings.calibrates else "Pooled F test of the model"
            blocks += [facts_of(tests, title), *method_notes(tests)]
            if flag("fit_measures", fit_measures):
                shown = self._measures.filter(regex="^(cfi|tli|rmsea|srmr)")
                blocks.append(Facts("Fit indices", list(shown.items())))
        hidden = ["df", "fmi"] if isinstance(ci, str) or flag("ci", ci) else ["df", "fmi", "ci_lower", "ci_upper"]
        missing = table[["df", "fmi"]].set_axis(self._imputed.first.specification.all_names).dropna()
        blocks += [Heading("Parameter estimates, pooled by Rubin's rules"), Parameters(table.drop(columns=hidden))]
        blocks.append(Table(missing, "Degrees of freedom of each z, and fraction of missing information", index=True))
        return Summary.of(Document(f"jaxsem {__version__}", blocks))

    def plot(
        self,
        kind: str = "path",
        *,
        group: Any = None,
        standardized: bool = False,
        level: int = 1,
        moderator: str | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        structural: bool = False,
    ) -> Any:
        """The `path` diagram or the `moderation` of `Fit.plot`, with the pooled estimates."""
        return pictures.picture(
            self._imputed.first,
            choice("kind", kind, ("path", "moderation")),
            group,
            standardized,
            level,
            moderator=moderator,
            positions=positions,
            structural=structural,
            parameters=self.parameters(standardized),
            imputations=self._imputed.fits,
        )

    def _document(self) -> Document:
        return self.summary(fit_measures=False).document

    def _record(self, encoder: Encoder) -> dict[str, Any]:
        return {"kind": "pooled", "pooled": [records.fit_record(fitted, encoder) for fitted in self._imputed.fits]}

    def _tables(self) -> Tables:
        return {"parameters": self.parameters, "fit_measures": lambda: self.fit_measures().rename_axis("measure")}


def fit_imputations(model: ModelArgument, data: Imputations, options: Mapping[str, Any], *, growth: bool) -> PooledFit:
    """Fit the model to each imputation. A warning that several of them share is given once."""
    analyses: list[Analysis] = []
    model = model_source(model)
    with collected_warnings() as messages:
        for number, frame in enumerate(data.frames, 1):
            # The groups keep the order that they have in the first data set.
            order = {"group_label": analyses[0].labels} if analyses and "group" in options else {}
            try:
                analyses.append(analysis_of(model, frame, {**options, **order}, growth=growth))
                analyses[-1].rows("Pooling")
            except JaxsemError as error:
                raise JaxsemError(f"In imputation {number}: {error}") from None
        result = PooledFit(fit_each(analyses))
    for text in (*_counted(messages, len(analyses)), *result.warnings, *_not_imputed_for(data, analyses[0])):
        warn(text)
    return result


def _not_imputed_for(data: Imputations, analysis: Analysis) -> Iterator[str]:
    """Yield a warning if the model has something that `impute` did not allow for."""
    if data.variables is None:
        return
    table, options = analysis.table, analysis.call.options
    imputed = {name.lower() for name in data.variables}
    neglected = [f"'{name}'" for name in table.observed if name.lower() not in imputed]
    if table.moderators or table.latent_products:
        neglected.append("the moderation")
    if "group" in options and str(options["group"]).lower() != str(data.group).lower():
        neglected.append(f"the groups of '{options['group']}'")
    if "cluster" in options:
        neglected.append("the clusters")
    if neglected:
        yield (
            f"The values were imputed without regard to {listing(neglected)}, which weakens those effects in the "
            "imputed part of the data. impute takes variables= and group=; for the rest, use missing='ml'."
        )


def _counted(messages: list[str], total: int) -> list[str]:
    return [text + f" ({count} of {total} imputations)" * (count < total) for text, count in Counter(messages).items()]
