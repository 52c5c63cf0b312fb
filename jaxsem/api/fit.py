"""`Fit`: what `sem` returns."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsem.api import inspection, interactions, items, moderation, pictures, summary, tables
from jaxsem.api.bootstrap import Bootstrap, can_test, requested, run_bootstrap, run_requested
from jaxsem.api.cutoffs import Cutoffs, simulate_cutoffs
from jaxsem.api.intervals import with_intervals
from jaxsem.api.mean_structure import MeanStructureTest, mean_structure_test
from jaxsem.api.results import Saveable, Tables, Test, named_test
from jaxsem.atomic import write_atomically
from jaxsem.calls.options import RunningOptions
from jaxsem.data import read_data
from jaxsem.data.names import by_label
from jaxsem.errors import JaxsemError, warn
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.assessment.fit_measures import fit_measures, likelihood_measures
from jaxsem.inference.cases import factor_scores
from jaxsem.inference.cases.influence import influence
from jaxsem.inference.cases.new_cases import new_cases
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture import classes, third_step
from jaxsem.inference.parameters import estimates, paths
from jaxsem.inference.parameters.effects import Effects, has_indirect_effects
from jaxsem.inference.parameters.htmt import htmt
from jaxsem.inference.parameters.reliability import reliability
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import BOLLEN_STINE, canonical
from jaxsem.inference.significance.mean_structure import MeanStructure
from jaxsem.inference.significance.references import leading
from jaxsem.inference.statistics import misfit
from jaxsem.option_values import choice, flag, probability, texts
from jaxsem.pipeline.cautions import cautions
from jaxsem.pipeline.fitting import fit, fit_baseline, refuse_contradiction
from jaxsem.pipeline.sam.report import step_fits
from jaxsem.report import Block, Displayed, Document, Facts, Summary, path_dot
from jaxsem.sample.selection import Selection
from jaxsem.status import Status
from jaxsem.storage import records
from jaxsem.storage.values import Encoder
from jaxsem.syntax import ModelText, parse
from jaxsem.version import __version__

_SCORE_SYNONYMS = {"upsilon": "bentler.yuan", "ebm": "regression"}


class Fit(Displayed, Saveable):
    """A fitted model, from `sem`, `cfa` or `growth`. Costly parts are computed on first use.

    Where a result differs by group, a fit with groups returns a dict by the groups' labels. In a two-level model,
    a group's moments, residuals and R² are a dict by level, 1 and 2, and the parameter tables have a column `level`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def converged(self) -> bool:
        """Whether the solver found a minimum."""
        return self._fitted.converged

    @property
    def admissible(self) -> bool:
        """Whether it converged with no negative variance or impossible correlation."""
        return self._fitted.admissible

    @property
    def status(self) -> Status:
        """How the solver ended."""
        return self._fitted.status

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the solution, as the summary says first."""
        return list(cautions(self._fitted))

    @property
    def groups(self) -> list[Any]:
        """The groups' labels; `[None]` without groups."""
        return list(self._fitted.labels)

    @property
    def n(self) -> int:
        """The number of cases used."""
        return int(self._fitted.observed.size.sum())

    def parameters(
        self,
        standardized: bool = False,
        level: float = 0.95,
        *,
        ci: str = "wald",
        draws: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """A row for each parameter, fixed and defined ones included.

        The columns are `lhs op rhs group label est se z pvalue ci_lower ci_upper`, and with `standardized` also
        `std_lv std_all`. With `se="bootstrap"` the intervals and p-values are the draws' percentile ones.

        `ci="profile"` gives profile-likelihood intervals. `ci="monte_carlo"` gives the defined parameters the
        percentiles of `draws` normal draws of the estimates (20,000, with `seed` 0). The other columns stay Wald's.
        """
        fitted = self._fitted
        table = tables.parameters(fitted, flag("standardized", standardized), level)
        if fitted.has_standard_errors and "cases" in fitted.requested:
            resampled = requested(fitted, "cases")._all_parameters("percentile", level)
            table = table.assign(**{name: resampled[name] for name in ("se", "z", "pvalue", "ci_lower", "ci_upper")})
        return tables.reported(fitted, with_intervals(table, [fitted], ci, level, draws, seed))

    def standardized(self, kind: str = "std_all", level: float = 0.95) -> pd.DataFrame:
        """The standardized solution, `std_all` or `std_lv`, with standard errors by the delta method.

        In `std_all` a product `x:z` is that of the standardized `x` and `z`, whose slopes are at the other's mean.
        """
        self._fitted.require_converged("The standardized solution")
        observed_too = choice("kind", kind, ("std.all", "std.lv")) == "std.all"
        found = estimates.standardized_estimates(self._fitted, observed_too)
        columns = estimates.wald_columns(*found, probability("level", level))
        return tables.reported(self._fitted, tables.by_parameter(self._fitted, columns))

    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the free parameters' estimates."""
        self._require_errors("The covariance matrix of the estimates")
        names = self._fitted.specification.names[: len(self._fitted.specification.places)]
        return pd.DataFrame(estimates.row_covariances(self._fitted), names, names)

    def _require_errors(self, subject: str) -> None:
        self._fitted.require_inference(subject)
        if not self._fitted.has_standard_errors:
            raise JaxsemError(f"{subject} needs standard errors, but the fit has se='none'.")

    def test(self, name: str | None = None) -> Test:
        """Any test of the model, without refitting. `calibrated` is the one that holds its level.

        The default is the one that the options name, and with robust moments or a sampling design the calibrated one.
        """
        fitted = self._fitted
        name = fitted.settings.default_test if name is None else name
        fitted.require_inference("A test")
        if canonical(name) == BOLLEN_STINE:
            return (
                requested(fitted, BOLLEN_STINE).test()
                if can_test(fitted)
                else named_test(BOLLEN_STINE, fitted.verdict())
            )
        recipe = fitted.recipe(name)
        return named_test(canonical(name).replace("c2.", "c2_"), fitted.verdict(recipe), recipe.method)

    def tests(self) -> dict[str, Test]:
        """The tests of the summary by name: the calibrated one, the standard one, and any that the options chose."""
        tests = (self.test(name) for name in self._fitted.settings.shown_tests if name != "none")
        return {test.name: test for test in tests}

    def eigenvalues(self) -> pd.Series:
        """The eigenvalues of UΓ, downwards: the weights of the chi-square mixture that the statistic follows."""
        self._fitted.require_identified("The spectrum of U Gamma")
        self._fitted.require_saturated("The spectrum of U Gamma")
        self._fitted.analysis.check_test("mixture")
        return pd.Series(
            leading(np.asarray(self._fitted[misfit.eigenvalues]), self._fitted.basis.df), name="eigenvalue"
        )

    @cached_property
    def _measures(self) -> pd.Series:
        self._fitted.require_inference("A fit measure")
        if not self._fitted.settings.has(Need.MOMENTS):
            return pd.Series(likelihood_measures(self._fitted), dtype=float, name="value")
        measures = fit_measures(self._fitted, fit_baseline(self._fitted))
        if CALIBRATED in self._fitted.settings.shown_tests:
            measures["pvalue_calibrated"] = self.test(CALIBRATED).pvalue
        return pd.Series(measures, dtype=float, name="value")

    @cached_property
    def _further_tests(self) -> list[Block]:
        return [*interactions.summary_blocks(self._fitted), *items.test_blocks(self._fitted)]

    def fit_measures(self) -> pd.Series:
        """The fit measures under lavaan's names, with `_` for `.`: `chisq`, `cfi`, `rmsea_ci_lower`, `chisq_scaled`."""
        return self._measures.copy()

    def cutoffs(self, replications: int = 500, seed: int | None = None, **running: Unpack[RunningOptions]) -> Cutoffs:
        """Cutoffs for SRMR, RMSEA and CFI, simulated for this model and sample size (McNeish and Wolf, 2023).

        It needs a factor model in one group, fitted by ML or, with ordinal items, by WLSMV. Each level of misfit omits
        more cross-loadings or residual correlations. `running` takes `monte_carlo`'s options for running a batch.
        """
        return simulate_cutoffs(self._fitted, replications, seed, running)

    def implied(self, variables: str = "observed") -> Any:
        """The fitted moments of the `observed` variables, the `latent` ones or `all`, as `.mean`, `.cov` and `.cor`."""
        return inspection.implied(self._fitted, variables)

    def matrices(self, kind: str = "est") -> Any:
        """LISREL's matrices as a dict of labelled frames: `lambda`, `theta`, `psi`, and any `beta`, `nu` and `alpha`.

        They hold the estimates, or by `kind`: `se`, `std_all`, `std_lv`, `start`, or `free`, which numbers the free
        parameters from 1. As in lavaan, an observed variable in a regression has its parameters in `psi` and `beta`.
        """
        return inspection.matrices(self._fitted, kind)

    def parameter_table(self) -> pd.DataFrame:
        """The model as it was fitted: a row for each parameter, definition and constraint.

        Beside the names, `start`, `est` and `se`, it has `user` (written in the text), `free` (a number that equal
        parameters share, or 0 if fixed), `exo` (a fixed covariate's moment) and `plabel` (a label for constraints).
        """
        return inspection.parameter_table(self._fitted)

    def effects(self, standardized: bool = False, level: float = 0.95) -> pd.DataFrame:
        """The `total`, `indirect` and `direct` effect of `rhs` on `lhs`, for all the variables of the regressions.

        The errors are the delta method's. With `se="bootstrap"` the errors, intervals and p-values are the draws'.
        """
        fitted = self._fitted
        if fitted.has_standard_errors and "cases" in fitted.requested:
            return requested(fitted, "cases").effects(level=level, standardized=standardized).drop(columns="draws")
        effects = Effects(fitted, standardized=flag("standardized", standardized))
        return inspection.effects_frame(fitted, effects, effects.by_delta_method(probability("level", level)))

    def missing_patterns(self) -> Any:
        """Which variables are observed in each pattern of the cases used, indexed by its number of cases."""
        return inspection.missing_patterns(self._fitted)

    def coverage(self) -> Any:
        """The share of the cases used that have both variables of each pair."""
        return inspection.pair_coverage(self._fitted)

    def sample_moments(self) -> Any:
        """The moments that the model was fitted to, as `.mean` and `.cov`."""
        self._fitted.require_saturated("A sample moment")
        return by_label(self.groups, self._fitted.family.labelled(self._fitted.table, self._fitted.sample))

    def residuals(self, kind: str = "raw") -> Any:
        """Sample less fitted moments, as `.mean` and `.cov`: `raw`, `correlation`, or `standardized` (z values).

        The z values are robust if the standard errors are, and zero where the model makes the residual zero.
        With `augmented=True` they are those of the augmented matrix, whose second moments are about zero.
        """
        return by_label(self.groups, tables.residuals(self._fitted, kind))

    def loadings(self) -> Any:
        """The standardized loadings as a matrix, with a row for each indicator and a column for each factor."""
        self._fitted.require_converged("A matrix of loadings")
        return by_label(self.groups, self._fitted.table.by_level(tables.loadings(self._fitted)))

    def steps(self) -> pd.DataFrame:
        """For a fit from `sam`, the standard statistic of each measurement block, and of a local structural model."""
        self._fitted.require_converged("The fit of each step")
        return step_fits(self._fitted)

    def r_squared(self) -> Any:
        """The explained share of each dependent variable's variance, as a Series."""
        self._fitted.require_converged("R²")
        return by_label(self.groups, self._fitted.table.by_level(tables.r_squared(self._fitted)))

    def reliability(self) -> Any:
        """A frame with a row for each factor: `alpha`, `omega`, `omega_observed` and `ave`, and each one's `_se`.

        They describe the plain sum of the factor's items, which for a higher-order factor are those of the factors
        below it. `omega` is the share of that sum's fitted variance that is due to this factor alone, and
        `omega_observed` the share of its sample variance. `ave` is the average variance extracted. Ordinal items are
        scored 1, 2, 3, ... (Green and Yang, 2009), and add `alpha_ordinal`, which is that of their latent responses.
        Where factors share items, `ecv` is this factor's share of its items' common variance.
        """
        frames = [pd.DataFrame.from_dict(rows, orient="index") for rows in reliability(self._fitted)]
        return by_label(self.groups, [frame.rename_axis("factor") for frame in frames])

    def htmt(self, mean: str = "geometric") -> Any:
        """The heterotrait-monotrait ratio of each pair of factors, from the sample's absolute correlations.

        It is their items' mean correlation with one another over that within each. `mean` may be `arithmetic`.
        """
        geometric = choice("mean", mean, ("geometric", "arithmetic")) == "geometric"
        return by_label(self.groups, htmt(self._fitted, geometric=geometric))

    def modification_indices(self, sort: bool = False) -> pd.DataFrame:
        """The score test `mi` and expected change `epc` for freeing each fixed or absent parameter.

        `sepc_all` is the change, standardized. A robust fit also has `mi_robust`, which is the one to read.
        """
        self._fitted.require_identified("A modification index")
        return sorted_indices(tables.modification_indices(self._fitted), sort)

    def score_tests(self) -> pd.DataFrame:
        """The score test for releasing each equality or active constraint, and in the last row all of them.

        A robust fit also has `statistic_robust` and `pvalue_robust`, and a fit to rows `statistic_calibrated` and
        `pvalue_calibrated`, which hold their level. A constraint that cannot be released alone,
        since others imply it or it only identifies the model, has none.
        """
        self._fitted.require_identified("A score test")
        return tables.score_tests(self._fitted)

    def moderation_tests(self, moderators: str | Sequence[str]) -> pd.DataFrame:
        """The score test of whether each parameter changes with each of some columns, and the expected `slope`.

        It needs a fit by maximum likelihood to the rows. A robust fit also has `statistic_robust` and `pvalue_robust`.
        """
        return moderation.moderation_tests(self._fitted, moderators)

    def at(self, values: Mapping[str, Any] | None = None, /, *, level: float = 0.95, **moderators: Any) -> pd.DataFrame:
        """The parameter table at each combination of some moderators' values, as in `at(age=[10, 12])` or by a dict.

        A moderator is a column of `data.age`, or a part of a product. With `y ~ x + z + x:z`, the row `y ~ x` at a
        value of `z` is the simple slope. A column that is not named stays at its mean.
        """
        return moderation.at([self._fitted], {**(values or {}), **moderators}, level)

    def johnson_neyman(self, moderator: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """For each slope that is linear in a moderator, the values `lower` and `upper` where its interval meets zero.

        It is `significant` either `outside` or `inside` those, or else `everywhere` or `nowhere`.
        """
        self._require_errors("A Johnson-Neyman region")
        self._fitted.require_identified("A Johnson-Neyman region", at_minimum=False)
        return moderation.johnson_neyman(self._fitted, moderator, level)

    def without_products(self) -> "Fit":
        """The fit of the same model without its products of factors, which has a test of fit and goes to `compare`."""
        return finish(interactions.without_products(self._fitted))

    def item_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Under MML, each ordinal item's discrimination `a` and difficulties `b1`, `b2`, ...: P(u > k) = F(a(θ − b_k)).

        θ is the factor in standard units of the first group. An item of several factors has no difficulties.
        """
        return items.parameters(self._fitted, level)

    def item_curves(self, factor: str | None = None, theta: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Each category's `probability`, and its part of its item's `information`, at values of a standardized factor.

        They are from −4 to 4 by default. An item's other causes are at their means.
        """
        return items.curves(self._fitted, factor, theta)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """For a unit of each cause, the `ratio` of a logit's odds of a higher category, or of a count's rate."""
        return items.ratios(self._fitted, self.parameters(level=level))

    def m2(self) -> pd.Series:
        """For ordinal items under MML, the test of their margins and pairs: `m2`, `df`, `pvalue`, `rmsea`, `srmsr`."""
        return items.m2(self._fitted)

    def wald(self, text: str) -> Test:
        """The Wald test of equalities among labels and defined parameters, such as `"a == b; c == 0"`."""
        return named_test("wald", estimates.wald_test(self._fitted, self._hypothesis(text)))

    def _hypothesis(self, text: str) -> ModelText:
        self._require_errors("A Wald test")
        self._fitted.require_identified("A Wald test", at_minimum=False)
        if not isinstance(text, str):
            raise JaxsemError(f"A Wald test takes text such as 'a == b'; got {type(text).__name__}.")
        return parse(text)

    def icc(self) -> Any:
        """In a two-level model, the intraclass correlation of each variable that is at both levels, as a Series."""
        return by_label(self.groups, tables.intraclass_correlations(self._fitted))

    def factor_scores(
        self, method: str = "regression", level: int = 1, *, newdata: Any = None, se: bool = False
    ) -> pd.DataFrame:
        """Each case's scores, by the data's index: `regression`, `bartlett`, or Υ-weighted, `bentler_yuan`.

        An incomplete row is scored on the values that it has. The last two methods give NaN for a factor that
        those do not determine, and the last scores the exogenous factors on the scale of the raw means.
        With ordinal items the default, also named `ebm`, is the posterior mode, and there is no other.
        A two-level model has `regression` scores at each `level`; those of level 2 have a row for each cluster.
        With MML, moderators or products of factors they are posterior means, and `se` adds each one's standard
        deviation as `f_se`.
        `newdata` is a frame or a file of other cases to score, with the columns that the fit's own data have.
        `se` adds columns such as `visual_se`: how far each score is likely to lie from the factor, given the estimates.
        """
        self._fitted.require_converged("A factor score")
        level = tables.level_number(self._fitted, level)
        scoring = factor_scores.METHODS[choice("method", method, factor_scores.METHODS, _SCORE_SYNONYMS)]
        cases = self._cases("A factor score", newdata)
        scores = factor_scores.factor_scores(self._fitted, scoring, cases, level)
        return factor_scores.with_errors(self._fitted, scoring, scores, cases) if flag("se", se) else scores

    def predicted(self, method: str = "regression", *, newdata: Any = None) -> pd.DataFrame:
        """Each case's indicators as its factor scores, by `regression` or `bartlett`, predict them.

        An observed outcome is predicted from its predictors, and a covariate keeps its own value. `newdata` is as in
        `factor_scores`.
        """
        self._fitted.require_converged("A predicted indicator")
        scoring = factor_scores.METHODS[choice("method", method, ("regression", "bartlett"), {"ebm": "regression"})]
        cases = self._cases("A predicted indicator", newdata)
        return cases.by_case(paths.predicted_indicators(self._fitted, scoring, cases))

    def _cases(self, subject: str, newdata: Any) -> Selection:
        analysis = self._fitted.analysis
        if newdata is None:
            return analysis.rows(subject).selection
        return new_cases(self._fitted, read_data(newdata, na_values=analysis.call.options.get("na_values")))

    def classes(self) -> pd.DataFrame:
        """A mixture's classes: each one's `share` with its `se`, its expected `cases`, and those `assigned` to it."""
        return classes.class_table(self._fitted)

    def class_probabilities(self, *, newdata: Any = None) -> pd.DataFrame:
        """Each case's probability of each class, given its data. `idxmax(axis=1)` is its most probable class."""
        return classes.class_probabilities(self._fitted, self._cases("A class probability", newdata))

    def classification(self) -> pd.DataFrame:
        """The mean probability of each class (column) among the cases that are assigned to each class (row)."""
        return classes.classification(self._fitted)

    def profiles(self) -> pd.DataFrame:
        """Each class's mean of each continuous variable, at the covariates' means, and probability of each category."""
        return classes.profiles(self._fitted)

    def class_outcomes(self, variables: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """The classes' means of columns that are not in the model, by the BCH method, with a Wald test of equality.

        The errors allow for those of the classes themselves, and follow the fit's design.
        """
        return third_step.outcomes(self._fitted, texts("variables", variables), probability("level", level))

    def class_regression(self, predictors: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """The logits of the classes against class 1 on columns that are not in the model, by the three-step method."""
        return third_step.regression(self._fitted, texts("predictors", predictors), probability("level", level))

    def case_weights(self) -> pd.DataFrame:
        """Each case's Mahalanobis `distance` and its `weight` in the mean, by the data's index."""
        return tables.case_weights(self._fitted)

    def influence(self) -> pd.DataFrame:
        """Each case's effect on each estimate and on `chisq`: to first order, the value with it less that without.

        With `cluster` there is a row for each cluster, by its label. Without a saturated model, `deviance`, which is
        −2 times the log likelihood, takes the place of `chisq`.
        """
        self._fitted.require_identified("Influence")
        return influence(self._fitted)

    def mean_structure_test(
        self,
        *,
        covariance: str = "implied",
        first_stage: str = "gls",
        iterate: bool = False,
        variant: str = "final",
        dependent: bool = False,
    ) -> MeanStructureTest:
        """Estimate the factors' means, and test whether they account for the observed means (Bentler and Yuan, 1999).

        `covariance="sample"` puts S for Σ̂, `first_stage="identity"` starts from W = I, and `iterate` cycles (13)
        to (15). `dependent` takes the covariance of the means and loadings from Γ, as skewed data need. The
        variants `naive` and `first_stage` are the inferior ones of the paper's Tables 4 and 5.
        """
        version = MeanStructure(
            variant=choice("variant", variant, ("final", "naive", "first.stage")),
            sample_covariance=choice("covariance", covariance, ("implied", "sample")) == "sample",
            identity_start=choice("first_stage", first_stage, ("gls", "identity")) == "identity",
            iterate=flag("iterate", iterate),
            dependent=flag("dependent", dependent),
        )
        return mean_structure_test(self._fitted, version)

    def bootstrap(
        self, draws: int = 1000, seed: int | None = None, kind: str = "cases", **running: Unpack[RunningOptions]
    ) -> Bootstrap:
        """Refit the model to `draws` resamples, as compiled batches. Draw `i` depends on the seed and `i` alone.

        `kind` is `cases` (within groups, or by the sampling design), `elliptical` (each case at its own distance
        in a random direction, for a test of the model), `bollen_stine` (the rows transformed so that
        the model holds), `parametric` (normal data from the fitted model), or `transformed` (the rows after the robust
        transformation with the fit's own `moments`). `running` takes `monte_carlo`'s options for running a batch.
        """
        return run_bootstrap(self._fitted, draws, seed, kind, running)

    @property
    def bootstraps(self) -> dict[str, Bootstrap]:
        """The draws behind `se="bootstrap"` (`cases`) and the Bollen-Stine test (`bollen.stine`), by kind."""
        return {kind: requested(self._fitted, kind) for kind in self._fitted.requested}

    def summary(
        self,
        fit_measures: bool = True,
        standardized: bool = False,
        ci: bool | str = False,
        r_squared: bool = False,
        effects: bool = False,
    ) -> Summary:
        """The whole result as text, which shows as tables in a notebook. `ci` may name a kind, as in `parameters`."""
        fitted, kind = self._fitted, ci if isinstance(ci, str) and self.converged else "wald"
        blocks = list(summary.opening(fitted))
        if fitted.converged and fitted.settings.penalty is None:
            blocks += summary.tests_block(fitted, self.test)
            if flag("fit_measures", fit_measures) and "none" not in fitted.settings.tests:
                blocks += summary.measure_blocks(self._measures)
                blocks += self._further_tests
        table = self.parameters(flag("standardized", standardized) and fitted.converged, ci=kind)
        blocks += [*summary.loading_blocks(fitted), *summary.procedure_blocks(fitted)]
        blocks += summary.estimate_blocks(
            fitted, table, intervals=isinstance(ci, str) or flag("ci", ci), explained=flag("r_squared", r_squared)
        )
        blocks += [Facts(None, [("Intervals", kind)])] * (kind != "wald")
        blocks += items.estimate_blocks(fitted, table)
        if flag("effects", effects) and fitted.converged:
            blocks.append(summary.effects_block(self.effects()))
        return Summary.of(Document(f"jaxsem {__version__}" if fitted.converged else None, blocks))

    def _record(self, encoder: Encoder) -> dict[str, Any]:
        return {"kind": "fit", "fit": records.fit_record(self._fitted, encoder)}

    def _tables(self) -> Tables:
        if not self.converged:
            return {"last_values_not_converged": self.parameters}
        return {"parameters": self.parameters, "fit_measures": lambda: self.fit_measures().rename_axis("measure")}

    def _document(self) -> Document:
        return self.summary(fit_measures=False).document

    def plot(
        self,
        kind: str = "path",
        *,
        group: Any = None,
        standardized: bool = False,
        level: int = 1,
        moderator: str | None = None,
        factor: str | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        structural: bool = False,
    ) -> Any:
        """A matplotlib figure: the `path` diagram, or another `kind`.

        Those are `residuals`, `weights`, `missing`, `trajectories`, `moderation`, `items`, `information`, `profiles`.

        The diagram and the residuals show a `group`'s `level`, `moderation` the parameters that change with a
        `moderator`, and `items` and `information` a `group`'s curves over a `factor`. The diagram takes `positions`,
        each variable's (column, row), and with `structural` it leaves out the indicators.
        """
        return pictures.picture(
            self._fitted,
            kind,
            group,
            standardized,
            level,
            moderator=moderator,
            factor=factor,
            positions=positions,
            structural=structural,
        )

    def to_dot(self, *, group: Any = None, standardized: bool = False, level: int = 1, structural: bool = False) -> str:
        """The path diagram of one group, at one level, in Graphviz's DOT language."""
        standardized, structural = flag("standardized", standardized), flag("structural", structural)
        frame, value = pictures.diagram_rows(self._fitted, group, standardized, level, structural=structural)
        return path_dot(frame, value=value)

    def report(self, path: str | os.PathLike[str], bootstrap: Bootstrap | None = None, ci: str = "percentile") -> None:
        """Write one self-contained HTML page with the tables and pictures, and those of a `bootstrap` with its `ci`."""
        table = self._fitted.table
        has_paths = table.from_text and not self._fitted.family.lack_of_variances(table)
        mediated = has_paths and has_indirect_effects(table)
        document = self.summary(standardized=has_paths, ci=True, r_squared=has_paths, effects=mediated).document
        blocks = [
            *document.blocks,
            *pictures.all_pictures(self._fitted),
            *(bootstrap._report_blocks(ci) if bootstrap else ()),
        ]
        write_atomically(path, Document(document.title or "jaxsem", blocks).page())


def sorted_indices(table: pd.DataFrame, sort: bool) -> pd.DataFrame:
    """Put the largest modification indices first, if that is asked for."""
    key = "mi_robust" if "mi_robust" in table else "mi"
    return table.sort_values(key, ascending=False, ignore_index=True) if flag("sort", sort) else table


def finish(analysis: Analysis) -> Fit:
    """Solve, warn of what is wrong, and resample if the options ask for it."""
    fitted = fit(analysis)
    refuse_contradiction(fitted)
    for caution in cautions(fitted):
        warn(caution)
    run_requested(fitted)
    return Fit(fitted)
