"""The calibrated test: its parts against their definitions, what it must not depend on, and its level."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js
from jaxsem.compilation.kernel import Kernel
from jaxsem.inference import calibration
from jaxsem.inference.significance.calibrated import Reference, _as_chi_square, calibrated, reference
from jaxsem.inference.statistics.flexibility import flexibility
from jaxsem.inference.statistics.spread import Form, spread
from jaxsem.inference.statistics.unit_residuals import spread_of_fit
from jaxsem.linalg.operators import Dense
from jaxsem.replications.levels.conditions import Condition
from jaxsem.replications.levels.methods import pvalues
from jaxsem.sample.totals import Totals
from tests.inference.dense import jacobian, normal_weight, vech
from tests.models import HS, HS_VARIABLES

pytestmark = pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
FOUR = ["x1", "x2", "x3", "x9"]
ONE_FACTOR = "f =~ x1 + x2 + x3 + x9"
ITEMS = "worry =~ w1 + w2 + w3; calm =~ c1 + c2 + c3"


def statistic(model, data, **options):
    return js.sem(model, data, **options).test("calibrated").statistic


def squared_trace_of_differences(terms, form):
    """The mean of ((a − b)'U(c − d))² / 4 over four distinct units has no bias, whatever the units' mean."""
    matrix, (a, b, c, d) = terms @ form @ terms.T, np.array(list(itertools.permutations(range(len(terms)), 4))).T
    return len(terms) ** 2 * np.mean((matrix[a, c] - matrix[a, d] - matrix[b, c] + matrix[b, d]) ** 2) / 4


def test_the_spread_of_two_groups_is_that_of_the_dense_form():
    random = np.random.default_rng(1)
    terms, loadings = random.gamma(2, size=(2, 11, 4)), random.normal(size=(2, 3, 4))
    counted = np.array([np.arange(11) < 11, np.arange(11) < 8], float)
    terms *= counted[..., None]
    joined = np.hstack(list(loadings))
    core = -np.linalg.inv(joined @ joined.T)
    form = np.eye(8) + joined.T @ core @ joined
    result = Kernel(spread)(Totals(terms, counted), Form(Dense(np.array([np.eye(4)] * 2)), loadings, core))

    groups, total = [terms[0], terms[1, :8]], terms.sum(1).ravel()
    first, second = (len(rows) * np.cov(rows.T) for rows in groups)
    own = squared_trace_of_differences(groups[0], form[:4, :4]) + squared_trace_of_differences(groups[1], form[4:, 4:])
    assert (result.residual * result.weighted).sum() == pytest.approx(total @ form @ total)
    assert result.lengths[1] == pytest.approx(np.trace(form[:4, :4] @ first + form[4:, 4:] @ second))
    assert result.squared_trace == pytest.approx(own + 2 * np.trace(form[:4, 4:] @ second @ form[4:, :4] @ first))
    assert result.unit_df == 17


def test_the_variance_has_no_bias_within_strata():
    """Twelve units with two dimensions, in strata of 2, 4 and 6 whose means differ. UΓ is then 12 I."""
    strata, random = np.repeat([0, 1, 2], [2, 4, 6])[None], np.random.default_rng(1)
    form = Form(None, np.eye(2)[None], np.eye(2))
    of_sample = Kernel(spread)
    samples = (random.normal(size=(1, 12, 2)) + 5.0 * strata[..., None] for _ in range(1500))
    results = [of_sample(Totals(terms, np.ones((1, 12)), strata), form) for terms in samples]
    for estimates, truth in (([s.lengths[1] for s in results], 24), ([s.squared_trace for s in results], 288)):
        assert np.mean(estimates) == pytest.approx(truth, abs=3 * stats.sem(estimates))


def dense_one_factor(data, size):
    """Return the fit, each unit's term, the form U, and the matrix that turns a term into its effect on θ."""
    data = data.assign(unit=np.arange(len(data)) // size)
    fit = js.sem(ONE_FACTOR, data, std_lv=True, **({"cluster": "unit"} if size > 1 else {}))
    theta = fit.parameters().query("op != '~1' and lhs != 'f' or op == '=~'")["est"].to_numpy()

    def implied(theta):
        return np.outer(theta[:4], theta[:4]) + np.diag(theta[4:])

    weight, slopes = normal_weight(implied(theta)), jacobian(lambda theta: vech(implied(theta)), theta)
    effect = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    rows = (data[FOUR] - data[FOUR].mean()).to_numpy()
    terms = np.array([vech(np.outer(row, row) - implied(theta)) for row in rows]) / np.sqrt(len(rows))
    return fit, terms.reshape(-1, size, 10).sum(1), weight - weight @ slopes @ effect, effect


def test_the_flexibility_is_the_curvature_along_all_pairs_of_clusters(hs, monkeypatch):
    monkeypatch.setattr("jaxsem.inference.statistics.flexibility._SIGN_PATTERNS", 20_000)
    fit, terms, form, effect = dense_one_factor(hs[:200], 25)
    loadings = (terms - terms.mean(0)) @ effect[:4].T * np.sqrt(8 / 7 / 200)
    bending = [vech(np.outer(s, t) + np.outer(t, s)) / 2 for s, t in itertools.permutations(loadings, 2)]
    # A statistic of its own is traced afresh. The Monte Carlo error of so many patterns is about 1.5%.
    estimate = fit._fitted[lambda inference: flexibility(inference)]
    assert estimate == pytest.approx(2 * 200 * sum(b @ form @ b for b in bending), rel=0.05)


def test_two_levels_allow_for_flexibility_whatever_the_units_and_the_order():
    pupils, model = js.datasets.load("pupils"), "level: 1\nw =~ y1 + y2 + y3 + y4\nlevel: 2\nb =~ y1 + y2 + y3 + y4"
    pupils = pupils[pupils["school"].isin(pupils["school"].unique()[:30])]
    fit = js.sem(model, pupils, cluster="school")
    test, changed = fit.test("calibrated"), pupils[::-1].assign(y2=10 * pupils["y2"] + 5)
    assert test.statistic > 1.001 * calibrated(fit._fitted[spread_of_fit], test.df).statistic
    assert statistic(model, changed, cluster="school") == pytest.approx(test.statistic, rel=1e-4)


@pytest.mark.parametrize("size", [1, 25])
def test_a_fit_has_the_dense_statistic_mean_and_variance_of_its_cases_or_clusters(hs, size):
    fit, terms, form, _ = dense_one_factor(hs[: 12 * max(size, 2)], size)
    result = fit._fitted[spread_of_fit]
    assert (result.residual * result.weighted).sum() == pytest.approx(terms.sum(0) @ form @ terms.sum(0), rel=1e-5)
    assert result.lengths[1] == pytest.approx(len(terms) * np.trace(form @ np.cov(terms.T)), rel=1e-5)
    assert result.squared_trace == pytest.approx(squared_trace_of_differences(terms, form), rel=1e-5)


@pytest.mark.parametrize(("df", "effective", "units"), [(1, 1, 199), (24, 15.5, 29), (730, 60, 199)])
def test_the_equivalent_chi_square_has_the_p_value_of_the_f_distribution(df, effective, units):
    levels = np.array([0.5, 0.05, 0.01])
    statistics = 7 * stats.f.isf(levels, effective, effective * units)
    np.testing.assert_allclose(_as_chi_square(statistics, df, Reference(7, effective, units)).pvalue, levels, rtol=0.03)


def test_the_mean_with_robust_moments_is_the_jackknifes_and_not_the_sandwichs():
    rows = js.simulate(
        "f =~ 0.7*x1 + 0.7*x2 + 0.7*x3 + 0.7*x9", 40, seed=1, distribution=js.generators.MultivariateT(5)
    )
    fit = js.sem(ONE_FACTOR, rows, moments=js.StudentT(2), std_lv=True)
    theta = fit.parameters()["est"].to_numpy()[:8]

    def implied(theta):
        return np.outer(theta[:4], theta[:4]) + np.diag(theta[4:])

    weight, slopes = normal_weight(implied(theta)), jacobian(lambda theta: vech(implied(theta)), theta)
    form = weight - weight @ slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    without = [vech(np.asarray(js.estimate_moments(rows.drop(case), js.StudentT(2)).cov)) for case in rows.index]
    # The mean moves too, which enlarges even a case's effect on plain moments by n / (n − 1).
    jackknife = (39 * 39 / 40) ** 2 * np.trace(form @ np.cov(np.transpose(without)))
    mean, sandwich = fit._fitted[spread_of_fit].lengths[1], fit.eigenvalues().sum()
    assert abs(mean - jackknife) < abs(sandwich - jackknife) / 3


@pytest.mark.parametrize("moments", [js.StudentT(4), js.Huber(0.1)])
def test_robust_moments_of_elliptical_data_have_the_chi_squares_variance(moments):
    """All the eigenvalues of UΓ are then equal."""
    condition = Condition("", "ML", "t(5)", 15)
    fitted = js.sem(condition.model, js.simulate(seed=1, **condition.sampling(true=True)), moments=moments)._fitted
    assert reference(fitted[spread_of_fit], 87).df == pytest.approx(87, rel=0.08)


def test_the_mean_structure_test_is_nearly_the_difference_test_of_its_hypothesis():
    data = js.simulate("f =~ 1*a + 0.8*b + 0.8*c + 0.8*d; f ~ 2*1", [150, 400], seed=1)
    free, restricted = (
        js.sem(f"f =~ a + b + c + d; {text}", data, group="group") for text in ("", "a + b + c + d ~ 0*1; f ~ 1")
    )
    test, expected = free.mean_structure_test().calibrated, js.compare(free, restricted, "calibrated")
    assert (test.statistic, test.df) == pytest.approx((expected.statistic, 6), rel=0.02)


def test_weights_or_an_equation_of_ones_own_get_the_correction_of_the_built_in_estimator(hs):
    def weights(d2, p):
        return ((4 + p) / (4 + d2),) * 2

    def equation(x, mean, cov):
        weight = weights((x - mean) @ jnp.linalg.solve(cov, x - mean), len(x))[0]
        return weight * (x - mean), weight * jnp.outer(x - mean, x - mean) - cov

    fit = js.sem(HS, hs[:100], moments=js.StudentT(4))
    assert statistic(HS, hs[:100], moments=js.MEstimator(weights)) == pytest.approx(fit.test().statistic, rel=1e-5)
    # An equation is solved without each case, of which the closed form is the first step.
    solved = statistic(HS, hs[:100], moments=js.EstimatingEquation(equation))
    assert abs(solved - fit.test().statistic) < abs(solved - fit.test("satorra.bentler").statistic)


@pytest.mark.parametrize(
    "options",
    [{}, {"moments": js.Huber(0.1)}, {"missing": "ml"}, {"group": "school"}, {"cluster": "room", "strata": "floor"}],
    ids=lambda options: "-".join(options) or "ML",
)
def test_it_owes_nothing_to_units_origins_order_or_the_factors_scales(hs, hs_missing, options):
    data = (hs_missing if "missing" in options else hs).assign(room=hs.index // 5, floor=hs.index // 110)
    moved = data.assign(**(data[HS_VARIABLES] * np.arange(1, 10) ** 2 - 100)).sample(frac=1, random_state=1)
    reordered = "speed =~ x9 + x8 + x7; visual =~ x3 + x1 + x2; textual =~ x4 + x6 + x5"
    expected = statistic(HS, data, **options)
    assert statistic(HS, moved, **options) == pytest.approx(expected, rel=1e-5)
    assert statistic(reordered, data, std_lv=True, **options) == pytest.approx(expected, rel=1e-3)


def test_a_design_that_changes_nothing_gives_the_plain_test(hs, both_ways):
    data = hs.assign(alone=hs.index, weight=2.5)
    expected = statistic(ONE_FACTOR, hs)
    assert statistic(ONE_FACTOR, data, cluster="alone", sampling_weights="weight") == pytest.approx(expected, rel=1e-5)


def test_a_case_that_is_copied_within_its_cluster_counts_once(hs):
    data = hs.assign(case=hs.index)
    assert statistic(HS, pd.concat([data] * 3), cluster="case") == pytest.approx(statistic(HS, hs), rel=1e-5)


def test_the_scores_of_fiml_give_nearly_the_test_of_complete_rows(hs):
    assert statistic(HS, hs, missing="ml") == pytest.approx(statistic(HS, hs), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"moments": js.Huber(0.1)}, {"cluster": "room"}])
def test_the_difference_from_a_saturated_model_is_the_test_of_fit(hs, options):
    data, saturated = hs.assign(room=hs.index // 5), "x1 ~~ x2 + x3 + x9; x2 ~~ x3 + x9; x3 ~~ x9"
    fit, wide = (js.sem(model, data, **options) for model in (ONE_FACTOR, saturated))
    difference = js.compare(fit, wide, "calibrated")
    assert (difference.name, difference.df) == ("calibrated", 2)
    assert difference.statistic == pytest.approx(
        fit.test("calibrated").statistic, rel=0.02 if "moments" in options else 1e-4
    )


def test_the_score_test_of_all_equalities_is_the_difference_test(hs):
    equal, free = (js.sem(HS, hs, group="school", group_equal=names) for names in (["loadings"], []))
    total = equal.score_tests().iloc[-1]
    assert total["statistic_calibrated"] == pytest.approx(js.compare(equal, free, "calibrated").statistic, rel=0.02)
    assert js.invariance(HS, hs, group="school").loc["metric", "pvalue_calibrated"] == pytest.approx(
        js.compare(equal, free, "calibrated").pvalue
    )


@pytest.mark.parametrize(
    ("condition", "usual"),
    [
        (Condition("", "ML", "contaminated", 15), "standard"),
        (Condition("", "clusters", "normal", 15, n=300, clusters=30), "yuan.bentler.mplus"),
        (Condition("", "t", "normal", 15, n=100), "satorra.bentler"),
        (Condition("", "mean structure", "skewed", 9), "mean.structure"),
    ],
    ids=["outliers", "30 clusters", "robust moments", "means"],
)
def test_its_p_values_are_uniform_where_those_of_the_usual_test_are_not(condition, usual):
    table = pvalues(condition, 192, seed=1, true=True, folder=None).droplevel(0, axis=1).dropna()
    assert stats.kstest(table["calibrated"], "uniform").pvalue > 0.01
    assert stats.kstest(table[usual], "uniform").pvalue < 0.001


@pytest.mark.parametrize(
    ("options", "default"),
    [
        ({}, "standard"),
        ({"estimator": "MLM"}, "satorra.bentler"),
        ({"estimator": "MLM", "test": "calibrated"}, "calibrated"),
        ({"moments": js.Huber(0.1)}, "calibrated"),
        ({"cluster": "room"}, "calibrated"),
        ({"cluster": "room", "estimator": "MLR"}, "yuan.bentler.mplus"),
        ({"cluster": "room", "mimic": "lavaan"}, "yuan.bentler.mplus"),
    ],
)
def test_it_leads_the_summary_and_is_the_default_where_no_convention_names_another(hs, options, default):
    fit = js.sem(HS, hs.assign(room=hs.index // 5), **options)
    test, summary = fit.test("calibrated"), " ".join(fit.summary().split())
    assert fit.test().name == default
    assert "Test of the model calibrated standard" in summary
    assert test.method in summary
    assert fit.fit_measures()["pvalue_calibrated"] == test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 24))


def test_asking_for_it_keeps_the_estimators_own_indices(hs):
    asked, plain = (js.sem(HS, hs, estimator="MLM", **options) for options in ({"test": "calibrated"}, {}))
    pd.testing.assert_series_equal(asked.fit_measures(), plain.fit_measures())


def test_a_covariance_matrix_gets_swains_test_and_says_what_that_assumes(hs):
    fit = js.sem(HS, sample_cov=hs[HS_VARIABLES].cov(), sample_nobs=301)
    assert fit.test("calibrated").statistic == fit.test("swain").statistic
    assert fit.test("calibrated").method == "'swain', since there are no rows; it assumes normal data"


@pytest.mark.parametrize("options", [{}, {"cluster": "room"}, {"missing": "ml"}])
def test_a_sample_too_large_for_it_gets_a_test_that_does_not_assume_normal_data(options, monkeypatch):
    condition = Condition("", "ML", "contaminated", 9, n=4000)
    data = js.simulate(seed=1, **condition.sampling(true=True)).assign(room=np.arange(4000) // 4)
    whole = js.sem(condition.model, data, **options)
    expected = whole.test("calibrated").pvalue
    monkeypatch.setattr(calibration, "MAX_CALIBRATED_ELEMENTS", 1000)
    test = js.sem(condition.model, data, **options).test("calibrated")
    assert "too large" in test.method
    assert test.pvalue == pytest.approx(expected, abs=0.05)
    assert whole.test("standard").pvalue < 1e-6


def test_transformed_rows_are_tested_as_their_robust_moments_are_also_after_saving(tmp_path):
    condition = Condition("", "ML", "t(5)", 9, n=2000)
    data = js.simulate(seed=1, **condition.sampling(true=True))
    rows = js.robust_transform(data, js.Huber(0.1))
    js.sem(condition.model, rows).save(tmp_path / "fit.zip")
    test = js.load(tmp_path / "fit.zip").test("calibrated")
    expected = statistic(condition.model, data, moments=js.Huber(0.1))
    assert test.method.endswith("after a robust transformation")
    assert test.statistic == pytest.approx(expected, rel=0.03)
    assert statistic(condition.model, pd.DataFrame(rows.to_numpy(), columns=rows.columns)) > 1.1 * expected


@pytest.mark.parametrize("options", [{}, {"ordered": True}])
def test_a_study_gives_the_p_value_of_each_single_fit(options):
    condition = Condition("", "ML", "symmetric" if options else "skewed", 6)
    study = js.monte_carlo(model=condition.model, replications=3, seed=1, **condition.sampling(true=True), **options)
    assert study.pvalues.columns[0] == "calibrated"
    fit = js.sem(condition.model, study.data(2), **options)
    assert study.pvalues.loc[2, "calibrated"] == pytest.approx(fit.test("calibrated").pvalue, rel=1e-4)


def test_a_saturated_model_and_two_step_estimates_have_no_calibrated_p_value(hs):
    assert np.isnan(js.sem("f =~ x1 + x2 + x3", hs).test("calibrated").pvalue)
    with pytest.raises(js.JaxsemError, match="not valid for two-step"):
        js.sam(HS + "speed ~ visual", hs).test("calibrated")
