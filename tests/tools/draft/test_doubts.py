"""Signals that resemble a reading and are something else, and readings under an unusual name or unit."""

import pytest

from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import MAIN, sources  # noqa: F401
from tests.tools.draft.test_kinds import drafted, message  # noqa: F401


@pytest.mark.parametrize(
    ("name", "signals", "source"),
    [
        ("More", ["SocLeft u16 0.1 Ah"], None),
        ("More", ["SocLeft u16 0.1 %"], "soc_percent"),
        ("More", ["MinSoc u8 1 % | Minimum battery SOC that it wants"], None),
        ("More", ["MinSoc u8 1 % | Minimum battery SOC"], "soc_percent"),
        ("More", ["MaxEnergy u16 0.1 Ah"], None),
        ("More", ["MinVoltCellNo u8", "MinVoltModuleNo u8"], None),
        ("More", ["MinVoltCellId u8", "MinVoltModuleId u8"], None),
        ("More", ["MinVoltCellId u8"], "cell_min_n"),
        ("More", ["MaxCellNumber u8"], None),
        ("More", ["MaxCellNumber u8", "MaxCell u16 1 mV"], "cell_max_n"),
        ("More", ["BusCurrent u16 0.01 A"], None),
        ("More", ["MaxCellVoltage u16 1 voltage:mV"], "cell_max_v * 1000"),
        ("More", ["MaxCellTemp s8 1 temperature:C"], "temperature_max_c"),
        ("Box_Tx_Power", ["Box_Power_Pack_Voltage u16 0.1 V"], "voltage_v"),
        ("Box_Power", ["Box_Power_Limit u8 1 %"], None),
        ("Faults", ["reduced_high_temp u1"], None),
        ("LimitReason", ["OverTemp u1"], None),
        ("Faults", ["pack_high_temp u1"], "fault.over_temperature"),
        ("More", ["MaxRegenPower u16 1 kW"], "charge_limit_a * voltage_v / 1000"),
        ("More", ["BmsState u2 |  | Standby,Ready,Fault"], "Fault if faulted else Ready if connected else Standby"),
        ("More", ["IsolationResistance u14 1 Ohm"], "min(16383, isolation_kohm * 1000)"),
    ],
)
def test_the_first_signal_gets_its_source_or_none(sources, name, signals, source):  # noqa: F811
    assert sources(message(2, name, "BMS", *signals)).get(signals[0].split()[0]) == source


def test_the_power_limit_of_a_drive_is_not_the_battery_s(drafted):  # noqa: F811
    sent = drafted(message(1, "Values", "Car", "SOC u8 1 %", "MaxDrivePower u16 1 kW"))["send"]
    assert sent["Values"]["signals"] == {"SOC": "soc_percent"}


def test_a_state_of_function_in_volts_is_not_the_pack_s_voltage(drafted):  # noqa: F811
    sent = drafted(message(1, "Values", "BMS", "SOC u8 1 %", "BAT_SOF u16 0.1 V"))["send"]
    assert sent["Values"]["signals"] == {"SOC": "soc_percent"}


def test_a_second_pack_does_not_repeat_the_temperatures_of_the_first(sources):  # noqa: F811
    first = message(2, "Near", "BMS", "CellTemp1 s8 1 degC", "CellTemp2 s8 1 degC")
    second = message(3, "Far", "BMS", "P2_CellTemp1 s8 1 degC", "P2_CellTemp2 s8 1 degC")
    names = list(sources(first, second))
    assert names
    assert all(name.startswith("CellTemp") for name in names)


def test_a_second_battery_does_not_get_the_voltage_of_the_first(drafted):  # noqa: F811
    rear = message(2, "Rear", "REAR_BMS", "PackVoltage u16 0.1 V")
    assert list(drafted(MAIN, rear)["send"]) == ["Main"]


def test_a_charge_voltage_of_up_to_75_v_is_that_of_a_48_v_battery(drafted):  # noqa: F811
    limits = message(2, "Limits", "BMS", "ChargeVoltageLimit u16 0.1 V 0:75")
    assert drafted(MAIN, limits)["defaults"]["pack"]["cells"] == 16


def test_a_voltage_limit_states_the_bound_of_its_range(sources):  # noqa: F811
    limits = message(2, "Limits", "BMS", "ChargeVoltageLimit u16 0.1 V 380:400")
    assert sources(limits) == {"ChargeVoltageLimit": "min(400, charge_limit_v)"}


def test_a_warning_names_a_current_that_wraps(cli, write):
    values = message(1, "Values", "BMS", "SOC u8 1 %", "PackCurrent u16 0.01 A")
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + values))
    assert "PackCurrent: round(current_a / 0.01) % 65536 * 0.01" in result.stdout
    assert "decodes as a very large one: PackCurrent" in result.stderr
