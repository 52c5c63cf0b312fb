"""Figures on real data that were computed independently of jaxsem, by `tests/lavaan/check_quoted_figures.R`."""

import numpy as np
import pytest
from scipy import stats

import jaxsem as js
from tests.models import HS


@pytest.mark.parametrize(
    ("method", "statistic"),
    [
        (None, 7.852),
        ("satorra.bentler.2010", 7.852),
        ("Satorra_Bentler_2001", 7.136),
        ("satorra.2000", 7.7257),
        ("standard", 8.192),
    ],
)
def test_equal_loadings_by_school(hs, method, statistic):
    general = js.sem(HS, hs, group="school", estimator="MLM")
    restricted = js.sem(HS, hs, group="school", estimator="MLM", group_equal="loadings")
    assert restricted.test().statistic == pytest.approx(118.221, abs=5e-4)
    test = js.compare(general, restricted, method)
    assert (test.statistic, test.df) == (pytest.approx(statistic, abs=5e-4), 6)
    assert js.compare(restricted, general, method) == test


def test_eigenvalues_and_their_tails(hs):
    fit = js.sem(HS, hs)
    values = fit.eigenvalues()
    assert len(values) == 24
    assert [values.min(), values.max(), values.mean()] == pytest.approx([0.421804, 2.169203, 1.054824], abs=2e-6)
    assert fit.test("mixture").pvalue == pytest.approx(2.14136e-6, rel=1e-4)
    assert fit.test("peba").pvalue == pytest.approx(1.52961e-7, rel=1e-4)


def test_lisrels_four_chi_squares():
    fit = js.sem(HS, js.datasets.load("grant_white_raw"), mimic="lisrel")
    found = [fit.test(name).statistic for name in ("c1", "c2_nt", "c2_nnt", "c3")]
    assert found == pytest.approx([51.187, 48.615, 64.202, 47.217], abs=5e-4)


def test_uls_has_the_normal_theory_sandwich(hs):
    fit = js.sem(HS, hs, estimator="ULS")
    assert fit.parameters().loc[1, "se"] == pytest.approx(0.0992, abs=5e-5)
    assert np.isnan(fit.test("standard").pvalue)
    assert fit.test().name == "browne.residual.nt"


@pytest.mark.parametrize(
    ("data", "model", "first", "final", "statistics"),
    [
        (
            "holzinger_swineford",
            HS,
            [5.10938, 3.14217, 4.67852],
            [4.93912, 3.06528, 4.19099],
            [137.622, 94.442, 22.555],
        ),
        ("political_democracy", "f =~ y1 + y2 + y3 + y4", [4.15056], [5.25385], [32.390, 22.621, 10.505]),
    ],
    ids=["holzinger_swineford", "political_democracy"],
)
def test_mean_structure(data, model, first, final, statistics):
    found = js.sem(model, js.datasets.load(data)).mean_structure_test()
    assert found.first_stage.tolist() == pytest.approx(first, abs=2e-5)
    assert found.factor_means.tolist() == pytest.approx(final, abs=2e-5)
    assert [found.statistic, found.corrected.statistic, found.f.statistic] == pytest.approx(statistics, abs=1e-3)


def test_corrected_and_f_forms_of_the_adf_statistic(hs):
    fit = js.sem(HS, hs, estimator="WLS")
    statistic, corrected, f = fit.test().statistic, fit.test("adf.corrected"), fit.test("adf.f")
    assert fit.test("browne.residual.adf").statistic == pytest.approx(statistic)
    assert corrected.statistic == pytest.approx(statistic / (1 + statistic / 300))
    assert corrected.pvalue == pytest.approx(stats.chi2.sf(corrected.statistic, 24))
    assert (f.statistic, f.df, f.df2) == (pytest.approx((301 - 24) * statistic / (300 * 24)), 24, 277)
    assert f.pvalue == pytest.approx(stats.f.sf(f.statistic, 24, 277))
