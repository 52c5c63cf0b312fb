"""Literal NumPy pieces, with whole matrices and numerical derivatives, to hold the package's formulas against."""

import numpy as np
from scipy.linalg import block_diag

#: One factor on four variables, the shape on which most tests compile.
FOUR = "f =~ x4 + x5 + x6 + x1"
FOUR_VARIABLES = ["x4", "x5", "x6", "x1"]


def vech(matrix):
    return matrix[np.triu_indices(len(matrix))]


def duplication(size):
    """D, with vec S = D vech S."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.eye(places.max() + 1)[np.maximum(places, places.T).ravel()]


def normal_weight(cov):
    inverse, d = np.linalg.inv(cov), duplication(len(cov))
    return d.T @ np.kron(inverse, inverse) @ d / 2


def normal_gamma(cov):
    k = np.linalg.pinv(duplication(len(cov)))
    return 2 * k @ np.kron(cov, cov) @ k.T


def products(rows):
    """Each row's vech zz'."""
    return np.array([vech(np.outer(row, row)) for row in rows])


def sample_gamma(rows):
    """Of the means, then the covariances."""
    centred = rows - rows.mean(0)
    return np.cov(np.hstack([centred, products(centred)]).T, bias=True)


def jacobian(function, point):
    """By the complex step, which is exact to rounding."""
    return np.array([function(point + 1e-30j * step).imag / 1e-30 for step in np.eye(len(point))]).T


def group_rows(data, variables=FOUR_VARIABLES):
    return [part[variables].to_numpy() for _, part in data.groupby("school", sort=False)]


def one_factor(loadings, residuals, variance):
    loadings = np.append(1, loadings)
    return variance * np.outer(loadings, loadings) + np.diag(residuals)


class TwoGroups:
    """FOUR in both schools by ML, with no means and all sixteen parameters free, at the estimates of `fit`."""

    def __init__(self, fit, data):
        table = fit.parameters().query("op != '~1' and not (op == '=~' and rhs == 'x4')")
        self.theta, rows = table["est"].to_numpy(), group_rows(data)
        self.n = len(data)
        shares = [len(part) / self.n for part in rows]
        self.delta = jacobian(self.moments, self.theta)
        self.residual = np.concatenate([vech(np.cov(part.T, bias=True)) for part in rows]) - self.moments(self.theta)
        self.weight = block_diag(*(s * normal_weight(c) for s, c in zip(shares, self.covs(self.theta), strict=True)))
        self.gamma = block_diag(*(sample_gamma(part)[4:, 4:] / s for s, part in zip(shares, rows, strict=True)))
        #: The equal loadings.
        self.normals = np.eye(16)[:3] - np.eye(16)[8:11]

    @staticmethod
    def covs(theta):
        return [one_factor(own[:3], own[3:7], own[7]) for own in theta.reshape(2, 8)]

    def moments(self, theta):
        return np.concatenate([vech(cov) for cov in self.covs(theta)])

    def u(self, delta):
        weighted = self.weight @ delta
        return self.weight - weighted @ np.linalg.solve(delta.T @ weighted, weighted.T)

    def score_test(self, narrow, wide):
        """The generalized score statistic of one Jacobian against a wider one: normal-theory, then robust."""
        difference = self.u(narrow) - self.u(wide)
        score = difference @ self.residual
        robust = np.linalg.pinv(difference @ self.gamma @ difference, rcond=1e-9, hermitian=True)
        return self.n * self.residual @ score, self.n * score @ robust @ score
