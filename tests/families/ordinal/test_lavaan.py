"""Ordinal and conditional fits against the stored answers of lavaan 0.7-2."""

import json
from pathlib import Path

import pytest

from tests.families.ordinal.beside_lavaan import differences

CASES = json.loads(Path(__file__).with_name("answers.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_agrees_with_lavaan(case):
    assert differences(case) == []
