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
        ("OverTempSevere", "OverTemp"),
        ("CellOverVoltageProtection", "CellOverVoltageFault"),
        ("Fault", "CriticalFault"),
        ("ChargeEnable", "ChargeSwitch"),
    ],
)
def test_a_flag_is_doubtful_beside_a_plainer_flag(sources, plain, twin):
    assert sure_flags(sources, [twin]) == [twin]
    assert sure_flags(sources, [twin, plain]) == [plain]


@pytest.mark.parametrize("names", [["AlarmOverTemp", "XyzOverTemp"], ["FltOverTemp", "FltSevOverTempXyz"]])
def test_a_lower_level_is_doubtful_beside_a_flag_that_is_not_understood(sources, names):
    assert sure_flags(sources, names) == []


@pytest.mark.parametrize(
    ("name", "sure"), [("LowVoltage", ["UnderVoltage"]), ("LowVoltageFault", ["UnderVoltage", "LowVoltageFault"])]
)
def test_a_value_that_is_only_low_is_no_fault_beside_one_that_is_under_its_limit(sources, name, sure):
    assert list(sources(message(2, "Faults", "BMS", f"{name} u1"))) == [name]
    assert list(sources(message(2, "Faults", "BMS", "UnderVoltage u1", f"{name} u1"))) == sure


@pytest.mark.parametrize("name", ["ThermalOverRun", "ThermalRunawayFault", "OverTempRunaway"])
def test_a_thermal_runaway_is_no_over_temperature(sources, name):
    assert sure_flags(sources, [name]) == []


@pytest.mark.parametrize(
    "names",
    [["ChargeOverTemp", "DischargeOverTemp"], ["PositiveWelded", "NegativeWelded"], ["ChargeRelay", "DischargeRelay"]],
)
def test_flags_that_are_equally_plain_stay_sure(sources, names):
    assert sure_flags(sources, names) == names
