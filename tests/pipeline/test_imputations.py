"""Pooled results against the rules applied by hand to separate fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js
from jaxsem import corrections
from jaxsem.cli import main
from jaxsem.pipeline import imputed
from jaxsem.pipeline.fitting import fit
from tests.models import HS, HS_VARIABLES

COUNT = 4
WORRY = "worry =~ w1 + w2 + w3; calm =~ c1 + c2 + c3"


@pytest.fixture
def frames(hs):
    generator, values = np.random.default_rng(5), hs[HS_VARIABLES]
    missing = generator.random(values.shape) < 0.15
    return [values + missing * generator.standard_normal(values.shape) for _ in range(COUNT)]


def d4(statistics, stacked, df, scale=1.0):
    increase = (COUNT + 1) / (df * scale * (COUNT - 1)) * (np.mean(statistics) - stacked / COUNT)
    statistic, df2 = stacked / COUNT / df / (1 + increase) / scale, df * (COUNT - 1) * (1 + 1 / increase) ** 2
    return pytest.approx((statistic, df2, stats.f.sf(statistic, df, df2)), rel=1e-5)


def figures(test):
    return test.statistic, test.df2, test.pvalue


def test_the_estimates_follow_rubins_rules(frames):
    text = HS.replace("x2", "a*x2") + "twice := 2*a"
    pooled, tables = js.cfa(text, js.Imputations(frames)), [js.cfa(text, frame).parameters() for frame in frames]
    free = tables[0]["se"] > 0
    estimates, errors = (np.array([table.loc[free, name] for table in tables]) for name in ("est", "se"))
    within, between = (errors**2).mean(0), (1 + 1 / COUNT) * estimates.var(0, ddof=1)
    df = (COUNT - 1) * (1 + within / between) ** 2
    reference, found = stats.t(df, estimates.mean(0), np.sqrt(within + between)), pooled.parameters()
    expected = {"est": estimates.mean(0), "se": np.sqrt(within + between), "df": df, "pvalue": 2 * reference.cdf(0)}
    expected |= {"ci_upper": reference.ppf(0.975), "fmi": 1 - (df + 1) / (df + 3) * within / (within + between)}
    np.testing.assert_allclose(found.loc[free, list(expected)], pd.DataFrame(expected), rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(np.diag(pooled.vcov()), (within + between)[:-1], rtol=1e-5)
    assert found.loc[~free, ["est", "se", "ci_lower"]].to_numpy().tolist() == [[1, 0, 1]] * 3


def test_only_the_first_and_an_improper_solution_are_fitted_alone(frames, monkeypatch):
    alone, improper = [], frames[1].assign(x4=frames[1]["x5"] + frames[1]["x6"] + 0.2 * frames[1]["x4"])
    monkeypatch.setattr(imputed, "fit", lambda analysis: alone.append(analysis) or fit(analysis))
    with pytest.warns(js.JaxsemWarning, match=r"not admissible.*1 of 5 imputations"):
        pooled = js.cfa(HS, js.Imputations([*frames, improper]))
    assert [id(one) for one in alone] == [id(pooled.fits[place]._fitted.analysis) for place in (0, -1)]


@pytest.mark.parametrize("estimator", ["ML", "MLM"])
def test_the_likelihood_ratio_is_pooled_by_d4_and_then_scaled(frames, estimator):
    texts = HS, HS + "visual =~ x9"
    narrow, wide = (js.cfa(text, js.Imputations(frames), estimator=estimator) for text in texts)
    stacked = [js.cfa(text, pd.concat(frames)).test().statistic for text in texts]
    own, other = (np.array([fit.test("standard").statistic for fit in pooled.fits]) for pooled in (narrow, wide))
    name, method = narrow.fits[0].test().name, js.compare(narrow.fits[0], wide.fits[0]).name
    assert figures(narrow.test(name)) == d4(own, stacked[0], 24, np.mean([fit.test().scale for fit in narrow.fits]))
    scale = np.mean([js.compare(*pair).scale for pair in zip(narrow.fits, wide.fits, strict=True)])
    assert figures(js.compare(wide, narrow, method)) == d4(own - other, stacked[0] - stacked[1], 1, scale)


def test_two_levels_are_stacked_with_clusters_of_their_own_and_names_in_any_case():
    pupils, generator = js.datasets.load("pupils"), np.random.default_rng(1)
    text = "level: 1\nw =~ y1 + y2 + y3 + y4\nlevel: 2\nb =~ y1 + y2 + y3 + y4"
    frames = [pupils.assign(y1=pupils["y1"] + 0.4 * generator.normal(size=len(pupils))) for _ in range(COUNT)]
    stacked = pd.concat(frame.assign(school=frame["school"].astype(str) + f"-{k}") for k, frame in enumerate(frames))
    with pytest.warns(js.JaxsemWarning, match="letter case.*1 of 4 imputations"):
        pooled = js.sem(text, js.Imputations([*frames[:-1], frames[-1].rename(columns=str.upper)]), cluster="school")
    statistics = [fit.test().statistic for fit in pooled.fits]
    whole = js.sem(text, stacked, cluster="school").test().statistic
    assert figures(pooled.test("standard")) == d4(statistics, whole, 4)


def test_copies_of_two_level_data_give_its_own_calibrated_test():
    pupils, text = js.datasets.load("pupils"), "level: 1\nw =~ y1 + y2 + y3 + y4\nlevel: 2\nb =~ y1 + y2 + y3 + y4"
    pooled, single = (js.sem(text, data, cluster="school") for data in (js.Imputations([pupils] * 2), pupils))
    assert pooled.test("calibrated").statistic == pytest.approx(single.test("calibrated").statistic, rel=1e-6)


def test_a_pooled_test_of_least_squares_does_not_depend_on_the_units(frames):
    small, large = (
        js.cfa(HS, js.Imputations([frame * unit for frame in frames]), estimator="ULSMV") for unit in (1, 30)
    )
    for name in ("scaled.shifted", "peba", "browne.residual.nt", "adf.f"):
        assert figures(large.test(name)) == pytest.approx(figures(small.test(name)), rel=1e-4)


def test_the_pooled_indices_of_ordinal_items_lie_among_those_of_the_imputations():
    items, generator = js.datasets.load("questionnaire").loc[:, "w1":"c3"], np.random.default_rng(1)
    frames = [pd.concat([items[:450], items.sample(150, replace=True, random_state=generator)]) for _ in range(8)]
    pooled = js.cfa("f =~ w1 + w2 + w3 + c1 + c2 + c3", js.Imputations(frames), ordered=True)
    names = ["cfi", "cfi_scaled", "cfi_robust", "rmsea", "rmsea_scaled", "rmsea_robust", "srmr"]
    each, found = pd.DataFrame([fit.fit_measures()[names] for fit in pooled.fits]), pooled.fit_measures()[names]
    assert found.between(each.min(), each.max()).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("holzinger_swineford", {"estimator": "MLMVS"}),
        ("holzinger_swineford", {"estimator": "WLS"}),
        ("holzinger_swineford", {"estimator": "ULS"}),
        ("holzinger_swineford_missing", {"missing": "ml", "cluster": "room", "sampling_weights": "weight"}),
        ("questionnaire", {"ordered": True, "cluster": "room"}),
    ],
)
def test_identical_imputations_give_every_measure_of_the_single_fit(name, options):
    data = js.datasets.load(name).assign(room=lambda d: d.index // 3, weight=lambda d: 1 + d.index % 4)
    text = WORRY if name == "questionnaire" else HS
    pooled, fit = js.cfa(text, js.Imputations([data] * 3), **options), js.cfa(text, data, **options)
    pd.testing.assert_series_equal(pooled.fit_measures(), fit.fit_measures(), rtol=1e-5)
    for test in fit.tests().values():
        assert pooled.test(test.name).pvalue == pytest.approx(test.pvalue, rel=1e-5, nan_ok=True)


def test_categories_are_matched_by_their_labels():
    items = js.datasets.load("questionnaire")
    with pytest.raises(js.JaxsemError, match="of 'c1' are '2', '3', '4', and in the first '1', '2', '3'"):
        js.cfa(
            WORRY, js.Imputations([items.assign(c1=items.c1.clip(*ends)) for ends in ((1, 3), (2, 4))]), ordered=True
        )
    as_text = items.assign(c1=pd.Categorical(items.c1.astype(str), ordered=True))
    pooled = js.cfa(WORRY, js.Imputations([items, as_text]), ordered=True)
    assert pooled.test().pvalue == pytest.approx(pooled.fits[0].test().pvalue)
    with pytest.raises(js.JaxsemError, match="of 'c1' are '4', '3', '2', '1'"):
        js.cfa(
            WORRY,
            js.Imputations([items, as_text.assign(c1=as_text.c1.cat.reorder_categories(list("4321")))]),
            ordered=True,
        )


def test_a_fit_that_was_saved_with_d2_keeps_it(frames, tmp_path):
    js.cfa(HS, js.Imputations(frames), estimator="MLM", **{corrections.OPTION: []}).save(tmp_path / "pooled.zip")
    pooled = js.load(tmp_path / "pooled.zip")
    scaled = np.array([fit.test().statistic for fit in pooled.fits])
    increase, test = 1.25 * np.sqrt(scaled).var(ddof=1), pooled.test()
    assert test.name == "satorra.bentler (D2)"
    assert test.statistic == pytest.approx((scaled.mean() / 24 - 5 / 3 * increase) / (1 + increase))
    assert test.df2 == pytest.approx(24 ** (-3 / 4) * 3 * (1 + 1 / increase) ** 2)
    assert pooled.fit_measures()["chisq_scaled"] == pytest.approx(24 * test.statistic)


def test_copies_of_one_data_set_give_its_own_fit_also_when_saved(hs, tmp_path):
    # The groups come in another order in the second copy.
    js.cfa(HS, js.Imputations([hs, hs[::-1]]), group="school").save(tmp_path / "pooled.zip")
    pooled, fit = js.load(tmp_path / "pooled.zip"), js.cfa(HS, hs, group="school")
    columns, measures = ["est", "se", "ci_lower", "std_all"], pooled.fit_measures()
    np.testing.assert_allclose(pooled.parameters(True)[columns], fit.parameters(True)[columns], atol=1e-6)
    np.testing.assert_allclose(measures, fit.fit_measures()[measures.index], rtol=1e-6)
    assert "standard (D4)" in pooled.summary()


def test_a_factor_keeps_its_sign_where_its_first_loading_does_not(hs):
    noise = np.random.default_rng(1).standard_normal(len(hs))
    frames = [hs.assign(x4=noise + sign * 0.1 * hs["x4"]) for sign in (2, -2)]
    loadings = js.cfa(HS, js.Imputations(frames), std_lv=True).parameters().query("lhs == 'textual' and op == '=~'")
    assert (loadings["est"][1:] > 0.8).all()


def test_what_cannot_be_pooled_is_refused(hs):
    for call, message in (
        (lambda: js.Imputations(hs), "list of two or more"),
        (lambda: js.cfa(HS, js.Imputations([hs, hs[:200]])), "Imputation 2 has 200 usable cases"),
        (lambda: js.cfa(HS, js.Imputations([hs, hs.drop(columns="x1")])), "In imputation 2"),
        (lambda: js.cfa(HS, js.Imputations([hs, hs]), se="bootstrap"), "cannot be pooled with a bootstrap"),
        (lambda: js.sam(HS, js.Imputations([hs, hs])), "Only sem"),
    ):
        with pytest.raises(js.JaxsemError, match=message):
            call()


def test_the_command_pools_files_and_the_diagram_has_the_pooled_estimates(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.txt").write_text(HS)
    for number, frame in enumerate(frames):
        frame.to_csv(f"{number}.csv", index=False)
    command = ["fit", "model.txt", "--no-cache", "--imputations", *(f"{number}.csv" for number in range(COUNT))]
    assert main([*command, "--table", "table.csv"]) == 0
    pooled = js.cfa(HS, js.Imputations(frames))
    assert pooled.summary() in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv("table.csv")["fmi"], pooled.parameters()["fmi"], atol=1e-3)
    assert {f"{one:.2f}" for one in pooled.parameters()["est"][1:3]} <= {
        one.get_text() for one in pooled.plot().axes[0].texts
    }
    assert main([*command, "--json"]) == 1
