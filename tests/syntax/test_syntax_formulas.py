"""Formulas, modifiers, blocks and the layout of model text."""

import pytest

from jaxsem.errors import JaxsemError
from jaxsem.syntax import FREE, Modifiers, Position, Relation, parse, parse_parameter, quote_name

PLAIN = "f =~ x1 + -1*x2\nx1 ~~ a*x2\nd := a^2 - 1"


def relations(text):
    (block,) = parse(text).blocks
    assert block.name is None
    return block.relations


def parameters(text):
    return [(relation.lhs, relation.op, relation.rhs) for relation in relations(text)]


def test_each_operator_and_several_names_on_the_left():
    assert parameters("f =~ a + b; y + z ~ 1 + f; a ~~ b") == [
        ("f", "=~", "a"),
        ("f", "=~", "b"),
        ("y", "~1", ""),
        ("y", "~", "f"),
        ("z", "~1", ""),
        ("z", "~", "f"),
        ("a", "~~", "b"),
    ]


def test_zero_is_a_fixed_intercept_or_a_factor_without_indicators():
    assert relations("y ~ 0; f =~ 0") == (Relation("y", "~1", "", Modifiers(values=(0.0,))), Relation("f", "=~", ""))


@pytest.mark.parametrize("modifier", ["c(0, 0)", "0", "2", "c(0, NA)", "NA", "a*0"])
def test_a_value_before_a_zero_intercept_takes_its_place(modifier):
    assert relations(f"y ~ x + {modifier}*0") == relations(f"y ~ x + {modifier}*1")


def test_a_label_before_a_zero_frees_the_intercept_with_a_warning():
    with pytest.warns(UserWarning, match="not fixed to zero"):
        assert relations("y ~ a*0") == relations("y ~ a*1")


def test_a_factor_without_indicators_may_repeat_its_zero():
    assert relations("f =~ c(0, 0)*0") == relations("f =~ 0")


@pytest.mark.parametrize(
    ("prefix", "expected"),
    [
        ("", {}),
        ("NA*", {"values": (FREE,)}),
        ("-1*", {"values": (-1.0,)}),
        ("(-1)*", {"values": (-1.0,)}),
        (".5*", {"values": (0.5,)}),
        ("1e-3*", {"values": (0.001,)}),
        ("1/4*", {"values": (0.25,)}),
        ("(1 - 0.5^2)*", {"values": (0.75,)}),
        ("sqrt(4)*", {"values": (2.0,)}),
        ("fixed(3)*", {"values": (3.0,)}),
        ("lambda*", {"labels": ("lambda",)}),
        ("in*", {"labels": ("in",)}),
        ("c*", {"labels": ("c",)}),
        ("E*", {"labels": ("E",)}),
        ("start*", {"labels": ("start",)}),
        ("(a)*", {"labels": ("a",)}),
        ('"a # b; c"*', {"labels": ("a # b; c",)}),
        ("`NA`*", {"labels": ("NA",)}),
        ("label('a')*", {"labels": ("a",)}),
        ('label(c("a", ""))*', {"labels": ("a", None)}),
        ("0.5?", {"starts": (0.5,)}),
        ("-0.5?k*", {"starts": (-0.5,), "labels": ("k",)}),
        ("start(2)*k*", {"starts": (2.0,), "labels": ("k",)}),
        ("start(1, 2)*", {"starts": (1.0, 2.0)}),
        ("start(c(NA, 2))*", {"starts": (None, 2.0)}),
        ("c(1, k)*", {"values": (1.0, None), "labels": (None, "k")}),
        ("c(0, 2*3)*", {"values": (0.0, 6.0)}),
        ("c(1, NA)*c(a, b)*", {"values": (1.0, FREE), "labels": ("a", "b")}),
        ("c(a, b)*c(1, NA)*", {"values": (1.0, FREE), "labels": ("a", "b")}),
        ('equal("f=~x2")*', {"equals": ("f=~x2",)}),
        ('equal(c("", "f=~x2"))*', {"equals": (None, "f=~x2")}),
    ],
)
def test_modifiers_on_a_loading_and_on_an_intercept(prefix, expected):
    assert relations(f"f =~ {prefix}x; y ~ {prefix}1") == (
        Relation("f", "=~", "x", Modifiers(**expected)),
        Relation("y", "~1", "", Modifiers(**expected)),
    )


def test_repeats_merge_within_a_formula_only():
    assert relations("f =~ NA*x + a*x") == (Relation("f", "=~", "x", Modifiers(values=(FREE,), labels=("a",))),)
    assert parameters("a + b ~~ a + b") == [("a", "~~", "a"), ("a", "~~", "b"), ("b", "~~", "b")]
    assert len(relations("f =~ NA*x; f =~ a*x")) == 2


def test_merging_spreads_one_entry_over_groups():
    here = Position(3, 7)
    assert Modifiers(values=(1.0,)).merged(Modifiers(values=(None, 1.0)), here) == Modifiers(values=(1.0, 1.0))
    with pytest.raises(JaxsemError, match=r"line 3, column 7: .*two values, 1 and NA"):
        Modifiers(values=(1.0,)).merged(Modifiers(values=(1.0, FREE)), here)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + PLAIN,
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ";;") + ";",
        PLAIN.replace("\n", " # it's; y ~ z\n\n! f =~ q\n"),
        PLAIN.replace(" ", ""),
        PLAIN.replace(" ", "\t\u00a0"),
        PLAIN.replace("=~", "= ~").replace("~~", "~ ~"),
        PLAIN.replace("+", "+ # more\n\n").replace("=~", "=~\n"),
        PLAIN.replace("+", "\n+").replace("=~", "\n=~").replace("- 1", "\n- 1"),
        PLAIN.replace("+", "+\n+"),
        PLAIN.replace("~", "\u02dc").replace("-", "\u2212").replace("*", "\u2217").replace("^", "\u02c6"),
        PLAIN.replace("~", "\u223c").replace("-", "\u2013").replace("a*", "“a”*"),
        PLAIN.replace("~", " \u0303"),
        PLAIN.replace("~", "\uff5e").replace("+", "\uff0b"),
        "\u200b".join(PLAIN),
    ],
    ids=ascii,
)
def test_layout_and_look_alikes_change_nothing(text):
    assert parse(text) == parse(PLAIN)
    assert hash(parse(text)) == hash(parse(PLAIN))


@pytest.mark.parametrize(
    "name", ["âge", "a\u0303o", "x.1_b", ".p3.", "視覚", "हिन्दी", "น้ำ", "می\u200cروم", "ﬁt", "x²", "group", "level"]
)
def test_names_are_kept_as_written(name):
    assert parameters(f"{name} ~ {name}2") == [(name, "~", name + "2")]
    assert quote_name(name) == name


@pytest.mark.parametrize("name", ["reaction time", "2back", "1", "a#b;c", "pre–post", "a\u00a0b", "a\u200bb", "y~x"])
def test_backticks_keep_any_name(name):
    assert quote_name(name) == f"`{name}`"
    assert parameters(f"`{name}` ~ `{name}`") == [(name, "~", name)]


def test_group_blocks():
    model = parse(
        "group: Grant–White school # first\ny ~ a*x\nd := a\n"
        "Group : 'B; #2'\ny ~ z\ngroup: 3; y ~ 1\ngroup: Women's <30\ny ~ w\na > 0"
    )
    assert [(block.name, [relation.rhs for relation in block.relations]) for block in model.blocks] == [
        ("Grant–White school", ["x"]),
        ("B; #2", ["z"]),
        ("3", [""]),
        ("Women's <30", ["w"]),
    ]
    assert (len(model.definitions), len(model.constraints)) == (1, 1)
    assert parse("group := a").definitions[0].name == "group"


def test_a_relation_points_at_its_variable():
    positions = [str(relation.position) for relation in relations("# note\nf =~ x1 +\n   a*x2")]
    assert positions == ["line 2, column 6", "line 3, column 6"]


def test_parameter_names():
    assert parse_parameter("x3~1") == ("x3", "~1", "")
    assert parse_parameter(" f =~ `x 2` ") == ("f", "=~", "x 2")
    assert parse_parameter("a~~b") == ("a", "~~", "b")


@pytest.mark.parametrize("text", ["", "x3", "f =~ a + b", "f =~ 2*a", "a == b", "a ~ b; d := 1", "u | t1 + t2"])
def test_what_is_not_one_parameter(text):
    with pytest.raises(JaxsemError, match="does not name one parameter"):
        parse_parameter(text)
