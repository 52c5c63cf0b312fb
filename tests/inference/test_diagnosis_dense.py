"""Robust score, difference and Wald tests against their formulas with whole matrices; and `invariance`."""

import numpy as np
import pytest
from scipy.linalg import null_space

import jaxsem as js
from jaxsem.linalg.mixture import mixture_tail, peba_weights
from tests.inference import dense
from tests.inference.dense import FOUR, FOUR_VARIABLES
from tests.models import HS

ROBUST = {"group": "school", "estimator": "MLM"}


@pytest.fixture
def metric(hs):
    return js.sem(FOUR, hs, group_equal="loadings", **ROBUST)


def test_score_tests(hs, metric):
    whole = dense.TwoGroups(metric, hs)
    narrow = whole.delta @ null_space(whole.normals)
    wider = [whole.delta @ null_space(np.delete(whole.normals, k, 0)) for k in range(3)] + [whole.delta]
    found = metric.score_tests()
    expected = [whole.score_test(narrow, wide) for wide in wider]
    np.testing.assert_allclose(found[["statistic", "statistic_robust"]], expected, rtol=1e-5)
    assert found["df"].tolist() == [1, 1, 1, 3]


def test_modification_indices(hs, metric):
    whole = dense.TwoGroups(metric, hs)
    narrow = whole.delta @ null_space(whole.normals)
    found = metric.modification_indices(sort=True)
    assert found["mi_robust"].is_monotonic_decreasing
    covariances = found.query("op == '~~'")
    assert len(covariances) == 12
    for row in covariances.itertuples():
        change = np.zeros((2, 4, 4))
        change[metric.groups.index(row.group), FOUR_VARIABLES.index(row.lhs), FOUR_VARIABLES.index(row.rhs)] = 1
        direction = np.concatenate([dense.vech(part + part.T) for part in change])
        expected = whole.score_test(narrow, np.column_stack([narrow, direction]))
        assert (row.mi, row.mi_robust) == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_difference_tests_from_the_eigenvalues(hs, metric):
    whole, general = dense.TwoGroups(metric, hs), js.sem(FOUR, hs, **ROBUST)
    difference = whole.u(whole.delta @ null_space(whole.normals)) - whole.u(whole.delta)
    weights = np.sort(np.linalg.eigvals(difference @ whole.gamma).real)[::-1][:3]
    statistic = metric.test("standard").statistic - general.test("standard").statistic
    assert js.compare(metric, general).statistic == pytest.approx(statistic / weights.mean(), rel=1e-5)
    for method, used in (("mixture", weights), ("peba", peba_weights(weights))):
        assert js.compare(metric, general, method).pvalue == pytest.approx(mixture_tail(statistic, used), rel=1e-5)


def test_wald(hs):
    fit = js.sem("f =~ x4 + a*x5 + b*x6 + x1", hs, estimator="MLM")
    (a, b), vcov = fit.parameters()["est"][1:3], fit.vcov().to_numpy()[:2, :2]
    slopes = np.array([b, a])
    test = fit.wald("product := a*b; product == 1")
    assert (test.statistic, test.df) == (pytest.approx((a * b - 1) ** 2 / (slopes @ vcov @ slopes)), 1)
    gaps, test = np.array([a - 1, b - 1]), fit.wald("a == 1; b == 1; a == b")
    assert (test.statistic, test.df) == (pytest.approx(gaps @ np.linalg.solve(vcov, gaps)), 2)
    for text, message in (("a > b", "takes equalities"), ("f =~ x4", "takes equalities"), ("aa == b", "mean 'a'")):
        with pytest.raises(js.JaxsemError, match=message):
            fit.wald(text)
    with pytest.raises(js.JaxsemError, match="contradicts"):
        fit.wald("a == 1; b == 2; a == b")


def test_factor_scores_keep_the_data_index(hs):
    data = hs.set_axis([f"pupil {number}" for number in range(301)]).sample(frac=1, random_state=1)
    fit = js.sem(FOUR, data)
    estimates, centred = fit.parameters()["est"].to_numpy(), data[FOUR_VARIABLES] - data[FOUR_VARIABLES].mean()
    weights = estimates[:4] / estimates[4:8]
    for method, prior in (("bartlett", 0), ("regression", 1 / estimates[8])):
        scores = fit.factor_scores(method)
        assert scores.index.equals(data.index)
        np.testing.assert_allclose(scores["f"], centred @ weights / (weights @ estimates[:4] + prior), atol=1e-8)


def test_invariance(hs):
    table = js.invariance(HS, hs, group="school")
    assert table.index.tolist() == ["configural", "metric", "scalar", "strict"]
    # lavaan's statistics for the four models.
    assert table["chisq"].tolist() == pytest.approx([115.851, 124.044, 164.103, 181.511], abs=1e-3)
    assert table["df_diff"].tolist()[1:] == [6, 6, 9]
    np.testing.assert_allclose(table["chisq_diff"], table["chisq"].diff())


def test_robust_and_partial_invariance(hs):
    table = js.invariance(HS, hs, group_partial=["x3~1", "x7~1"], **ROBUST)
    assert table["df"].tolist() == [48, 54, 58, 67]
    assert table.loc["metric", "chisq_diff"] == pytest.approx(7.852, abs=5e-4)
    assert set(table["method"][1:]) == {"satorra.bentler.2010"}
    with pytest.raises(js.JaxsemError, match="two or more groups"):
        js.invariance(HS, hs)
    with pytest.raises(js.JaxsemError, match="does not apply to invariance"):
        js.invariance(HS, hs, group="school", group_equal="loadings")
