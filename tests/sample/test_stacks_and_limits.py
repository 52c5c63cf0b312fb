"""Memory follows the cases however unequal the groups are, and what is too large is refused at once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsem as js
from jaxsem.sample import cases

MODEL = "f =~ x1 + x2 + x3 + x9"


def test_padding_does_not_outgrow_the_data():
    sizes = [200] * 10 + [100_000] + [3_000] * 19
    packed = cases.pack_cases([np.ones((size, 2)) for size in sizes], incomplete=False)
    assert packed.padded_rows < 1.5 * sum(sizes)
    assert packed.size.tolist() == sizes


@pytest.mark.parametrize("options", [{"estimator": "MLM"}, {"estimator": "MLR", "missing": "ml"}], ids=str)
def test_groups_in_several_stacks_have_the_numbers_of_one_stack(hs_missing, monkeypatch, options):
    large = pd.concat([hs_missing] * 6)
    data = pd.concat([hs_missing[:100].assign(g="a"), large.assign(g="b"), hs_missing[100:200].assign(g="c")])

    def results():
        fit = js.sem(MODEL, data, group="g", group_equal="loadings", **options)
        numbers = [fit.parameters()[["est", "se"]], fit.test().statistic]
        more = [] if "missing" in options else [fit.influence(), fit.bootstrap(4, seed=1).estimates]
        return len(fit._fitted.observed.cases.stacks), numbers + more

    one, expected = results()
    monkeypatch.setattr(cases, "_FEW_ROWS", 0)
    several, found = results()
    assert (one, several) == (1, 2)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


def test_auxiliary_variables_count_toward_the_limit_on_moments():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 153))).add_prefix("v")
    with pytest.raises(js.JaxsemError, match="11,934 moments; the limit is 10,000"):
        js.sem("f =~ v0 + v1 + v2", table, missing="robust.two.stage", auxiliary=list(table)[3:])


def test_a_parametric_bootstrap_of_a_billion_cases_is_refused(hs):
    fit = js.sem(MODEL, sample_cov=hs[["x1", "x2", "x3", "x9"]].cov(), sample_nobs=10**9)
    with pytest.raises(js.JaxsemError, match="4,000,000,000; the limit is 50,000,000"):
        fit.bootstrap(10, kind="parametric")
