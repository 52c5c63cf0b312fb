"""Bentler and Yuan's mean-structure test against its equations (11) to (20), written out."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import stats
from scipy.linalg import block_diag

import jaxsem as js
from tests.inference import dense
from tests.inference.dense import FOUR, FOUR_VARIABLES


def gls(design, cov, target):
    return np.linalg.solve(design.T @ inv(cov) @ design, design.T @ inv(cov) @ target)


def written_out(design_at, theta, vcov, of_means, target, *, identity=False, cycles=1, variant="final", cross=None):
    """The means, their errors and T. `of_means`, `vcov` and `cross` are covariances of the estimates themselves."""
    design = design_at(theta)
    means = first = gls(design, np.eye(len(target)) if identity else of_means, target)
    for _ in range(cycles):
        slopes = dense.jacobian(lambda at, means=means: design_at(at) @ means, theta)
        upsilon = of_means + (variant != "naive") * slopes @ vcov @ slopes.T
        if cross is not None:
            upsilon -= slopes @ cross + cross.T @ slopes.T
        means = gls(design, upsilon, target) if variant == "final" else first
    residual = target - design @ means
    return means, np.sqrt(np.diag(inv(design.T @ inv(upsilon) @ design))), residual @ inv(upsilon) @ residual


def free_parts(fit, names):
    table = fit.parameters().drop_duplicates(["lhs", "op", "rhs"])
    return table.set_index(table.lhs + table.op + table.rhs).loc[names, "est"].to_numpy(), fit.vcov().loc[names, names]


def loadings(theta):
    return np.append(1, theta[:3])[:, None]


def assert_same(found, expected, df):
    np.testing.assert_allclose(found.factor_means, expected[0], rtol=1e-6)
    assert (found.statistic, found.df) == (pytest.approx(expected[2], rel=1e-6), df)
    assert found.pvalue == pytest.approx(stats.chi2.sf(expected[2], df), rel=1e-4)
    if found.variant == "final":
        np.testing.assert_allclose(found.se, expected[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({}, {}),
        ({"covariance": "sample", "first_stage": "identity"}, {"identity": True}),
        ({"iterate": True}, {"cycles": 200}),
        ({"variant": "naive"}, {"variant": "naive"}),
        ({"variant": "first_stage"}, {"variant": "first"}),
    ],
)
def test_options(hs, options, version):
    fit, rows = js.sem(FOUR, hs), hs[FOUR_VARIABLES].to_numpy()
    theta, vcov = free_parts(fit, ["f=~x5", "f=~x6", "f=~x1"])
    cov = np.cov(rows.T, bias=True) if "covariance" in options else fit.implied().cov.to_numpy()
    found = fit.mean_structure_test(**options)
    assert_same(found, written_out(loadings, theta, vcov.to_numpy(), cov / 301, rows.mean(0), **version), 3)
    assert ("too often" in repr(found)) == ("variant" in options)


def test_means_and_loadings_that_covary(hs):
    fit, rows = js.sem(FOUR, hs), hs[FOUR_VARIABLES].to_numpy()
    theta, cov = fit.parameters()["est"].to_numpy()[1:], fit.implied().cov.to_numpy()
    delta = dense.jacobian(lambda at: dense.vech(dense.one_factor(at[:3], at[3:7], at[7])), theta)
    weighted, gamma = delta.T @ dense.normal_weight(cov), dense.sample_gamma(rows) / 301
    influence = inv(weighted @ delta) @ weighted
    vcov, cross = influence @ gamma[4:, 4:] @ influence.T, influence @ gamma[4:, :4]
    expected = written_out(loadings, theta, vcov, cov / 301, rows.mean(0), cross=cross)
    assert_same(fit.mean_structure_test(dependent=True), expected, 3)


def test_groups_share_one_upsilon(hs):
    fit, groups = js.sem(FOUR, hs, group="school", group_equal="loadings", estimator="MLM"), dense.group_rows(hs)
    theta, vcov = free_parts(fit, ["f=~x5", "f=~x6", "f=~x1"])
    covs = [part.cov / len(rows) for part, rows in zip(fit.implied().values(), groups, strict=True)]
    target = np.concatenate([rows.mean(0) for rows in groups])
    expected = written_out(
        lambda at: np.kron(np.eye(2), loadings(at)), theta, vcov.to_numpy(), block_diag(*covs), target
    )
    found = fit.mean_structure_test()
    assert_same(found, expected, 6)
    assert found.factor_means.index.tolist() == [("Pasteur", "f"), ("Grant-White", "f")]


def test_general_model_uses_total_effects(hs):
    fit = js.sem("f =~ x4 + x5 + x6; f ~ x1", hs)
    theta, vcov = free_parts(fit, ["f=~x5", "f=~x6", "f~x1"])
    expected = written_out(
        lambda at: np.append(at[2] * np.append(1, at[:2]), 1)[:, None],
        theta,
        vcov.to_numpy(),
        fit.implied().cov.to_numpy() / 301,
        hs[FOUR_VARIABLES].mean().to_numpy(),
    )
    found = fit.mean_structure_test()
    assert_same(found, expected, 3)
    assert found.factor_means.index.tolist() == ["x1"]


def test_upsilon_weighted_scores_average_to_the_factor_mean(hs):
    fit = js.sem(FOUR, hs)
    assert fit.factor_scores("bentler_yuan")["f"].mean() == pytest.approx(fit.mean_structure_test().factor_means["f"])


def test_refusals(hs):
    with pytest.raises(js.JaxsemError, match="no degrees of freedom"):
        js.sem("x4 ~~ x5 + x6 + x1", hs).mean_structure_test()
    with pytest.raises(js.JaxsemError, match="already restricts the means"):
        js.sem(FOUR + "; x4 + x5 ~ a*1", hs).mean_structure_test()
    with pytest.raises(js.JaxsemError, match="nothing to iterate"):
        js.sem(FOUR, hs).mean_structure_test(variant="naive", iterate=True)
    with pytest.raises(js.JaxsemError, match="sample_mean"):
        js.sem(FOUR, sample_cov=hs[FOUR_VARIABLES].cov(), sample_nobs=301).mean_structure_test()
