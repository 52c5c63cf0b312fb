"""Equal intercepts free those latent means of the later groups that they identify, and no others."""

import pytest

from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions
from jaxsem.syntax import parse

FIRST = "a =~ x1 + x2 + x3; b =~ x4 + x5 + x6; c =~ x7 + x8 + x9"
SECOND = FIRST + "; g =~ a + b + c"


@pytest.mark.parametrize(
    ("text", "partial", "free"),
    [
        (FIRST, (), "abc"),
        (FIRST + "; c ~ a + b", (), "abc"),
        (FIRST + "; g =~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9", (), "abcg"),
        (FIRST + "; g =~ 0; g ~~ 1*g", (), "abc"),
        (FIRST, ("x1~1", "x2~1"), "abc"),
        (FIRST, ("x1~1", "x2~1", "x3~1"), "bc"),
        (SECOND, (), "abc"),
        ("g =~ a + b + c; " + FIRST, (), "abc"),
        (SECOND + "; h =~ g", (), "abc"),
        (SECOND + "; a + b + c ~ 0", (), "g"),
        (SECOND + "; a ~ 0", (), "bcg"),
        (SECOND + "; a + b + c ~ 0; h =~ g", (), "g"),
        (SECOND + "; a ~ c(0, m)*1; m == 0", (), "abcg"),
        (SECOND + "; a ~ c(0, m)*1; b ~ c(0, m)*1", (), "abcg"),
        (SECOND + "; g ~ c(0, NA)*1", (), "bcg"),
        (SECOND + "; g =~ x10", (), "abcg"),
    ],
)
def test_the_free_latent_means_of_the_later_groups(text, partial, free):
    options = ModelOptions(meanstructure=True, group_equal=frozenset({"loadings", "intercepts"}), group_partial=partial)
    table = build_table(parse(text), ["one", "two"], options)
    means = [row for row in table.rows_by_group[1] if row.op == "~1" and row.lhs in table.latent]
    assert "".join(sorted(row.lhs for row in means if row.index >= 0)) == free
    assert [row.index for row in table.free_rows] == list(range(len(table.free_rows)))
