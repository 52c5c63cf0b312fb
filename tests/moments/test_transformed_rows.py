"""`robust_transform` and `robust_procedures`, on one shape of data: two groups and three variables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js

NAMES, MODEL = ["a", "b", "c"], "f =~ a + b + c"


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(4)
    rows = (random.normal(size=(240, 1)) + random.normal(size=(240, 3))) / np.sqrt(random.chisquare(3, (240, 1)) / 3)
    frame = pd.DataFrame(rows, [f"case {i}" for i in range(240, 0, -1)], NAMES)
    frame.insert(1, "site", ["north", "east"] * 120)
    frame.loc[frame["site"] == "east", NAMES] += 3
    return frame.assign(age=np.arange(240), note="text")


def huber(rows, alpha):
    """The paper's iteration (2.4) and transformation (2.5): the mean, the covariance and the new rows."""
    p = rows.shape[1]
    squared_radius = stats.chi2.isf(alpha, p)
    tau = stats.chi2.cdf(squared_radius, p + 2) + alpha * squared_radius / p
    mean, cov = rows.mean(0), np.cov(rows.T)
    for _ in range(500):
        centred = rows - mean
        weights = np.minimum(1, np.sqrt(squared_radius / (centred @ np.linalg.inv(cov) * centred).sum(1)))
        moved = centred * weights[:, None] / np.sqrt(tau)
        mean, cov = weights @ rows / weights.sum(), moved.T @ moved / len(rows)
    return mean, cov, moved


@pytest.mark.parametrize("keep_location", [False, True])
def test_each_group_is_transformed_on_its_own(data, keep_location):
    before = data.copy()
    found = js.robust_transform(data, js.Huber(0.06), variables=NAMES, group="site", keep_location=keep_location)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(found.drop(columns=NAMES), data.drop(columns=NAMES))
    assert list(found) == list(data)
    robust = js.estimate_moments(data, js.Huber(0.06), variables=NAMES, group="site")
    for label, rows in data.groupby("site"):
        mean, _, moved = huber(rows[NAMES].to_numpy(), 0.06)
        ours = found.loc[rows.index, NAMES]
        np.testing.assert_allclose(ours, moved + keep_location * mean, atol=1e-6)
        np.testing.assert_allclose(ours.cov(ddof=0), robust[label].cov, rtol=1e-6)


def test_centring_the_groups_unasked_warns(data):
    with pytest.warns(js.JaxsemWarning, match="erases the differences"):
        js.robust_transform(data, js.Huber(0.06), variables=NAMES, group="site")


@pytest.fixture(scope="module")
def procedures(data):
    incomplete = pd.concat([data[:1].assign(b=np.nan).set_axis(["hole"]), data])
    with pytest.warns(js.JaxsemWarning, match="1 incomplete"):
        return js.robust_procedures(
            MODEL, incomplete, js.Huber(0.01), raise_alpha=True, group="site", group_equal=["loadings", "intercepts"]
        )


def test_alpha_stops_at_the_first_step_without_heavy_tails(data, procedures):
    def largest_kurtosis(alpha):
        moved = (huber(rows[NAMES].to_numpy(), alpha)[2] for _, rows in data.groupby("site"))
        return max(js.mardia(pd.DataFrame(rows, columns=NAMES)).kurtosis.statistic for rows in moved)

    alpha = procedures.method.alpha
    assert alpha == 0.06
    assert largest_kurtosis(alpha - 0.05) > 1.96 > largest_kurtosis(alpha)
    assert procedures.mardia["transformed"].table()["kurtosis"].max() == pytest.approx(
        largest_kurtosis(alpha), abs=1e-5
    )


def test_groups_keep_their_location(data, procedures):
    assert procedures.data.loc["hole", NAMES].isna().all()
    for label, rows in data.groupby("site"):
        mean, cov, _ = huber(rows[NAMES].to_numpy(), procedures.method.alpha)
        np.testing.assert_allclose(procedures.data.loc[rows.index, NAMES].mean(), mean, atol=1e-6)
        for name in ("ml", "sb", "r"):
            fitted_to = procedures.fits[name].sample_moments()[label]
            np.testing.assert_allclose(fitted_to.mean, mean, atol=1e-6)
            np.testing.assert_allclose(fitted_to.cov, cov * 120 / 119, rtol=1e-6)
    shift = procedures.parameters.query("lhs == 'f' and op == '~1' and group == 'east'").iloc[0]
    assert abs(shift["est"] - 3) < 3 * shift["se_r"]
    assert all(word in repr(procedures) for word in ("T_R", "east", "se_sb", "1 incomplete"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": js.StudentT(4), "raise_alpha": True}, "needs a Huber"),
        ({"method": "huber"}, "takes an estimator"),
        ({"estimator": "GLS"}, "does not apply to robust_procedures"),
        ({"missing": "ml"}, "does not apply to robust_procedures"),
        ({"fixed_x": True}, "fixed_x cannot be True"),
    ],
)
def test_options_that_do_not_apply_are_refused(data, options, message):
    with pytest.raises(js.JaxsemError, match=message):
        js.robust_procedures(MODEL, data, **options)
