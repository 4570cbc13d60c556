"""Names and labels that can be read in two ways, and the neighbours that decide between those ways."""

import pytest

from tests.tools.draft.test_bindings import sources  # noqa: F401
from tests.tools.draft.test_kinds import drafted, message  # noqa: F401

# ruff: noqa: F811

TEMPERATURES = [f"Temp{n} s8 1 degC" for n in (1, 2, 3)]


def test_invalid_and_valid_mean_not_set_and_set_in_an_alarm(sources):
    flags = message(2, "Flags", "BMS", "OverTemp u1 |  | Invalid,Valid", "SocQuality u1 |  | Invalid,Valid")
    assert sources(flags) == {"OverTemp": "fault.over_temperature", "SocQuality": "Valid"}


def test_a_chinese_flag_that_is_not_understood_stays_unset(sources):
    assert sources(message(2, "Flags", "BMS", "ShortCircuit u1 |  | 无效,有效")) == {}


@pytest.mark.parametrize(("labels", "expected"), [("", {}), ("Open,Closed", {"RelayOpenClose": "connected"})])
def test_a_flag_that_names_both_states_needs_labels(sources, labels, expected):
    assert sources(message(2, "Flags", "BMS", f"RelayOpenClose u1 |  | {labels}")) == expected


@pytest.mark.parametrize("selector", ["Group u8", "Subpack u8", "TempModuleNum u8"])
def test_a_selector_is_no_temperature_and_makes_its_sensors_doubtful(sources, selector):
    assert sources(message(2, "Temps", "BMS", "Chip u8", selector, *TEMPERATURES)) == {}


def test_a_selector_may_repeat_the_name_of_its_message(sources):
    selectors = ["BattTemps_Frame u8", "BattTemps_CmuNum u8"]
    assert sources(message(2, "BattTemps", "BMS", *selectors, *TEMPERATURES)) == {}


def test_the_number_of_a_message_is_not_the_number_of_a_cell(sources):
    pages = [message(n + 1, f"Cells{n}", "BMS", "Chip u8", f"Cells{n}_Volt u16 0.001 V") for n in (1, 2)]
    assert sources(*pages) == {}


def test_a_frame_number_is_no_cell_voltage(sources):
    cells = message(2, "Ucell", "BMS", "Ucell_FrameNum u8", "Ucell_1 u16 0.001 V", "Ucell_2 u16 0.001 V")
    assert sources(cells)["Ucell_FrameNum"] == "n - 1"


@pytest.mark.parametrize(("index", "source"), [("TempIndex", "3 * n - 3"), ("TempFrame", "n - 1")])
def test_an_index_counts_what_its_name_says(sources, index, source):
    assert sources(message(2, "Temps", "BMS", f"{index} u8", *TEMPERATURES))[index] == source


def test_one_of_several_numbered_nodes_is_not_the_pack(drafted):
    signals = ["MaxCellVoltage u16 0.001 V", "Cell1 u16 0.001 V", "Cell2 u16 0.001 V"]
    modules = [message(n, f"Values{name}", f"Unit{n}", *signals) for n, name in enumerate(("Aa", "Bb", "Cc"), start=1)]
    sent = drafted(*modules)["send"]
    assert len(sent) == 3
    assert not any("MaxCellVoltage" in (entry.get("signals") or {}) for entry in sent.values())


def test_a_cell_number_beside_the_number_of_its_box_is_doubtful(sources):
    signals = ["MaxCellVolt u16 0.001 V", "MaxVoltCellNum u8", "MaxVoltPackNum u8"]
    assert sources(message(2, "Extremes", "BMS", *signals)) == {"MaxCellVolt": "cell_max_v"}


def test_temperatures_of_an_unknown_part_are_not_the_cells(sources):
    box = message(2, "BoxTemps", "BMS", "BoxTemp1 s8 1 degC", "BoxTemp2 s8 1 degC")
    cells = message(3, "CellTemps", "BMS", "CellTemp1 s8 1 degC", "CellTemp2 s8 1 degC")
    assert list(sources(box, cells)) == ["CellTemp{k}"]
    assert not sources(box)


def test_a_coarse_extreme_beside_a_fine_one_is_a_rating(sources):
    extremes = message(2, "Extremes", "BMS", "MaxCellVolt u8 0.1 V", "CellVoltMax u16 0.001 V")
    assert sources(extremes) == {"CellVoltMax": "cell_max_v"}


@pytest.mark.parametrize("signal", ["TsVoltage u16 0.1 V", "BattHighVolt u16 0.1 V"])
def test_a_name_with_two_meanings_is_doubtful(sources, signal):
    assert sources(message(2, "More", "BMS", signal)) == {}


def test_measured_currents_beside_a_limit_are_no_limits(sources):
    signals = ["ExpectedChargeCurrent u16 0.1 A", "ChargeCurrent u16 0.1 A", "DischargeCurrent u16 0.1 A"]
    assert sources(message(2, "More", "BMS", *signals)) == {"ExpectedChargeCurrent": "charge_limit_a"}


def test_a_measurement_may_repeat_the_name_of_a_status_message(sources):
    status = message(2, "ST4", "BMS", "ST4_MaxCellTemp s8 1 degC")
    assert sources(status) == {"ST4_MaxCellTemp": "temperature_max_c"}
