"""`mimic="lisrel"` in two groups against LISREL's (57) to (78), as corrected, written out with whole matrices."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.linalg import block_diag, null_space

import jaxsem as js
from tests.inference import dense
from tests.inference.dense import FOUR, vech


def implied(theta):
    """Equal loadings; and where θ is long enough, equal intercepts and a factor mean in the second group."""
    covs = [dense.one_factor(theta[:3], own[:4], own[4]) for own in theta[3:13].reshape(2, 5)]
    if len(theta) == 13:
        return [(None, cov) for cov in covs]
    return [(theta[13:17], covs[0]), (theta[13:17] + theta[17] * np.append(1, theta[:3]), covs[1])]


def augment(mean, cov):
    return np.block([[cov + np.outer(mean, mean), mean[:, None]], [mean, np.ones(1)]])


class Covariances:
    """Sections 2 and 5."""

    def vector(self, mean, cov):
        return vech(cov)

    def normal(self, mean, cov):
        return dense.normal_gamma(cov)

    def non_normal(self, rows, cov):
        return dense.sample_gamma(rows)[4:, 4:]

    def weight(self, estimator, rows, mean, cov):
        if estimator in ("ML", "GLS"):
            return dense.normal_weight(cov if estimator == "ML" else np.cov(rows.T))
        return np.diag(vech(2 - np.eye(4))) if estimator == "ULS" else inv(dense.sample_gamma(rows)[4:, 4:])

    def arranged(self, residuals):
        return vech(residuals.cov.to_numpy())


class Means(Covariances):
    """Sections 3 and 6."""

    def vector(self, mean, cov):
        return np.concatenate([vech(cov), mean])

    def normal(self, mean, cov):
        return block_diag(super().normal(mean, cov), cov)

    def non_normal(self, rows, cov):
        return block_diag(super().non_normal(rows, cov), cov)

    def weight(self, estimator, rows, mean, cov):
        of_means = inv(np.cov(rows.T) if estimator == "GLS" else cov)
        return block_diag(super().weight(estimator, rows, mean, cov), of_means)

    def arranged(self, residuals):
        return self.vector(residuals.mean.to_numpy(), residuals.cov.to_numpy())


class Augmented:
    """Sections 4 and 7, without the constant element, which comes last."""

    def vector(self, mean, cov):
        return vech(augment(mean, cov))[:-1]

    def normal(self, mean, cov):
        m = vech(augment(mean, 0 * cov))
        return (dense.normal_gamma(augment(mean, cov)) - 2 * np.outer(m, m))[:-1, :-1]

    def non_normal(self, rows, cov):
        return np.cov(dense.products(np.column_stack([rows, np.ones(len(rows))]))[:, :-1].T, bias=True)

    def weight(self, estimator, rows, mean, cov):
        if estimator in ("ML", "GLS"):
            at = (mean, cov) if estimator == "ML" else (rows.mean(0), np.cov(rows.T))
            return dense.normal_weight(augment(*at))[:-1, :-1]
        return np.diag(vech(2 - np.eye(5))[:-1]) if estimator == "ULS" else inv(self.non_normal(rows, cov))

    def arranged(self, residuals):
        return vech(np.block([[residuals.cov.to_numpy(), residuals.mean.to_numpy()[:, None]], [np.zeros(5)]]))[:-1]


def lisrel(form, estimator, groups, theta, robust):
    """Estimate by reweighted least squares from `theta`, and give every result of section 5.2."""
    sizes = np.array([len(rows) - 1 for rows in groups])
    n, shares = sizes.sum(), sizes / sizes.sum()
    s = np.concatenate([form.vector(rows.mean(0), np.cov(rows.T)) for rows in groups])

    def sigma(theta):
        return np.concatenate([form.vector(*moments) for moments in implied(theta)])

    for _ in range(200):
        parts = list(zip(shares, groups, implied(theta), strict=True))
        v = block_diag(*(share * form.weight(estimator, rows, *moments) for share, rows, moments in parts))
        delta, e = dense.jacobian(sigma, theta), s - sigma(theta)
        aim = e
        if estimator == "ML" and type(form) is Means:
            # The likelihood equations take the covariances about the fitted means.
            shifts = [rows.mean(0) - mean for _, rows, (mean, _) in parts]
            aim = e + np.concatenate([form.vector(0 * shift, np.outer(shift, shift)) for shift in shifts])
        theta = theta + (step := np.linalg.solve(delta.T @ v @ delta, delta.T @ v @ aim))
        if np.abs(step).max() < 1e-9:
            break
    w_nt = block_diag(*(form.normal(*moments) / share for share, _, moments in parts))
    w_nnt = block_diag(*(form.non_normal(rows, moments[1]) / share for share, rows, moments in parts))
    w = w_nnt if robust else w_nt
    complement, to_estimate = null_space(delta.T), inv(delta.T @ v @ delta) @ delta.T @ v
    nt, nnt, reduced = complement.T @ w_nt @ complement, complement.T @ w_nnt @ complement, complement.T @ e
    c1 = n * e @ v @ e
    if estimator == "ML":
        c1 = sum(n * share * ml_discrepancy(rows, *moments) for share, rows, moments in parts)
    c2_nt, df = n * reduced @ inv(nt) @ reduced, len(reduced)
    tests = {"c1": c1, "c2_nt": c2_nt, "c2_nnt": n * reduced @ inv(nnt) @ reduced}
    tests["c3"] = df / np.trace(inv(nt) @ nnt) * c2_nt
    leftover = np.eye(len(e)) - delta @ to_estimate
    variances = np.diag(leftover @ w @ leftover.T)
    z = e / np.sqrt(np.where(variances > 1e-12, variances, np.inf) / n)
    return theta, np.sqrt(np.diag(to_estimate @ w @ to_estimate.T) / n), tests, df, z


def ml_discrepancy(rows, mean, cov):
    ratio, shift = inv(cov) @ np.cov(rows.T), 0 * rows[0] if mean is None else rows.mean(0) - mean
    return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 4 + shift @ inv(cov) @ shift


def in_dense_order(table, column):
    free = table[table["se"] > 0]
    first, variances = free[free["group"] == "Pasteur"], free[free["op"] == "~~"]
    parts = (first.query("op == '=~'"), variances, first.query("op == '~1'"), free.query("op == '~1' and lhs == 'f'"))
    return np.concatenate([part[column] for part in parts])


@pytest.mark.parametrize(
    ("form", "estimator", "se"),
    [
        (Covariances, "ML", "robust.sem"),
        (Means, "ML", "robust.sem"),
        (Covariances, "ULS", "standard"),
        (Means, "ULS", "standard"),
        (Covariances, "WLS", "standard"),
        (Means, "WLS", "standard"),
        (Augmented, "ML", "robust.sem"),
        (Augmented, "ULS", "standard"),
    ],
)
def test_lisrel_in_two_groups(hs, form, estimator, se):
    means = form is not Covariances
    options = {"group": "school", "group_equal": ["loadings", "intercepts"][: 1 + means], "meanstructure": means}
    fit = js.sem(FOUR, hs, mimic="lisrel", estimator=estimator, se=se, augmented=form is Augmented, **options)
    table = fit.parameters()
    start, robust = 1.02 * in_dense_order(table, "est"), se == "robust.sem" or estimator == "WLS"
    theta, errors, tests, df, z = lisrel(form(), estimator, dense.group_rows(hs), start, robust)
    np.testing.assert_allclose(in_dense_order(table, "est"), theta, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(in_dense_order(table, "se"), errors, rtol=1e-5)
    assert {name: fit.test(name).statistic for name in tests} == pytest.approx(tests, rel=1e-5)
    assert {fit.test(name).df for name in tests} == {df}
    found = np.concatenate([form().arranged(part) for part in fit.residuals("standardized").values()])
    np.testing.assert_allclose(found, z, rtol=1e-4, atol=1e-4)


def test_augmented_ml_with_free_means_is_the_ordinary_fit(hs):
    options = {"group": "school", "group_equal": "loadings", "mimic": "lisrel", "se": "robust.sem"}
    ordinary, augmented = js.sem(FOUR, hs, **options), js.sem(FOUR, hs, augmented=True, **options)
    assert augmented.test().df == ordinary.test().df
    assert augmented.test().statistic == pytest.approx(ordinary.test().statistic)
    np.testing.assert_allclose(augmented.parameters()["est"], ordinary.parameters()["est"], atol=1e-7)
    # The intercepts' errors differ, since only the augmented matrix takes the means' covariance from the sample.
    one, other = (fit.parameters().query("op != '~1'")["se"] for fit in (augmented, ordinary))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_augmented_alone_keeps_the_divisor_n(hs):
    ordinary = js.sem(FOUR, hs, estimator="MLM", meanstructure=True)
    augmented = js.sem(FOUR, hs, estimator="MLM", augmented=True)
    np.testing.assert_allclose(augmented.parameters()[["est", "se"]], ordinary.parameters()[["est", "se"]], atol=1e-7)
    assert vars(augmented.test()) == pytest.approx(vars(ordinary.test()))
