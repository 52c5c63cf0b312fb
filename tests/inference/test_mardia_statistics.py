import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js


def skewed(n, p, seed=1):
    return pd.DataFrame(np.random.default_rng(seed).gamma(8, size=(n, p)), columns=[f"v{i}" for i in range(p)])


def literal(rows):
    n, p = rows.shape
    centred = rows - rows.mean(0)
    products = centred @ np.linalg.inv(centred.T @ centred / n) @ centred.T
    return n * (products**3).mean() / 6, ((products.diagonal() ** 2).mean() - p * (p + 2)) / np.sqrt(
        8 * p * (p + 2) / n
    )


@pytest.mark.parametrize(("n", "p"), [(50, 1), (80, 4), (300, 20)])
def test_both_tests_follow_the_literal_formulas(n, p):
    data = skewed(n, p)
    found, (skewness, kurtosis), df = js.mardia(data), literal(data.to_numpy()), p * (p + 1) * (p + 2) // 6
    assert (found.skewness.statistic, found.kurtosis.statistic) == pytest.approx((skewness, kurtosis), rel=1e-10)
    assert found.skewness.df == df
    assert found.skewness.pvalue == pytest.approx(stats.chi2.sf(skewness, df), rel=1e-7, abs=0)
    assert found.kurtosis.pvalue == pytest.approx(2 * stats.norm.sf(abs(kurtosis)), rel=1e-7, abs=0)


def test_an_affine_map_changes_nothing():
    data = skewed(80, 4)
    moved = (data @ np.random.default_rng(2).normal(size=(4, 4)) + 100) * [1e-5, 1, 1e3, 1e6]
    pd.testing.assert_frame_equal(js.mardia(moved.set_axis(data.columns, axis=1)).table(), js.mardia(data).table())


def test_many_rows_need_no_square_matrix():
    rows = pd.DataFrame(np.random.default_rng(3).normal(size=(300_000, 3)), columns=list("abc"))
    assert js.mardia(rows).table().loc[0, ["b1", "b2"]].tolist() == pytest.approx([0, 15], abs=0.08)


def test_each_group_is_tested_on_its_complete_rows():
    data = skewed(90, 3).assign(site=["b", "<a>"] * 45, note="text")
    data.loc[[0, 1, 2], "v1"] = np.nan
    with pytest.warns(js.JaxsemWarning, match="3 incomplete"):
        found = js.mardia(data, variables=["v0", "v1"], group="site")
    assert list(found.kurtosis) == ["b", "<a>"]
    for label, rows in data.dropna().groupby("site"):
        ours = found.skewness[label].statistic, found.kurtosis[label].statistic
        assert ours == pytest.approx(literal(rows[["v0", "v1"]].to_numpy()))
    assert "<a>" in repr(found)
    assert "<a>" not in found._repr_html_()


@pytest.mark.parametrize(
    "spoil", [lambda data: data.assign(v3=data.v0 + data.v1), lambda data: data.assign(v3=1.0), lambda data: data[:3]]
)
def test_a_singular_covariance_matrix_is_refused(spoil):
    with pytest.raises(js.JaxsemError):
        js.mardia(spoil(skewed(50, 3)))
