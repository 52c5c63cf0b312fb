"""`Fit.influence` approaches leave-one-out refitting as the sample grows."""

import numpy as np
import pandas as pd
import pytest

import jaxsem as js

NAMES = ["x1", "x2", "x3", "x9"]
MODEL = "f =~ x1 + a*x2 + b*x3 + x9; product := a*b"


def relative_error(data, cases, sharp=False, **options):
    """The largest error of the influence, relative to the largest change, in the estimates and in the statistic.

    `sharp` also doubles and triples each case, which cancels the second and third order of the change.
    """

    def results(fit):
        table = fit.parameters()
        return np.append(table["est"][table["se"] > 0], fit.test("standard").statistic)

    def with_copies(case, copies):
        return results(js.sem(model, pd.concat([data, data.loc[[case] * copies]]), **options))

    model = MODEL.replace("a*x2 + b*x3", "c(a, a)*x2 + c(b, b)*x3") if "group" in options else MODEL
    fit = js.sem(model, data, **options)
    influence = fit.influence()
    assert influence.index.equals(data.index)
    assert list(influence.columns[-2:]) == ["product", "chisq"]
    changes = np.array([results(fit) - results(js.sem(model, data.drop(case), **options)) for case in cases])
    if sharp:
        doubled, tripled = (np.array([with_copies(case, k) - results(fit) for case in cases]) for k in (1, 2))
        changes = changes / 3 + doubled - tripled / 6
    errors = np.abs(influence.loc[cases].to_numpy() - changes)
    return np.array([errors[:, part].max() / np.abs(changes[:, part]).max() for part in (slice(-1), -1)])


def test_the_error_falls_as_one_over_the_sample_size(hs):
    small, large = (relative_error(pd.concat([hs[:100]] * k, ignore_index=True), [0, 5, 9]) for k in (1, 3))
    assert (large < small / 2.5).all()
    assert (relative_error(hs, [0, 5, 9], sharp=True) < 0.01).all()


@pytest.mark.parametrize(
    "options",
    [{"moments": js.StudentT(4), "group": "school", "group_equal": ["loadings"]}, {"missing": "ml"}],
    ids=["robust groups", "fiml"],
)
def test_with_robust_moments_in_groups_and_with_fiml(hs, options):
    data = hs.sample(frac=1, random_state=0)
    if "missing" in options:
        data[NAMES] = data[NAMES].mask(np.random.default_rng(0).random((301, 4)) < 0.15)
    assert (relative_error(data.dropna(subset=NAMES, how="all"), [0, 5, 200, 250], sharp=True, **options) < 0.01).all()


def test_it_needs_rows(hs):
    with pytest.raises(js.JaxsemError, match="raw data"):
        js.sem(MODEL, sample_cov=hs[NAMES].cov(), sample_nobs=301).influence()
