"""Fits that trouble optimizers: odd units, weak markers, improper and unidentified solutions."""

import numpy as np
import pandas as pd
import pytest

import jaxsem as js
from tests.inference.dense import FOUR
from tests.models import HS, HS_POPULATION, HS_VARIABLES

CHISQ = pytest.approx(85.3055, abs=1e-4)


def chisq(fit):
    return fit.test("standard").statistic


def from_correlations(model, matrix, **options):
    names = HS_VARIABLES[: len(matrix)]
    return js.sem(model, sample_cov=pd.DataFrame(matrix, names, names), sample_nobs=300, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"std_lv": True}, {"estimator": "MLM"}, {"estimator": "GLS"}, {"estimator": "WLS"}, {"group": "school"}],
    ids=str,
)
@pytest.mark.parametrize(
    "factors", [{"x1": 1e4, "x5": 1e-3}, {"x2": 1e-8, "x7": 1e9, "x9": 1e-6}], ids=["mild", "wild"]
)
def test_units_do_not_matter(hs, options, factors):
    plain = js.sem(HS, hs, **options)
    scaled = js.sem(HS, hs.assign(**{name: hs[name] * factor for name, factor in factors.items()}), **options)
    assert scaled.test().statistic == pytest.approx(plain.test().statistic, rel=1e-7)
    np.testing.assert_allclose(scaled.parameters()["z"], plain.parameters()["z"], rtol=1e-4)
    assert scaled.fit_measures()["cfi"] == pytest.approx(plain.fit_measures()["cfi"])
    np.testing.assert_allclose(scaled.modification_indices()["mi"], plain.modification_indices()["mi"], atol=1e-3)


def test_origins_do_not_matter(hs):
    options = {"group": "school", "group_equal": ["loadings", "intercepts"]}
    assert chisq(js.sem(HS, hs.assign(x2=hs["x2"] + 1e7), **options)) == pytest.approx(164.103, abs=1e-3)


@pytest.mark.parametrize(("marker", "sign"), [(-1, 1), (1, -1), (-1, -1), (250, 1)])
def test_the_users_marker_is_kept(hs, marker, sign):
    fit = js.sem(HS.replace("x1", f"{marker}*x1"), hs.assign(x1=sign * hs["x1"]))
    assert chisq(fit) == CHISQ
    assert fit.parameters()["est"][:2].tolist() == pytest.approx([marker, marker * sign * 0.5535], rel=1e-4)


def test_the_order_of_rows_and_columns_does_not_matter(hs):
    shuffled = hs.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    pd.testing.assert_frame_equal(js.sem(HS, shuffled).parameters(), js.sem(HS, hs).parameters(), rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_weak_marker_reaches_the_same_minimum(seed):
    generator = np.random.default_rng(seed)
    factors = generator.multivariate_normal(np.zeros(3), 0.6 * np.eye(3) + 0.4, 301).repeat(3, 1)
    data = pd.DataFrame(factors * [0.05, *[0.8] * 8] + 0.6 * generator.normal(size=(301, 9)), columns=HS_VARIABLES)
    assert chisq(js.sem(HS, data)) == pytest.approx(chisq(js.sem(HS, data, std_lv=True)), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The solution is not admissible")
@pytest.mark.parametrize("fixed", ["x1 ~~ 1.3*x2", "x1 ~~ -1.3*x2", "x4 ~~ 1.2*x9", "visual ~~ 3*textual"])
def test_a_large_fixed_covariance_gets_a_feasible_start(hs, fixed):
    assert js.sem(HS + fixed, hs).converged


def test_least_squares_fixes_covariates_only_when_asked(hs):
    model = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6 + x9; visual + textual ~ x7 + x8"
    found = [chisq(js.sem(model, hs, estimator="GLS", fixed_x=fixed)) for fixed in (None, False, True)]
    # lavaan's statistics, from tests/lavaan/check_quoted_figures.R.
    assert found == pytest.approx([101.321, 101.321, 112.969], abs=1e-3)


def test_a_heywood_case_is_converged_but_not_admissible():
    matrix = np.eye(4)
    matrix[:3, :3] = [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]
    with pytest.warns(js.JaxsemWarning, match="negative: x1~~x1"):
        fit = from_correlations("f =~ x1 + x2 + x3; x4 ~~ x4", matrix)
    assert (fit.converged, fit.admissible) == (True, False)
    table = fit.parameters(standardized=True).query("lhs == 'x1'").iloc[0]
    assert table["std_all"] == pytest.approx(1 - 0.8 * 0.8 / 0.5)
    assert table["se"] > 0
    assert "not admissible" in str(fit.summary(standardized=True, r_squared=True))


def impossible_second_order():
    factors = np.kron([[1, 0.4, 0.4], [0.4, 1, -0.3], [0.4, -0.3, 1]], np.full((3, 3), 0.6))
    return factors + 0.4 * np.eye(9)


@pytest.mark.parametrize("std_lv", [False, True])
def test_correlations_with_a_negative_product_end_with_names(std_lv):
    with pytest.warns(js.JaxsemWarning, match=r"(negative|without bound).*g(=~|~~)"):
        fit = from_correlations(HS + "g =~ visual + textual + speed", impossible_second_order(), std_lv=std_lv)
    assert not fit.admissible


def test_a_fit_that_did_not_converge_gives_no_statistics(tmp_path):
    matrix = np.eye(4)
    matrix[:3, :3] = [[1, 0.4, 0.4], [0.4, 1, -0.3], [0.4, -0.3, 1]]
    with pytest.warns(js.JaxsemWarning, match="did not converge"):
        fit = from_correlations("f =~ x1 + x2 + x3; x4 ~~ x4", matrix, std_lv=True)
    assert not fit.converged
    fit.report(tmp_path / "fit.html")
    for text in (str(fit.summary(standardized=True, ci=True, r_squared=True)), repr(fit)):
        assert "did not converge" in text.strip().splitlines()[0]
        assert not any(word in text for word in ("Test statistic", "CFI", "P-value", "R-squared"))
    assert "Test statistic" not in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert fit.parameters(standardized=True)[["se", "z", "pvalue", "std_all"]].isna().all(axis=None)
    for name in ("test", "fit_measures", "vcov", "implied", "residuals", "r_squared", "modification_indices", "plot"):
        with pytest.raises(js.JaxsemError, match="needs a fit that converged"):
            getattr(fit, name)()


@pytest.mark.parametrize(
    ("model", "named", "innocent"),
    [
        (HS.replace("x1", "NA*x1"), "visual=~x1.*visual~~visual", "textual=~x5"),
        (HS + "visual ~ NA*1", "visual~1", "visual=~x2"),
        (HS + "visual ~ textual; visual ~~ textual + speed", "visual~textual", "visual=~x2"),
    ],
    ids=["scale", "origin", "path"],
)
def test_unidentified_parameters_are_named(hs, model, named, innocent):
    with pytest.warns(js.JaxsemWarning, match=f"not identified.*{named}") as caught:
        fit = js.sem(model, hs)
    assert innocent not in str(caught[0].message)
    assert fit.parameters().loc[1, ["se", "z", "pvalue"]].isna().all()
    assert np.isnan(fit.test().pvalue)
    assert "not identified" in str(fit.summary(standardized=True))


def test_more_parameters_than_moments(hs):
    with pytest.warns(js.JaxsemWarning) as caught:
        fit = js.sem(FOUR + "; x4 ~~ x5 + x6 + x1", hs)
    assert "not identified" in str(caught[0].message)
    assert "not identified" in str(fit.summary())


def test_df_counts_independent_constraints(hs):
    labelled = "f =~ x4 + a*x5 + b*x6 + d*x1; a == b; b == a; b == d; a + b == 2*d"
    fit, tied = js.sem(labelled, hs), js.sem("f =~ x4 + a*x5 + a*x6 + a*x1", hs)
    assert (chisq(fit), fit.test().df) == (pytest.approx(chisq(tied)), 4)
    np.testing.assert_allclose(fit.parameters()[["est", "se"]], tied.parameters()[["est", "se"]], atol=1e-6)


def test_contradictory_constraints_are_an_error(hs):
    with pytest.raises(js.JaxsemError, match=r"contradict.*a == 1, a == 2"):
        js.sem("f =~ x4 + a*x5 + b*x6 + x1; a == 1; a == 2", hs)


def test_comparisons_that_mean_nothing_are_refused(hs):
    fit = js.sem(HS, hs)
    wider = HS + "x7 ~~ x8"
    others = {
        "Both models have 24": js.sem(HS + "g =~ visual + textual + speed", hs),
        "not nested": js.sem(HS + "visual =~ x9; x7 ~~ x8; textual ~~ 0*speed", hs),
        "not on the same data: their sizes": js.sem(wider, hs[1:]),
        "sizes or moments differ": js.sem(wider, hs.assign(x1=hs["x1"] + 0.1 * hs["x2"])),
        "variables or groups differ": js.sem(FOUR, hs),
        "differ in their estimator": js.sem(wider, hs, estimator="GLS"),
        "takes two fits": HS,
    }
    for message, other in others.items():
        with pytest.raises(js.JaxsemError, match=message):
            js.compare(fit, other)


def test_nesting_is_judged_by_the_moments_not_the_text(hs):
    reordered = js.sem("s =~ x9 + x8 + x7; v =~ x3 + x2 + x1 + x9; t =~ x4 + x5 + x6", hs, std_lv=True)
    test = js.compare(js.sem(HS, hs), reordered)
    assert (test.statistic, test.df) == (pytest.approx(85.3055 - chisq(reordered), abs=1e-4), 1)


def test_a_model_with_no_free_parameter(hs):
    fit = js.sem(HS_POPULATION, hs)
    assert (fit.converged, fit.test().df) == (True, 45)
    assert chisq(fit) == pytest.approx(85.35, abs=0.1)
    assert "Free parameters" in str(fit.summary(standardized=True))
