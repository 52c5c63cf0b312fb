"""Profile-likelihood and Monte Carlo intervals."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxsem as js
from tests.models import HS

MEDIATION = "x4 ~ a*x1; x9 ~ b*x4 + x1; ab := a*b"


def bounds(fit, label, **options):
    return fit.parameters(**options).set_index("label").loc[label, ["ci_lower", "ci_upper"]].to_numpy(float)


def test_the_profile_of_an_indirect_effect(hs):
    np.testing.assert_allclose(bounds(js.sem(MEDIATION, hs), "ab", ci="profile"), [-0.012969, 0.062808], atol=1e-6)


def test_every_profile_bound_moves_the_statistic_by_the_critical_value(hs):
    fit = js.cfa(HS, hs)
    table = fit.parameters(level=0.9, ci="profile")
    for row in table[table["se"] > 0].itertuples():
        for bound in (row.ci_lower, row.ci_upper):
            fixed = f"{bound:.12f}*{row.rhs}"
            text = HS.replace(row.rhs, fixed) if row.op == "=~" else f"{HS}{row.lhs} ~~ {fixed}"
            rise = js.cfa(text, hs).test().statistic - fit.test().statistic
            assert rise == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-5)
    fixed = table[table["se"] == 0]
    assert fixed["ci_lower"].tolist() == fixed["ci_upper"].tolist() == [1, 1, 1]


def test_a_profile_is_the_same_on_any_scale_and_says_where_it_has_no_bound(hs):
    fit = js.sem(MEDIATION + "; e := exp(5*a); square := b^2", hs)
    with pytest.warns(js.JaxsemWarning, match="profile bound of square was not found"):
        table = fit.parameters(ci="profile").set_index("label")[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(table.loc["e"], np.exp(5 * table.loc["a"]), rtol=1e-6)
    np.testing.assert_allclose(table.loc["square"], [np.nan, table.loc["b", "ci_upper"] ** 2], rtol=1e-6)


def test_monte_carlo_bounds_are_quantiles_of_the_product_of_two_normals(hs):
    fit = js.sem(MEDIATION, hs)
    a, b = (stats.norm(*fit.parameters().set_index("label").loc[name, ["est", "se"]]) for name in "ab")
    found = bounds(fit, "ab", ci="monte_carlo", draws=100_000, seed=3)
    shares = [integrate.quad(lambda x, c=c: a.pdf(x) * b.cdf(c / x), 1e-9, 2, points=[a.mean()])[0] for c in found]
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=0.0015)
    np.testing.assert_array_equal(bounds(fit, "a", ci="monte_carlo"), bounds(fit, "a"))
    assert bounds(fit, "ab", ci="monte_carlo")[0] == bounds(fit, "ab", ci="monte_carlo", seed=0)[0] != found[0]


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        ({"se": "robust.sem"}, {"ci": "profile"}, "cannot go with robust"),
        ({}, {"ci": "profile", "seed": 1}, "go with ci='monte_carlo'"),
        ({}, {"ci": "bca"}, "ci cannot be"),
    ],
)
def test_what_has_no_such_interval_is_refused(hs, options, asked, message):
    with pytest.raises(js.JaxsemError, match=message):
        js.sem(MEDIATION, hs, **options).parameters(**asked)


def test_a_path_that_is_defined_has_the_interval_of_its_definition(hs):
    fit, columns = js.sem("x4 ~ x1; x5 ~ b*x4; x6 ~ c*x4; c := b*b", hs), ["se", "pvalue", "ci_lower", "ci_upper"]
    bootstrap = fit.bootstrap(50, seed=1)
    for table in (fit.parameters(ci="monte_carlo"), bootstrap.parameters()):
        path, definition = table.loc[table["label"] == "c", columns].to_numpy(float)
        np.testing.assert_array_equal(path, definition)
    assert path[0] == pytest.approx((bootstrap.estimates["x5~x4"] ** 2).std())
