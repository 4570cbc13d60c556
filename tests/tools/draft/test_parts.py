"""Signals that look like the pack's readings, but belong to one part of it, to another device or to another time."""

import pytest

from bmsnode.files import yaml
from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import MAIN, sources  # noqa: F401
from tests.tools.draft.test_kinds import drafted, message  # noqa: F401

# ruff: noqa: F811

CELLS = ("CellVoltage0 u16 0.001 V", "CellVoltage1 u16 0.001 V")


@pytest.mark.parametrize("signal", ["Cell{}OverVoltage u1", "Csu{}MaxCellVoltage u16 1 mV"])
def test_what_each_cell_or_module_has_is_not_taken_from_the_pack(sources, signal):
    assert sources(message(2, "Details", "BMS", *(signal.format(n) for n in (1, 2, 3)))) == {}


def test_each_cell_reads_healthy_where_one_means_healthy(sources):
    flags = [f"Cell{n}OverVoltage u1 |  | Fault,OK" for n in (1, 2, 3)]
    assert set(sources(message(2, "Details", "BMS", *flags)).values()) == {"OK"}


def test_the_levels_of_an_alarm_are_not_taken_for_cells(sources):
    flags = [f"CellOverVoltageLevel{n} u1" for n in (1, 2, 3)]
    assert set(sources(message(2, "Alarms", "BMS", *flags)).values()) == {"fault.cell_over_voltage"}


@pytest.mark.parametrize(
    "selectors",
    [("Page u4", "ChipId u4"), ("CellBoardId u4",), ("Index0 u8", "Index1 u8")],
)
def test_cells_beside_a_selector_that_the_draft_cannot_fill_are_left_out(sources, selectors):
    assert sources(message(2, "Cells", "BMS", *selectors, *CELLS)) == {}


def test_a_second_layout_of_the_cells_with_a_selector_does_not_continue_the_first(cli, write):
    plain = message(2, "Cells_A", "BMS", *CELLS)
    grouped = message(3, "Cells_B", "BMS", "Group u8", *CELLS)
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + MAIN + plain + grouped))
    sent = yaml.load(write("draft.yaml", result.stdout)).data["send"]
    assert sent["Cells_A"]["signals"] == {"CellVoltage{k}": "cell_v[k + 1]"}
    assert not sent["Cells_B"].get("signals")


@pytest.mark.parametrize(("index", "is_sure"), [("Page u4", False), ("Page u8 1 - 0:15", True)])
def test_the_width_of_an_index_does_not_make_the_size_sure(cli, write, index, is_sure):
    dbc = DBC_HEAD + MAIN + message(2, "Cells", "BMS", index, *CELLS)
    result = cli("profile", "new", write("own.dbc", dbc))
    assert "cells: 32" in result.stdout
    assert ("--cells" not in result.stderr) == is_sure


def test_a_plain_number_beside_a_temperature_in_degrees_may_be_an_index(sources):
    degrees = message(2, "Values", "BMS", "HighestTemp s8 1 degC")
    place = message(3, "Places", "BMS", "MaxTempModule u8")
    assert sources(degrees, place) == {"HighestTemp": "temperature_max_c"}


def test_the_temperatures_and_the_state_of_another_part_are_left_out(sources):
    signals = ("MaxBoilerTemp s8 1 degC", "DoorState u2 |  | Closed,Open,Error", "Alive u4")
    assert sources(message(2, "Boiler", "BMS", *signals)) == {"Alive": {"counter": True}}


def test_an_extreme_of_the_whole_life_is_left_out(sources):
    record = message(2, "Stats", "BMS", "MinCellVoltage u16 1 mV") + 'CM_ BO_ 2 "Lifetime values";\n'
    assert sources(record) == {}


@pytest.mark.parametrize(
    "signal",
    [
        "PackPower u16 1 W",
        "DcChargeRelay u1",
        "IsolationFault u8 0.02",
        "PumpError u4 |  | Xyz,No flow through the filter",
    ],
)
def test_a_signal_that_only_resembles_a_reading_is_left_out(sources, signal):
    assert sources(message(2, "Values", "BMS", signal)) == {}


def test_a_count_on_one_page_is_not_a_rolling_counter(sources):
    paged = message(2, "Values", "BMS", "Page u8", "ChannelCount u8")
    assert sources(paged.replace("Page :", "Page M :").replace("Count :", "Count m1 :")) == {}


@pytest.mark.parametrize(("signal", "warns"), [("Xyz u8", True), ("SOC u8 1 %", False)])
def test_a_draft_that_sends_no_reading_says_so(cli, write, signal, warns):
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + message(1, "Values", "BMS", signal)))
    assert ("no signal has a sure guess" in result.stderr) == warns


@pytest.mark.parametrize(("cell_sensors", "is_sure"), [(0, True), (4, False)])
def test_a_few_unnamed_temperatures_are_not_the_cells_if_others_are(sources, cell_sensors, is_sure):
    inputs = message(2, "Values", "BMS", "Temp1 s8 1 degC", "Temp2 s8 1 degC")
    cells = message(3, "Scan", "Tester", *(f"CellTemp{n + 1} s8 1 degC" for n in range(cell_sensors)))
    assert bool(sources(inputs, cells)) == is_sure


def test_numbered_messages_describe_parts_even_beside_a_message_for_the_pack(drafted):
    names = ("Summary", "BMS_1_Values", "BMS_2_Values", "BMS_3_Values")
    messages = [message(n, name, "BMS", "MaxCellVoltage u16 1 mV") for n, name in enumerate(names, start=2)]
    sent = drafted(MAIN, *messages)["send"]
    assert [name for name in names if sent[name].get("signals")] == ["Summary"]


@pytest.mark.parametrize(("neighbour", "is_sure"), [("MinVoltBoxNo u8", False), ("MaxVoltBoxNo u8", True)])
def test_a_cell_s_number_beside_another_index_of_the_same_extreme_is_left_out(sources, neighbour, is_sure):
    assert ("MinVoltCellNo" in sources(message(2, "Places", "BMS", "MinVoltCellNo u8", neighbour))) == is_sure
