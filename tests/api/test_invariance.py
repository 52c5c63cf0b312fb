"""What `invariance` keeps and finds, in samples whose faults are known, and the picture of trajectories."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxsem as js
from jaxsem.cli import main
from tests.models import HS, HS_VARIABLES

WAVES = ["f1", "f2", "f3"]
MODEL = "; ".join(f"f{t} =~ a{t} + b{t} + c{t} + d{t}" for t in (1, 2, 3))
CUTS = [-1.0, -0.2, 0.5, 1.2]


@pytest.fixture(scope="module")
def panel():
    """At the third wave the marker loads 1.3 and not 0.8, and the intercept of c is 0.5 and not 0."""
    generator = np.random.default_rng(1)
    factors = generator.multivariate_normal([0, 0.2, 0.4], 0.5 + 0.5 * np.eye(3), 3000)
    columns = {}
    for item in "abcd":
        shared = generator.normal(0, 0.3, 3000)
        for t, factor in enumerate(factors.T, 1):
            loading, intercept = {"a3": (1.3, 0), "c3": (0.8, 0.5)}.get(f"{item}{t}", (0.8, 0))
            columns[f"{item}{t}"] = intercept + loading * factor + shared + generator.normal(0, 0.4, 3000)
    return pd.DataFrame(columns)


def test_the_faults_over_waves_are_found_and_can_be_released(panel):
    table = js.invariance(MODEL, panel, waves={"f": WAVES})
    assert table.faults() == ["f2=~a2", "f3=~a3", "c2~1", "c3~1"]
    partial = js.invariance(MODEL, panel, waves=WAVES, group_partial=["f3=~a3", "c3~1"])
    assert partial["df_diff"][1:].tolist() == [5, 5, 8]
    assert partial["pvalue"].min() > 0.01
    freed = js.invariance(MODEL, panel, waves=WAVES, group_partial=["c1~1", "c2~1", "c3~1", "f1=~a1"])
    assert freed["df_diff"][1:].tolist() == [5, 4, 8]
    sizes = table.dmacs()
    assert sizes.loc[("f3", "c1")].tolist() == pytest.approx([0.5 / np.sqrt(0.89)] * 2, abs=0.04)
    assert sizes.loc[("f3", "a1"), "dmacs"] == pytest.approx(
        0.5 * np.sqrt(1.16) / np.sqrt([0.89, 1.94]).mean(), abs=0.04
    )
    assert sizes.drop([("f3", "a1"), ("f3", "c1")])["dmacs"].max() < 0.06


def test_the_faults_of_ordinal_items_in_groups_are_found(panel):
    groups = [
        panel.filter(like=t).set_axis(list("abcd"), axis=1).apply(lambda y: np.searchsorted(CUTS, y)) for t in "13"
    ]
    data = pd.concat([groups[0][:1500].assign(g="early"), groups[1][1500:].assign(g="late")])
    table = js.invariance("f =~ a + b + c + d", data, group="g", ordered=True)
    assert table.faults() == ["f=~a", "c~1"]
    partial = js.invariance("f =~ a + b + c + d", data, group="g", ordered=True, group_partial=table.faults())
    assert partial["df_diff"][1:].tolist() == [8, 2, 2]
    assert partial["pvalue"].min() > 0.01
    common = 0.8 * np.random.default_rng(0).normal(0.4, 1, (100_000, 1))
    gaps = (ndtr((common + 0.5 - CUTS) / 0.5) - ndtr((common - CUTS) / 0.5)).sum(1)
    expected = np.array([np.sqrt((gaps**2).mean()), gaps.mean()]) / data.groupby("g")["c"].std().mean()
    np.testing.assert_allclose(table.dmacs().loc["late", "c"], expected, atol=0.06)


def test_the_table_is_a_frame_that_keeps_its_fits_also_when_saved(hs, tmp_path):
    table = js.invariance(HS, hs, group="school")
    table.save(tmp_path / "table.zip")
    loaded = js.load(tmp_path / "table.zip")
    pd.testing.assert_frame_equal(loaded, table)
    assert loaded.fits["scalar"].test("standard").statistic == pytest.approx(table.loc["scalar", "chisq"])
    assert [" ".join(str(fit.summary()).split()).count("Reference group Pasteur") for fit in loaded.fits.values()] == [
        0,
        0,
        1,
        1,
    ]
    assert {type(table.round(2)), type(pickle.loads(pickle.dumps(table)))} == {pd.DataFrame}


def test_imputations_give_pooled_fits_and_tests(hs_missing):
    imputations = js.impute(hs_missing, 3, 1, variables=HS_VARIABLES, group="school")
    text = "f =~ x1 + x2 + x3 + x9"
    table = js.invariance(text, imputations, group="school", method="standard")
    equal = {"group": "school", "group_equal": ["loadings", "intercepts"]}
    scalar, partial = (js.cfa(text, imputations, **equal, **more) for more in ({}, {"group_partial": "x3~1"}))
    test = js.compare(js.cfa(text, imputations, group="school", group_equal="loadings"), scalar, "standard")
    assert table.loc["scalar", ["chisq_diff", "pvalue"]].tolist() == pytest.approx([3 * test.statistic, test.pvalue])
    assert table.item_tests().loc[("scalar", "x3"), "pvalue"] == pytest.approx(
        js.compare(scalar, partial, "standard").pvalue, rel=1e-3
    )


def test_waves_that_do_not_match_are_refused_or_named(panel):
    for text, options, message in (
        (MODEL, {"waves": "f1"}, "two or more distinct factors"),
        (MODEL, {"waves": ["f1", "F2"]}, "no factor of the model. Did you mean 'f2'"),
        (MODEL.replace(" + d2", ""), {"waves": WAVES}, "f1 has 4, f2 has 3"),
        (MODEL, {"waves": WAVES, "permutations": 99}, "not with waves"),
        (MODEL, {"waves": WAVES, "group_partial": "f1~~f2"}, "no step holds equal"),
        (MODEL, {"long_fac_names": WAVES}, r"no option 'long_fac_names'\. For invariance over time"),
        (MODEL, {"long_par_names": WAVES}, r"no option 'long_par_names'\.$"),
    ):
        with pytest.raises(js.JaxsemError, match=message):
            js.invariance(text, panel, **options)
    with pytest.warns(js.JaxsemWarning, match="a1 = b2, b1 = a2"):
        js.invariance(MODEL.replace("a2 + b2", "b2 + a2"), panel, waves=["f1", "f2"])


def test_the_command_takes_waves_and_names_the_items(panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.txt").write_text("f1 =~ a1 + b1 + c1 + d1; f3 =~ a3 + b3 + c3 + d3")
    panel.to_csv("panel.csv", index=False)
    command = ["invariance", "model.txt", "panel.csv", "--waves", "f1,f3", "--items", "--no-cache"]
    assert main([*command, "--json", "--save", "table.zip"]) == 0
    assert json.loads(capsys.readouterr().out)["faults"] == js.load("table.zip").faults() == ["f3=~a3", "c3~1"]
    assert main(command) == 0
    assert "--group-partial 'f3=~a3' 'c3~1'" in capsys.readouterr().out


def test_trajectories_have_the_fitted_means_at_the_slopes_times(panel):
    fit = js.growth("i =~ 1*b1 + 1*b2 + 1*b3; s =~ 0*b1 + 1*b2 + 2.5*b3", panel, warn=False)
    (axes,) = fit.plot("trajectories").axes
    np.testing.assert_allclose(axes.lines[-2].get_data(), [[0, 1, 2.5], fit.implied().mean])
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), panel[["b1", "b2", "b3"]].mean())
    with pytest.raises(js.JaxsemError, match="a factor that loads 1"):
        js.cfa(MODEL, panel).plot("trajectories")


def test_trajectories_follow_each_cases_own_times_and_not_the_placeholders_of_missed_waves():
    generator = np.random.default_rng(1)
    times = np.arange(3) + generator.uniform(0, 0.5, (200, 3))
    scores = generator.normal(1, 1, (200, 1)) + generator.normal(2, 0.5, (200, 1)) * times
    data = pd.DataFrame(np.hstack([scores + generator.normal(0, 0.5, (200, 3)), times]), columns=list("abctuv"))
    data.loc[:99, ["c", "v"]] = np.nan, 0.0
    fit = js.growth("i =~ 1*a + 1*b + 1*c; s =~ data.t*a + data.u*b + data.v*c", data, missing="ml")
    *cases, curve = fit.plot("trajectories").axes[0].lines
    means, typical = fit.parameters().query("op == '~1'").set_index("lhs")["est"], times.mean(0)
    typical[2] = times[100:, 2].mean()
    np.testing.assert_allclose(curve.get_data(), [typical, means["i"] + means["s"] * typical])
    for when, values in (case.get_data() for case in cases):
        np.testing.assert_array_equal(when, times[data["a"] == values[0]][0, : len(values)])


def test_each_class_has_its_own_trajectory_and_cases():
    generator, times = np.random.default_rng(1), np.array([0, 1, 4])
    slopes = np.repeat([3.0, -3.0], [70, 50])[:, None]
    data = pd.DataFrame(generator.normal(size=(120, 1)) + slopes * times + generator.normal(size=(120, 3)))
    text = "i =~ 1*a + 1*b + 1*c; s =~ 0*a + 1*b + 4*c; s ~~ 0*s + 0*i"
    fit = js.growth(text, data.set_axis(list("abc"), axis=1), classes=2, class_equal=["residuals", "lv.variances"])
    panels = fit.plot("trajectories").axes
    assert [axes.get_title() for axes in panels] == ["a to c in class 1 (58%)", "a to c in class 2 (42%)"]
    for axes, sign, (_, profile) in zip(panels, (1, -1), fit.profiles().groupby("class"), strict=True):
        *cases, curve = axes.lines
        np.testing.assert_allclose(curve.get_data(), [times, profile["est"]])
        assert {np.sign(case.get_ydata()[-1]) for case in cases} == {sign}


def test_anova_tests_a_plain_model_against_a_moderated_one_without_a_warning(hs):
    moderated = js.sem("x2 ~ b*x1; b := b0 + b1*data.x3; new(b0, b1)", hs)
    plain = js.sem("x2 ~ x1", hs, meanstructure=True)
    assert js.anova(plain, moderated)["pvalue"].iloc[1] == js.compare(plain, moderated).pvalue
