"""Tables and figures as a paper needs them."""

import re

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxsem as js

TABLE = pd.DataFrame(
    {"lhs": ["=1+1", "a"], "op": ["=~", "~"], "group": None, "est": [1 / 3, 1e-17], "pvalue": [2.63e-78, 0.0]}
)
WAVES = range(1, 5)
CROSS_LAGGED = "\n".join(
    [f"RI{v} =~ " + " + ".join(f"1*{v}{t}" for t in WAVES) for v in "xy"]
    + [f"w{v}{t} =~ 1*{v}{t}; {v}{t} ~~ 0*{v}{t}" for v in "xy" for t in WAVES]
    + [f"wx{t} + wy{t} ~ 0.3*wx{t - 1} + 0.2*wy{t - 1}" for t in WAVES[1:]]
    + [f"wx{t} ~~ wy{t}" for t in WAVES]
    + ["RIx + RIy ~~ 0*wx1 + 0*wy1"]
)


def places(figure):
    return {text.get_text(): text.get_position() for text in figure.axes[0].texts}


def test_a_workbook_has_numbers_as_numbers_and_text_as_text(tmp_path):
    js.export_table(TABLE, tmp_path / "table.xlsx")
    header, first, _ = openpyxl.load_workbook(tmp_path / "table.xlsx").active.rows
    assert [cell.value for cell in header] == ["lhs", "op", "est", "pvalue"]
    assert [(cell.value, cell.data_type) for cell in first] == [
        ("=1+1", "s"),
        ("=~", "s"),
        (1 / 3, "n"),
        (2.63e-78, "n"),
    ]


def test_a_document_has_no_empty_column_and_no_exponent_beside_a_zero(tmp_path):
    js.export_table(TABLE, tmp_path / "table.docx")
    (table,) = docx.Document(tmp_path / "table.docx").tables
    assert [[cell.text for cell in row.cells] for row in table.rows] == [
        ["lhs", "op", "est", "pvalue"],
        ["=1+1", "=~", "0.333", "<0.001"],
        ["a", "~", "0.000", "<0.001"],
    ]


def test_a_cross_lagged_model_has_a_column_for_each_wave():
    data = js.simulate(CROSS_LAGGED.replace(" ~~ wy", " ~~ 0.2*wy") + "\nRIx ~~ 0.4*RIy", 500, seed=1)
    found = places(js.sem(CROSS_LAGGED.replace("0.3*", "").replace("0.2*", ""), data).plot())
    for wave in WAVES:
        across, down = np.transpose([found[f"{name}{wave}"] for name in ("x", "wx", "wy", "y")])
        assert np.ptp(across) == 0
        assert found["RIx"][1] < down[0] < down[1] < down[2] < down[3] < found["RIy"][1]


def test_the_structural_part_stands_where_the_user_says():
    fit = js.sem("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f + x9", js.datasets.load("holzinger_swineford"))
    found = places(fit.plot(structural=True, positions={"f": (1, 0), "x9": (1, 1), "g": (0, 1)}))
    assert "x1" not in found
    assert found["g"][0] < found["f"][0] == found["x9"][0]
    assert found["f"][1] < found["g"][1] == found["x9"][1]
    assert fit.to_dot(structural=True).count("ellipse") == 2
    for positions, message in (
        ({"f": (0, 0)}, "has none for g, x9"),
        ({"f": (0, 0), "g": (0, 0.1), "x9": (1, 1)}, "f and g on top of each other"),
        ({"f": "left", "g": (0, 1), "x9": (1, 1)}, "a pair"),
    ):
        with pytest.raises(js.JaxsemError, match=message):
            fit.plot(structural=True, positions=positions)


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in js.export_table(table).splitlines()[2:]]


def test_a_small_number_has_an_exponent_only_where_it_could_matter():
    table = pd.DataFrame({"est": [2e-4, 2e-4, -1.8e-16, 1e9], "se": [0.03, 1e-5, 0, 1e7], "cfi_diff": -2e-5, "df": 8.0})
    assert cells(table)[:3] == [
        ["0.000", "0.030", "0.000", "8"],
        ["2.00e-04", "1.00e-05", "0.000", "8"],
        ["0.000", "0.000", "0.000", "8"],
    ]


def test_a_summary_and_a_diagram_show_neither_rounding_error_nor_a_tiny_pvalue(hs):
    fit = js.sem("f =~ x1 + x2 + x3 + x4 + x5; f ~ x6", hs.assign(x6=hs["x6"] - hs["x6"].mean()), meanstructure=True)
    assert 0 < abs(fit.parameters().query("lhs == 'x6' and op == '~1'")["est"].item()) < 1e-14
    assert re.findall(r"\de[-−]\d+", fit.summary() + fit.to_dot()) == []
    assert re.search(r"P-value +<0.001 +<0.001", fit.summary())


def test_a_result_by_group_and_one_with_a_table_are_exported_as_they_are(hs):
    shares = js.sem("x2 ~ x1", hs, group="school").r_squared()
    assert cells(shares) == [[school, "x2", f"{share['x2']:.3f}"] for school, share in shares.items()]
    parallel = js.parallel_analysis(hs.loc[:, "x1":"x4"], replications=20, seed=1)
    assert cells(parallel) == cells(parallel.table)


def test_a_grid_stacks_the_numbers_of_its_cells_beside_a_method_that_is_a_function():
    methods = {"ML": {}, "mine": lambda frame: {"f=~b": 1.0}}
    grid = js.monte_carlo("f =~ 1*a + 0.8*b + 0.8*c + 0.8*d", n=100, replications=5, seed=1, methods=methods)
    pd.testing.assert_frame_equal(grid.tests().drop(columns="method"), grid["ML"].tests().reset_index(drop=True))
    for name in ("fit_measures", "standardized"):
        stacked = getattr(grid, name)()
        assert set(stacked.pop("method")) == {"ML"}
        pd.testing.assert_frame_equal(stacked, getattr(grid["ML"], name)().reset_index())


def test_a_random_slope_is_drawn_alone_over_its_predictor_and_exported_without_a_zero():
    text = 'level: 1\n y ~ rv("s")*x\nlevel: 2\n y ~ 0.3*w; s ~ 0.4*w'
    fit = js.sem(re.sub(r"0\.\d\*", "", text), js.simulate(text, 400, clusters=40, seed=1), cluster="cluster")
    assert [axes.get_title() for axes in fit.plot("moderation").axes] == ["y ~ x, level 1"]
    assert cells(fit.parameters())[0] == ["y", "\\~", "x", "1", "s", *[""] * 6]


def test_simple_slopes_are_pooled_as_a_defined_parameter_is(hs):
    generator = np.random.default_rng(1)
    copies = js.Imputations([hs.assign(x3=hs["x3"] + generator.normal(0, 0.5, len(hs))) for _ in range(3)])
    pooled, columns = js.sem("x3 ~ a*x1 + x2 + b*x1:x2; slope := a + 4*b", copies), ["est", "se", "df", "ci_lower"]
    np.testing.assert_allclose(pooled.at(x2=4)[columns].iloc[0], pooled.parameters()[columns].iloc[-1])
    at, drawn = pooled.plot("moderation", moderator="x2").axes[0].lines[0].get_data()
    assert np.interp(4, at, drawn) == pytest.approx(pooled.parameters()["est"].iloc[-1])
    assert set(places(pooled.plot(structural=True))) >= {"x1", "x3"}
