"""A guess is sure only if the DBC says whose the signal is, and what its values mean."""

import pytest

from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import MAIN, sources  # noqa: F401
from tests.tools.draft.test_kinds import PACK, drafted, message  # noqa: F401

# ruff: noqa: F811


@pytest.mark.parametrize(
    ("name", "signals", "is_sure"),
    [
        ("XY_State", ["XY_HVOverVoltage u1", "XY_Ready u1"], False),
        ("XY_State", ["XY_HVOverVoltage u1", "XY_MaxCellVoltage u16 0.001 V"], True),
        ("Battery_State", ["HVOverVoltage u1"], True),
        ("Inputs", ["PedalValid u1"], False),
        ("Inputs", ["DriveSwitch u1"], False),
    ],
)
def test_a_flag_needs_a_sign_of_the_battery_in_its_message(cli, write, name, signals, is_sure):
    dbc = write("own.dbc", DBC_HEAD + message(1, "Values", "Car", *PACK) + message(2, name, "Car", *signals))
    draft = cli("profile", "new", dbc, "--node", "Car").stdout
    signal = signals[0].split()[0]
    assert f"{signal}: " in draft
    assert (f"# {signal}: " not in draft) == is_sure


def test_a_file_that_is_all_about_the_battery_need_not_name_it(drafted):
    errors = message(2, "Errors", "Vector__XXX", "OverTemp u1")
    sent = drafted(message(1, "Values", "Vector__XXX", *PACK), errors)["send"]
    assert sent["Errors"]["signals"] == {"OverTemp": "fault.over_temperature"}


def test_a_main_reading_needs_support_only_beside_a_rival(drafted):
    alone = drafted(message(1, "Values", "BMS", "PackVoltage u16 0.1 V", "XyzSOC u8 1 %"))
    beside_rival = drafted(message(1, "Values", "BMS", *PACK, "XyzSOC u8 1 %"))
    assert alone["send"]["Values"]["signals"]["XyzSOC"] == "soc_percent"
    assert "XyzSOC" not in beside_rival["send"]["Values"]["signals"]


@pytest.mark.parametrize(
    ("signal", "source"),
    [
        ("OverTemp u1 | Set while the inverter is too hot", None),
        ("OverTemp u1 | Set while a cell is too hot", "fault.over_temperature"),
        ("CellOverVoltageLevel u2", None),
        ("CellOverVoltage u2", "fault.cell_over_voltage"),
        ("CellOverVoltage u2 | 2 is the alarm", None),
        ("IsolationFault u8", None),
        ("IsolationFault u8 1 - 0:1", "fault.isolation"),
        ("ContactorClosed u8", "connected"),
        ("Balancing u1 |  | Xyz,Abc", None),
        ("HighCell5VFault u1", None),
        ("SafeStateApplied u1", None),
        ("XyzOkFlag u1", 1),
        ("XyzState u1 |  | invalid,valid", None),
        ("ChargingSourceEnabled u1", None),
        ("CellTopTemp s8 1 degC", None),
        ("MaxCellTemp s16 1 decidegC", "temperature_max_c * 10"),
        ("ChargeRelay u1", None),
        ("MaxTemp s8 1 degC | Maximum allowable temperature", None),
        ("CellMax u8 0.02 V | High byte of the voltage", None),
        ("SwitchedPackVoltage u16 0.1 V", "link_v"),
        ("CurrentBatteryVoltage u16 0.1 V", "voltage_v"),
        ("CurrentSensorVoltage u16 0.1 V", None),
        ("PassBySwitch u1 |  | OFF,ON", None),
        ("KeyNotValid u1 |  | No,Yes", None),
        ("KeyNotValid u1 |  | Yes,No", 1),
        ("ChargeXyzOk u1", None),
        ("BalanceState u1 |  | Closed,Open", None),
        ("ChargeMosState u1 |  | Closed,Open", None),
        ("TotalVoltage u16 10", None),
        ("PackTemperature s8 1 degC | Highest reading in the pack", None),
        ("NonUsableSOC u8 1 %", None),
        ("BmsState u3 |  | Standby,Drive,Charger,Fault", None),
        ("BmsState u3 |  | Standby,Drive,Xyz", None),
        ("BmsState u3 |  | Standby,Drive,Xyz,Fault", "Fault if faulted else Drive if discharging else Standby"),
    ],
)
def test_the_dbc_must_say_what_a_value_means(sources, signal, source):
    assert sources(message(2, "More", "BMS", signal)).get(signal.split()[0]) == source


def test_an_unsigned_current_whose_comment_says_signed_is_doubtful(drafted):
    current = "PackCurrent u11 0.5 A | 2s complement"
    sent = drafted(message(1, "Values", "BMS", "PackVoltage u16 0.1 V", current))["send"]
    assert list(sent["Values"]["signals"]) == ["PackVoltage"]


def test_a_lone_voltage_with_no_unit_and_large_steps_is_doubtful(cli, write):
    dbc = write("own.dbc", DBC_HEAD + message(1, "Values", "BMS", "TotalVoltage u16 10", "SOC u8 1 %"))
    assert "# TotalVoltage: voltage_v  # doubtful: it has no unit, and its steps" in cli("profile", "new", dbc).stdout


def test_a_second_battery_s_message_does_not_repeat_a_reading(sources):
    assert sources(message(2, "BMS2_Values", "BMS", "BatterySOC u8 1 %")) == {}


@pytest.mark.parametrize(("neighbour", "is_sure"), [("Xyz u8", False), ("FanState u8", True)])
def test_a_small_number_that_is_not_understood_may_select_the_sensors(sources, neighbour, is_sure):
    sensors = message(2, "More", "BMS", neighbour, "CellTemp1 s8 1 degC", "CellTemp2 s8 1 degC")
    assert bool(sources(sensors)) == is_sure


def test_letters_on_one_page_do_not_number_the_cells(sources):
    page = "".join(
        f' SG_ Cell{letter} m0 : {start}|16@1+ (1,0) [0|0] "mV" Vector__XXX\n'
        for letter, start in (("A", 8), ("B", 24))
    )
    assert sources(f'BO_ 2 Cells: 8 BMS\n SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX\n{page}') == {}


def test_the_ids_must_confirm_the_order_of_two_numbers(sources):
    cells = [
        message(frame_id, f"Cells{frame_id}", "BMS", *(f"Seg{segment}_Cell{n} u16 1 mV" for n in (1, 2)))
        for frame_id, segment in ((2, 1), (3, 3), (4, 2))
    ]
    assert sources(*cells) == {}


def test_a_line_says_what_the_dbc_leaves_open(cli, write):
    extreme = message(2, "More", "BMS", "MaxCellVoltage u16 1 mV", "MaxCellId u8")
    draft = cli("profile", "new", write("own.dbc", DBC_HEAD + MAIN + extreme)).stdout
    assert "PackCurrent: current_a  # guess: the DBC does not say that positive charges\n" in draft
    assert "MaxCellId: cell_max_n  # guess: the DBC does not say that it counts from 1\n" in draft


def test_a_message_for_debugging_gives_only_the_main_readings_that_no_other_message_has(sources):
    debug = message(2, "BMS_Debug", "BMS", "MaxCellTemp s8 1 degC", "BatterySOC u8 1 %", "Balancing u1")
    assert sources(debug) == {"MaxCellTemp": "temperature_max_c"}


@pytest.mark.parametrize(
    ("name", "signals"),
    [
        ("Segment_Average_Voltages", ["SegmentVolt1 u12 0.001 V", "SegmentVolt2 u12 0.001 V"]),
        ("Balance_SOC", ["BatterySOC u8 1 %"]),
        ("BMS_FaultLog", ["MaxCellTemp s8 1 degC"]),
        ("Cell_Data", ["XyzNo u4", "CellNo u8", "CellVoltage u16 0.001 V"]),
        ("BMS_Control", ["ContactorOn u1"]),
    ],
)
def test_a_message_can_give_a_plain_name_another_meaning(sources, name, signals):
    assert sources(message(2, name, "BMS", *signals)) == {}


def test_cells_may_be_numbered_by_their_chip(sources):
    cells = message(2, "Values", "BMS", *(f"IC{chip}_Cell_{n} u16 0.001 V" for chip in (1, 2) for n in (1, 2)))
    assert sources(cells) == {"IC1_Cell_{k}": "cell_v[k]", "IC2_Cell_{k}": "cell_v[k + 2]"}


def test_a_flag_ignores_a_range_that_would_hold_it_still(drafted):
    sent = drafted(message(1, "Values", "BMS", *PACK, "BalancingActive u1 1 - 1:1"))["send"]
    assert sent["Values"]["ignore_range"] == ["BalancingActive"]


@pytest.mark.parametrize(("comment", "is_sure"), [("12 cells in the pack", False), ("3 cells a frame", True)])
def test_a_comment_with_another_number_of_cells_makes_the_size_unsure(cli, write, comment, is_sure):
    cells = [f"Cell{n} u8 0.02 V | {comment}" for n in range(1, 9)]
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + MAIN + message(2, "Cells", "BMS", *cells)))
    assert "cells: 8 " in result.stdout
    assert ("size" not in result.stderr) == is_sure


@pytest.mark.parametrize("addresses", [0x56F4, 0xFEFE])
def test_the_currents_of_gbt_27930_are_negative_in_a_charge(drafted, addresses):
    demand = message(0x98100000 + addresses, "BCL", "BMS", "VoltageDemand u16 0.1 V", "CurrentDemand u16 0.1,-400 A")
    status = message(0x9C110000 + addresses, "BCS", "BMS", "MeasuredChargingCurrent u16 0.1,-400 A", "SOC u8 1 %")
    sent = drafted(demand, status)["send"]
    assert sent["BCL"]["signals"]["CurrentDemand"] == "-charge_limit_a"
    assert sent["BCS"]["signals"]["MeasuredChargingCurrent"] == "-current_a"


def test_the_cells_of_a_regular_message_win_over_those_for_debugging(sources):
    regular = message(2, "Cells", "BMS", *(f"CellVoltage{n} u16 0.001 V" for n in (1, 2)))
    debug = message(3, "Debug", "BMS", *(f"Cell{n} u16 0.001 V" for n in (1, 2, 3)))
    assert list(sources(regular, debug)) == ["CellVoltage{k}"]


def test_a_message_for_debugging_that_adds_no_reading_is_not_sent(drafted):
    debug = message(2, "BMS_Debug", "BMS", "BatterySOC u8 1 %")
    assert list(drafted(message(1, "Values", "BMS", *PACK), debug)["send"]) == ["Values"]


@pytest.mark.parametrize(
    ("signals", "sure"),
    [
        (["SOH u8 1 %", "DcSOH u8 1 % | SOH of the discharge contactor"], ["SOH"]),
        (["MaxCellTemp s8 1 degC", "MaxTempCellId u8", "StackId u8"], ["MaxCellTemp"]),
        (["LowestSOH u8 1 %", "XyzSOH u8 1 %"], ["LowestSOH", "XyzSOH"]),
        (["BmsTemp s8 1 degC", "CellTemp1 s8 1 degC", "CellTemp2 s8 1 degC"], ["CellTemp{k}"]),
    ],
)
def test_a_reading_is_judged_beside_its_neighbours(sources, signals, sure):
    assert list(sources(message(2, "More", "BMS", *signals))) == sure


def test_a_counter_of_events_is_no_rolling_counter(sources):
    assert sources(message(2, "BMS_Event", "BMS", "EventCounter u8", "Balancing u1")) == {"Balancing": "balancing"}


def test_a_name_that_repeats_on_pages_is_not_the_pack_s(cli, write):
    pages = "".join(f' SG_ SOC m{page} : 8|8@1+ (1,0) [0|0] "%" Vector__XXX\n' for page in range(4))
    cells = f'BO_ 2 Cells: 8 BMS\n SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX\n{pages}'
    dbc = write("own.dbc", DBC_HEAD + message(1, "Values", "BMS", *PACK[:2]) + cells)
    assert "# SOC: soc_percent  # doubtful: its name repeats" in cli("profile", "new", dbc).stdout


def test_the_limits_may_name_their_controller_and_the_bus(drafted):
    limits = message(2, "MCU_BMS_Limits", "MCU", "MaxBusVoltage u16 0.1 V", "MinBusVoltage u16 0.1 V")
    sent = drafted(message(1, "MCU_BMS_Values", "MCU", *PACK), limits)["send"]
    assert sent["MCU_BMS_Limits"]["signals"] == {
        "MaxBusVoltage": "charge_limit_v",
        "MinBusVoltage": "discharge_limit_v",
    }
