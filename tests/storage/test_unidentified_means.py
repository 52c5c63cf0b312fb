"""The first release freed a second-order factor's mean under equal intercepts. A fit that it saved still opens."""

from pathlib import Path

import pytest

import jaxsem as js
from tests.models import HS


@pytest.mark.filterwarnings("ignore:.*identif:jaxsem.JaxsemWarning")
def test_the_saved_fit_keeps_its_model_and_has_the_chi_square_of_the_identified_one(hs):
    saved = js.load(Path(__file__).with_name("unidentified_means_v1.zip"))
    fresh = js.sem(HS + "g =~ visual + textual + speed", hs, group="school", group_equal=["loadings", "intercepts"])
    assert saved.test().statistic == pytest.approx(fresh.test().statistic, rel=1e-8)
    assert len(saved.vcov()) == len(fresh.vcov()) + 1
    means = [fit.parameters().query("lhs == 'g' and op == '~1'")["est"].iloc[1] for fit in (saved, fresh)]
    assert means[0] != 0 == means[1]
