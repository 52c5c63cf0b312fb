"""Bootstraps from data in which the model holds: Bollen-Stine and parametric."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js
from tests.batch.designs import MODEL, NAMES, POPULATION, assert_close, assert_replays, by_name, quiet_sem

WRONG = POPULATION + "\na ~~ 0.3*b\nf ~ 2*1"


def resampled_rows(draws):
    """The rows that the draws come from; so many draws have every one."""
    rows = pd.concat(map(draws.data, range(len(draws))))
    return rows[~rows.index.duplicated()].sort_index()


@pytest.mark.parametrize(
    ("n", "holes", "options"),
    [
        (200, 0, {"std_lv": True}),
        (200, 0, {"std_lv": True, "likelihood": "wishart"}),
        ([150, 240], 0.1, {"moments": js.Huber(0.1), "group": "group", "group_equal": ["loadings", "intercepts"]}),
    ],
    ids=["plain", "wishart", "groups with robust moments and holes"],
)
def test_bollen_stine_rows_fit_the_model_exactly(n, holes, options):
    data = js.simulate(WRONG, n, seed=2, missingness=js.generators.MCAR(holes) if holes else None)
    fit = quiet_sem(MODEL, data, **options)
    draws = fit.bootstrap(25, seed=1, kind="bollen_stine")
    rows = resampled_rows(draws)
    assert rows.isna().equals(data.dropna(how="all", subset=NAMES).isna())
    exact = quiet_sem(MODEL, rows, **options)
    assert exact.test("standard").statistic < 1e-7 < 1 < fit.test("standard").statistic
    assert_close(by_name(exact), by_name(fit))
    assert_replays(draws, 24, quiet_sem(MODEL, draws.data(24), **options), ["standard"])
    if "group" in options:
        assert draws.data(3)["group"].value_counts().equals(rows["group"].value_counts())


def test_the_bollen_stine_test_is_the_share_of_larger_draws_and_near_the_chi_square_on_normal_data():
    fit = js.sem(MODEL, js.simulate(POPULATION, 200, seed=1), std_lv=True, test="bollen.stine", bootstrap=1000, seed=3)
    test, standard = fit.test("bollen.stine"), fit.test("standard")
    draws = fit.bootstrap(1000, seed=3, kind="Bollen.Stine")
    assert (test.statistic, test.df) == (standard.statistic, 2)
    assert test.pvalue == draws.test().pvalue == (draws.statistics["standard"] >= standard.statistic).mean()
    assert test.pvalue == pytest.approx(standard.pvalue, abs=0.1)
    assert "bollen" in str(fit.summary()).lower()
    assert "Test of the model" in repr(draws)


@pytest.mark.parametrize("from_moments", [False, True])
def test_parametric_draws_are_normal_samples_from_the_fitted_model(from_moments):
    data = js.simulate(WRONG, 200, seed=2)
    given = {"sample_cov": data.cov(), "sample_nobs": 200} if from_moments else {"data": data}
    fit = js.sem(MODEL, likelihood="wishart", **given)
    draws = fit.bootstrap(1000, seed=1, kind="parametric")
    assert_replays(draws, 999, js.sem(MODEL, draws.data(999), likelihood="wishart"), ["standard"])
    assert stats.kstest(draws.statistics["standard"], stats.chi2(2).cdf).pvalue > 0.001
    np.testing.assert_allclose(draws.parameters()["se"], fit.parameters()["se"], rtol=0.15)
    mixing = draws._scheme.drawer.samplers[0].mixing
    np.testing.assert_allclose(mixing.T @ mixing, fit.implied().cov)
    if from_moments:
        with pytest.raises(js.JaxsemError, match="allows kind='parametric'"):
            fit.bootstrap(5)


def test_parametric_draws_keep_the_holes():
    data = js.simulate(WRONG, 200, seed=2, missingness=js.generators.MCAR(0.15))
    draws = quiet_sem(MODEL, data, missing="ml").bootstrap(3, seed=1, kind="parametric")
    assert draws.data(2).isna().equals(data.dropna(how="all").isna())
    assert_replays(draws, 2, quiet_sem(MODEL, draws.data(2), missing="ml"), ["standard"])


def test_parametric_draws_are_refused_where_they_would_not_centre_on_the_fit():
    fit = js.sem(MODEL, js.simulate(POPULATION, 200, seed=1), moments=js.StudentT(4))
    with pytest.raises(js.JaxsemError, match="would not centre"):
        fit.bootstrap(5, kind="parametric")
