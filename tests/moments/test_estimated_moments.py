"""Huber, normal EM and t-EM against a plain NumPy iteration, and what they do with bad data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsem as js

NAMES = ["x1", "x2", "x3", "x9"]


@pytest.fixture
def holes(hs):
    return hs[NAMES].mask(np.random.default_rng(0).random((301, 4)) < 0.15).dropna(how="all")


def huber(d2, p, alpha=0.05):
    limit = stats.chi2.ppf(1 - alpha, p)
    shrink = np.minimum(1, limit / d2)
    return np.sqrt(shrink), shrink / (stats.chi2.cdf(limit, p + 2) + alpha * limit / p)


def student(d2, p, df=4):
    return ((df + p) / (df + d2),) * 2


def patterns(rows):
    masks, index = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
    return [(seen, index.ravel() == k) for k, seen in enumerate(masks)]


def plain_iteration(rows, weights, count=None):
    """Fill the holes by regression, reweight, and repeat."""
    count = np.ones(len(rows)) if count is None else count
    mean, cov, found = np.nanmean(rows, 0), np.diag(np.nanvar(rows, 0)), patterns(rows)
    for _ in range(500):
        filled, d2, unexplained = np.zeros_like(rows), np.zeros(len(rows)), 0
        for seen, cases in found:
            residual, precision = (rows[cases] - mean)[:, seen], np.linalg.inv(cov[np.ix_(seen, seen)])
            filled[cases] = residual @ precision @ cov[seen]
            d2[cases] = (residual @ precision * residual).sum(1)
            unexplained += count[cases].sum() * (cov - cov[:, seen] @ precision @ cov[seen])
        u1, u2 = weights(d2, (~np.isnan(rows)).sum(1))
        before, mean = cov, mean + np.average(filled, 0, count * u1)
        cov = ((filled.T * count * u2) @ filled + unexplained) / count.sum()
        if np.abs(cov - before).max() < 1e-13:
            break
    return mean, cov, u1, np.sqrt(d2)


ORACLES = [(js.Huber(0.05), huber), (js.StudentT(4), student), (js.NormalEM(), lambda d2, p: (1 + 0 * d2,) * 2)]


@pytest.mark.parametrize(("method", "weights"), ORACLES, ids=["huber", "t", "normal"])
def test_the_estimates_are_those_of_the_plain_iteration(holes, method, weights):
    found = js.estimate_moments(holes, method)
    expected = plain_iteration(holes.to_numpy(), weights)
    for part, reference in zip((found.mean, found.cov, found.weights, found.distances), expected, strict=True):
        assert_allclose(part, reference, atol=1e-8)
    assert found.weights.index.equals(holes.index)
    assert 1 < found.iterations < 30


def test_gamma_is_the_covariance_of_the_numerical_influence(holes):
    rows = holes.dropna(subset=["x1", "x2", "x3"]).to_numpy()[:20]
    data = pd.DataFrame(np.tile(rows, (15, 1)), columns=NAMES)

    def vector(count):
        mean, cov, _, _ = plain_iteration(rows, student, count)
        return np.concatenate([mean, cov[np.triu_indices(4)]])

    influence = np.array([20 * (vector(1 + step) - vector(1 - step)) / 2e-4 for step in 1e-4 * np.eye(20)])
    assert_allclose(js.estimate_moments(data, js.StudentT(4)).gamma, influence.T @ influence / 20, atol=1e-5)


def test_hubers_moments_and_gamma_are_affine_equivariant(hs):
    matrix = np.random.default_rng(1).normal(size=(4, 4)) * [[1e-3], [1.0], [1e3], [1.0]]
    shift, (j, i) = np.array([0.0, 1e4, -5.0, 2.0]), np.triu_indices(4)
    before = js.estimate_moments(hs[NAMES], js.Huber(0.05))
    after = js.estimate_moments(pd.DataFrame(hs[NAMES].to_numpy() @ matrix.T + shift, columns=NAMES), js.Huber(0.05))
    on_moments = np.zeros((14, 14))
    on_moments[:4, :4] = matrix
    on_moments[4:, 4:] = (matrix[i][:, i] * matrix[j][:, j] + matrix[i][:, j] * matrix[j][:, i]) / (1 + (i == j))
    assert_allclose(before.cov, plain_iteration(hs[NAMES].to_numpy(), huber)[1], atol=1e-8)
    assert_allclose(after.weights, before.weights, atol=1e-8)
    assert_allclose(after.mean, matrix @ before.mean + shift, rtol=1e-8)
    assert_allclose(after.cov, matrix @ before.cov @ matrix.T, rtol=1e-7)
    assert_allclose(after.gamma, on_moments @ before.gamma @ on_moments.T, rtol=1e-6)


def test_on_complete_rows_normal_em_has_the_sample_gamma(hs):
    centred, (j, i) = (hs[NAMES] - hs[NAMES].mean()).to_numpy(), np.triu_indices(4)
    expected = np.cov(np.hstack([centred, centred[:, i] * centred[:, j]]).T, bias=True)
    assert_allclose(js.estimate_moments(hs[NAMES], js.NormalEM()).gamma, expected, atol=1e-10)
    assert_allclose(js.estimate_moments(hs[NAMES]).gamma, expected, atol=1e-10)


@pytest.mark.parametrize("size", [1e4, 1e9, 1e15])
@pytest.mark.parametrize("columns", [["x1"], NAMES])
def test_how_gross_an_outlier_is_makes_no_difference(hs, size, columns):
    def with_outlier(value):
        data = hs[NAMES].copy()
        data.loc[7, columns] = value
        return js.estimate_moments(data, js.Huber(0.05))

    assert_allclose(with_outlier(size).cov, with_outlier(1e5).cov, atol=1e-4)
    assert with_outlier(size).weights.idxmin() == 7


def test_of_several_df_all_groups_keep_the_one_with_the_highest_summed_likelihood():
    generator, choices = np.random.default_rng(3), [2.0, 5.0, 30.0]
    groups = [stats.multivariate_t(np.zeros(4), df=df).rvs(150, generator) for df in (2.5, 40)]
    data = pd.DataFrame(np.vstack(groups), columns=NAMES).assign(school=np.repeat(["a", "b"], 150))

    def fitted(rows, df):
        mean, cov, _, _ = plain_iteration(rows, lambda d2, p: student(d2, p, df))
        return stats.multivariate_t(mean, cov, df).logpdf(rows).sum(), cov

    likelihoods = np.array([[fitted(rows, df)[0] for df in choices] for rows in groups])
    best = choices[likelihoods.sum(0).argmax()]
    assert best not in [choices[k] for k in likelihoods.argmax(1)]
    found = js.estimate_moments(data, js.StudentT(choices), group="school")
    for moments, rows in zip(found.values(), groups, strict=True):
        assert moments.method == js.StudentT(best)
        assert_allclose(moments.cov, fitted(rows, best)[1], atol=1e-8)


def test_empty_rows_change_nothing_and_are_counted(holes):
    found = js.estimate_moments(holes.reindex(range(2000)), js.StudentT(4))
    expected = js.estimate_moments(holes, js.StudentT(4))
    assert_allclose(found.gamma, expected.gamma, atol=1e-12)
    assert (found.n, list(found.dropped.values())) == (len(holes), [2000 - len(holes)])


def test_what_is_never_observed_is_named(hs):
    with pytest.raises(js.JaxsemError, match=r"x2.*Pasteur"):
        js.estimate_moments(
            hs.assign(x2=hs["x2"].mask(hs["school"] == "Pasteur")), js.NormalEM(), variables=NAMES, group="school"
        )
    apart = hs[NAMES].assign(x1=hs["x1"][:150], x2=hs["x2"][150:])
    with pytest.raises(js.JaxsemError, match="both of x1 and x2"):
        js.estimate_moments(apart, js.Huber(0.05))


@pytest.mark.parametrize("method", [js.Huber(0.05), js.StudentT(4)], ids=str)
@pytest.mark.parametrize("columns", [["x1"], NAMES])
def test_a_collapse_under_ties_is_an_error(holes, method, columns):
    holes.loc[10:, columns] = 3.0
    holes.iloc[0, 1] = np.nan
    with pytest.raises(js.JaxsemError, match="tied"):
        js.estimate_moments(holes, method)


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (js.Huber, [0, 1, -0.1, np.nan, "0.05", True, None]),
        (js.StudentT, [0, -1, np.inf, [], [4, 0], "4", None, np.array(-1.0)]),
        (js.NormalEM, ["observed"]),
    ],
)
def test_a_tuning_constant_out_of_range_is_refused(make, values):
    for value in values:
        with pytest.raises(js.JaxsemError, match="got"):
            make(value)
