"""What a fit shows, with names that try to break out of the page."""

import pytest

import jaxsem as js
from tests.inference.dense import FOUR_VARIABLES
from tests.models import HS

HOSTILE = ["<script>alert(1)</script>", 'a"];b', "$\\bad{$", "100% & {x}"]


@pytest.fixture
def fit(hs):
    data = hs.rename(columns=dict(zip(FOUR_VARIABLES, HOSTILE, strict=True)))
    data["school"] = data["school"].map({"Pasteur": "<img src=x>", "Grant-White": "$\\bad{$"})
    model = "`<b>f` =~ " + " + ".join(f"`{name}`" for name in HOSTILE)
    return js.sem(model, data, group="school", estimator="MLM")


def assert_escaped(html):
    assert "&lt;" in html
    assert not any(markup in html for markup in ("<script>alert", "<img src=x>", "<b>f"))


def test_names_stay_text_in_html(fit):
    summary = fit.summary(standardized=True, ci=True, r_squared=True)
    assert all(name in str(summary) for name in HOSTILE)
    for shown in (fit, summary, fit.mean_structure_test(), fit.residuals()["<img src=x>"]):
        assert_escaped(shown._repr_html_())


def test_names_stay_text_in_dot(fit):
    dot = fit.to_dot(group="$\\bad{$", standardized=True)
    assert 'a\\"];b' in dot
    assert 'a"];b' not in dot


def test_pictures_and_the_report(fit, tmp_path):
    pytest.importorskip("matplotlib")
    for kind in ("path", "residuals"):
        fit.plot(kind, group="$\\bad{$").savefig(tmp_path / "picture.png", dpi=30)
    fit.report(tmp_path / "fit.html")
    assert_escaped(page := (tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert "A picture is left out" not in page
    with pytest.raises(js.JaxsemError, match="no group 'third'"):
        fit.plot(group="third")


def test_the_summary_is_in_lavaans_order(hs):
    text = str(js.sem(HS, hs, estimator="MLM").summary(r_squared=True))
    parts = ["Estimator", "85.306", "80.872", "baseline model", "CFI", "Akaike", "Latent Variables", "Covariances"]
    places = [text.index(part) for part in (*parts, "Variances", "R-squared")]
    assert places == sorted(places)


def test_without_standard_errors_or_tests(hs):
    fit = js.sem(HS, hs, se="none", test="none")
    assert fit.parameters()["se"].isna().all()
    assert "Test statistic" not in str(fit.summary(standardized=True))
    with pytest.raises(js.JaxsemError, match="se='none'"):
        fit.vcov()
