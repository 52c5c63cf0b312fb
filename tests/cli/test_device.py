"""`jaxsem device`, with the CPU standing in for an accelerator."""

import jax
import pytest

from jaxsem.cli import device, main
from tests.batch.designs import study


@pytest.fixture
def _stand_in(monkeypatch):
    monkeypatch.setattr(device, "_accelerator", lambda: jax.devices("cpu")[0])


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_it_says_that_there_is_no_gpu(capsys):
    assert main(["device"]) == 1
    assert "finds no GPU" in capsys.readouterr().err


@pytest.mark.usefixtures("_stand_in")
@pytest.mark.parametrize(("seeds", "status", "said"), [((1, 1, 1, 1), 0, "agree"), ((1, 1, 2, 2), 1, "differ from")])
def test_it_compares_the_answers(seeds, status, said, monkeypatch, capsys):
    seeds = iter(seeds)
    monkeypatch.setattr(device, "_JOBS", {"study": lambda count: study(count, seed=next(seeds))})
    assert main(["device", "--replications", "5"]) == status
    assert said in "".join(capsys.readouterr())
