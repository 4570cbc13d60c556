"""Of two flags that would get the same source, only the plainer one is sure."""

import pytest

from tests.tools.draft.test_bindings import sources  # noqa: F401
from tests.tools.draft.test_kinds import drafted, message  # noqa: F401

# ruff: noqa: F811


def sure_flags(sources, names):
    return list(sources(message(2, "More", "BMS", *(f"{name} u1" for name in names))))


@pytest.mark.parametrize(
    ("plain", "twin"),
    [
        ("OverTempNow", "OverTempLatched"),
        ("CellOverVoltage", "CellOverVoltageFlag"),
        ("SingleOverVoltage", "OverVoltage"),
        ("TripOverTemp", "AlarmOverTemp"),
        ("ChargeEnable", "ChargeSwitch"),
    ],
)
def test_a_flag_is_doubtful_beside_a_plainer_flag(sources, plain, twin):
    assert sure_flags(sources, [twin]) == [twin]
    assert sure_flags(sources, [twin, plain]) == [plain]


def test_an_alarm_is_doubtful_beside_a_flag_that_is_not_understood(sources):
    assert sure_flags(sources, ["AlarmOverTemp", "XyzOverTemp"]) == []


@pytest.mark.parametrize(
    "names",
    [["ChargeOverTemp", "DischargeOverTemp"], ["PositiveWelded", "NegativeWelded"], ["ChargeRelay", "DischargeRelay"]],
)
def test_flags_that_are_equally_plain_stay_sure(sources, names):
    assert sure_flags(sources, names) == names
