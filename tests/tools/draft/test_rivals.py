"""A draft sends a reading only in the signals that are best supported, and only in the battery's own messages."""

import pytest

from tests.tools.draft.test_bindings import sources  # noqa: F401
from tests.tools.draft.test_kinds import PACK, drafted, message  # noqa: F401

# ruff: noqa: F811


@pytest.mark.parametrize(
    ("name", "signals"),
    [
        ("More", ["SOC2 u8 1 %"]),
        ("More", ["RegenPercent u8"]),
        ("More", ["HvVoltage u16 0.1 V"]),
        ("Load", ["LoadVoltage u16 0.1 V"]),
        ("BMS_Wanted_Xyz", ["Xyz_Current s16 0.1 A"]),
        ("More", ["BattCurrent u8"]),
        ("More", ["MaxCellTemp s16 1 degC | In 1/10 of a degree"]),
        ("More", ["MaxCellTemp s16 1 0.1degC"]),
        ("More", ["DischargeCurrentLimit u8 1,500 A"]),
        ("Limits", ["MaxCellVoltage u16 0.001 V", "MinSOC u8 1 %"]),
        ("Balancing", ["Temperature s8 1 degC"]),
        ("Command", ["ContactorClose u1"]),
        ("More", ["PackCount u4", "BatteryLife u8"]),
        ("More", ["MaxPackVoltage u16 0.1 V | The highest voltage of this trip"]),
        ("Module2_Status", ["MaxCellVoltage u16 0.001 V"]),
        ("Faults", [f"Seg_{letter}_OverTemp u1" for letter in "ABC"]),
        ("Slaves", ["Slave1Voltage u16 0.01 V", "Slave2Voltage u16 0.01 V"]),
        ("Cells", ["Address u8", "Cell1 u16 1 mV", "Cell2 u16 1 mV"]),
        ("Cells", ["NodeID u8", "Cell1 u16 1 mV", "Cell2 u16 1 mV"]),
        ("Chips", ["LTC1_Temp s8 1 degC", "LTC2_Temp s8 1 degC"]),
        ("IntTherm", ["IntTherm_1 s8 1 degC", "IntTherm_2 s8 1 degC"]),
        ("Faults", ["ContactorOpen u1"]),
        ("Faults", ["OverTempFaultAlert u1"]),
        ("More", ["StateOfCharge u16 0.01 SoC 0:1"]),
        ("More", ["BatteryState u2 |  | SelfTest,Standby,Precharge,Energized"]),
        ("ChargerCmd", ["EVSEMaxCurrent u16 0.1 A"]),
        ("More", ["SocCapacity u16 1 A*s"]),
        ("More", ["CntV u8", "PacketSeqNum u8"]),
        ("Cells", [f"Individual_Cell_Voltage_Inf_000{number} u16 1 mV" for number in range(4)]),
        ("Cells", ["Cell13 u16 1 mV", "Cell14 u16 1 mV"]),
    ],
)
def test_a_lookalike_gets_no_source(sources, name, signals):
    assert not sources(message(2, name, "BMS", *signals))


@pytest.mark.parametrize(
    ("name", "signal", "source"),
    [
        ("More", "BattCurrent_5920 s16 0.1 A", "current_a"),
        ("More", "BmsState u2 |  | Idle,DriveReady,Error", "Error if faulted else DriveReady if connected else Idle"),
        ("TempsAndDCL", "HighTemp s8 1 degC", "temperature_max_c"),
        (
            "More",
            "OverTemp u2 |  | NOT_TESTED_DTC,PASSED_DTC,FAILED_DTC",
            "FAILED_DTC if fault.over_temperature else PASSED_DTC",
        ),
        ("Status7", "Soc7 u8 1 %", "soc_percent"),
        ("More", "HvBatteryVoltage u16 0.1 V", "voltage_v"),
        ("More", "MinCellVoltage_mV1 u16", "cell_min_v * 1000"),
        ("ChargeLimits", "MaxCurrent u16 0.1 A", "charge_limit_a"),
        ("More", "ChargerVoltageSetpoint u16 0.1 V", "charge_limit_v"),
        ("More", "CurrentDemand u16 0.1 A", "charge_limit_a"),
        ("More", "SingleBatteryMinVoltage u16 0.001 V", "cell_min_v"),
        ("More", "HVltBatMnmmClVlt u16 0.001 V", "cell_min_v"),
        ("More", "RecDischargeCurrent u16 0.1 A", "discharge_limit_a"),
    ],
)
def test_a_well_supported_signal_gets_its_source(sources, name, signal, source):
    assert list(sources(message(2, name, "BMS", signal)).values()) == [source]


def test_a_discharge_relay_is_the_batterys_only_beside_a_charge_relay(sources):
    relays = ["DischargeRelay u1", "PrechargeRelay u1"]
    assert "DischargeRelay" not in sources(message(2, "More", "BMS", *relays))
    assert sources(message(2, "More", "BMS", *relays, "ChargeRelay u1"))["DischargeRelay"] == "discharge_enabled"


def test_cells_with_a_wrong_unit_do_not_shift_the_later_cells(drafted):
    modules = []
    for number in range(1, 7):
        signals = [f"Cell{cell}Voltage u16 0.001 V" for cell in range(1, 5)]
        if number == 2:
            signals[0] = "Cell1Voltage u16 0.001 degC"
        modules.append(message(number, f"Module{number}", "BMS", *signals))
    draft = drafted(*modules)
    assert draft["defaults"]["pack"]["cells"] == 24
    assert draft["send"]["Module6"]["signals"] == {"Cell{k}Voltage": "cell_v[k + 20]"}


def test_without_senders_the_prefix_of_the_batterys_messages_excludes_other_devices(drafted):
    own = [message(number, f"BMS_Part{number}", "Vector__XXX", signal) for number, signal in enumerate(PACK, start=1)]
    other = message(9, "PDU_Status", "Vector__XXX", "BatteryCurrent s16 0.1 A", "OverTemperature u1")
    assert list(drafted(*own, other)["send"]) == ["BMS_Part1", "BMS_Part2", "BMS_Part3"]


def test_only_one_series_of_temperatures_is_the_cells(sources):
    modules = message(2, "Modules", "BMS", *(f"NtcTemp{number} s8 1 degC" for number in range(1, 5)))
    cells = message(3, "Cells", "BMS", "CellTemp1 s8 1 degC", "CellTemp2 s8 1 degC")
    assert list(sources(modules)) == ["NtcTemp{k}"]
    assert list(sources(modules, cells)) == ["CellTemp{k}"]


def test_a_lone_temperature_beside_the_cells_extremes_is_something_else(sources):
    signals = ["SensorTemperature s8 1 degC", "MaxCellTemp s8 1 degC"]
    assert list(sources(message(2, "More", "BMS", *signals))) == ["MaxCellTemp"]


def test_lettered_strings_do_not_each_get_the_whole_current(sources):
    strings = [message(ord(letter), f"String{letter}Status", "BMS", "StringCurrent s16 0.1 A") for letter in "ABC"]
    assert not sources(*strings)


def test_a_current_of_unstated_sign_is_doubtful_beside_one_that_is_positive_in_a_discharge(drafted):
    currents = ["PackCurrent s16 0.1 A | Positive discharges", "PackCurrentFine s24 0.001 A"]
    assert drafted(message(1, "Main", "BMS", *currents))["send"]["Main"]["signals"] == {"PackCurrent": "-current_a"}


def test_labels_that_name_single_bits_are_no_state(sources):
    labels = 'VAL_ 2 RelayState 8 "Charging" 4 "Ready" 2 "Precharge" 1 "Closed";\n'
    assert not sources(message(2, "More", "BMS", "RelayState u8") + labels)


def test_a_foreign_word_does_not_exclude_a_message_with_the_batterys_readings(drafted):
    sent = drafted(message(1, "Main", "Vector__XXX", *PACK[::2]), message(2, "AC_Batt", "Vector__XXX", PACK[1]))["send"]
    assert sent["AC_Batt"]["signals"] == {"PackCurrent": "current_a"}


def test_a_modules_number_orders_the_cells_even_if_it_comes_last(drafted):
    modules = [
        message(module, f"Cells{module}", "BMS", *(f"Cell{cell}_Module{module} u16 1 mV" for cell in range(1, 5)))
        for module in (1, 2)
    ]
    assert drafted(*modules)["send"]["Cells2"]["signals"] == {"Cell{k}_Module2": "cell_v[k + 4] * 1000"}


@pytest.mark.parametrize(("first", "source"), [(1, "cell_max_n"), (0, None)])
def test_the_index_of_a_cell_is_doubtful_if_the_names_count_from_0(sources, first, source):
    cells = message(2, "Cells", "BMS", *(f"Cell{first + place} u16 1 mV" for place in range(4)))
    extremes = message(3, "Extremes", "BMS", "MaxCellVoltage u16 1 mV", "MaxCellVoltageIndex u8")
    assert sources(cells, extremes).get("MaxCellVoltageIndex") == source


def test_the_second_of_two_like_messages_is_another_packs(drafted):
    packs = [message(number, f"BMS{number}_Status", "BMS", *PACK[:2]) for number in (1, 2)]
    sent = drafted(*packs)["send"]
    assert len(sent["BMS1_Status"]["signals"]) == 2
    assert not sent["BMS2_Status"].get("signals")


def test_lettered_cells_do_not_continue_numbered_cells(drafted):
    numbered = message(1, "Cells", "BMS", *(f"cell_{number}_voltage u16 1 mV" for number in range(1, 5)))
    lettered = message(2, "Detail", "BMS", "cell_a_voltage u16 1 mV", "cell_b_voltage u16 1 mV")
    draft = drafted(numbered, lettered)
    assert draft["defaults"]["pack"]["cells"] == 4
    assert not draft["send"]["Detail"].get("signals")


def test_sensors_beside_a_modules_number_are_not_the_whole_packs(sources):
    first = message(2, "Temps1", "BMS", "ModuleID u8", "Temp1 s8 1 degC", "Temp2 s8 1 degC")
    second = message(3, "Temps2", "BMS", "ModuleID u8", "Temp3 s8 1 degC", "Temp4 s8 1 degC")
    assert not sources(first, second)


@pytest.mark.parametrize(("second_module", "is_sure"), [((1, 2, 3), True), ((1, 2), True), ((1, 3, 4), False)])
def test_cells_are_numbered_through_the_modules_only_if_no_module_has_a_gap(sources, second_module, is_sure):
    first = message(2, "Cells1", "BMS", *(f"Module1_Cell{cell} u16 1 mV" for cell in (1, 2, 3)))
    second = message(3, "Cells2", "BMS", *(f"Module2_Cell{cell} u16 1 mV" for cell in second_module))
    assert bool(sources(first, second)) is is_sure


def test_the_frames_show_which_of_two_numbers_is_the_modules(drafted):
    modules = [
        message(module, f"Cells{module}", "BMS", *(f"V{cell}S{module} u16 1 mV" for cell in range(1, 5)))
        for module in (1, 2)
    ]
    assert drafted(*modules)["send"]["Cells2"]["signals"] == {"V{k}S2": "cell_v[k + 4] * 1000"}


def test_a_reading_that_saturates_stays_below_the_value_for_not_available(sources):
    label = 'VAL_ 2 IsolationResistance 255 "SNA";\n'
    sent = sources(message(2, "More", "BMS", "IsolationResistance u8 20 kOhm") + label)
    assert sent == {"IsolationResistance": "min(5080, isolation_kohm)"}


def test_letters_that_name_quantities_do_not_number_parts(drafted):
    sent = drafted(message(1, "Main", "BMS", "Pack_V u16 0.1 V", "Pack_I s16 0.1 A", "Pack_T s8 1 degC"))["send"]
    assert list(sent["Main"]["signals"].values()) == ["voltage_v", "current_a", "temperature_avg_c"]


def test_a_voltage_beside_the_name_of_the_maker_may_be_the_rated_voltage(sources):
    assert sources(message(2, "More", "BMS", "BatteryVoltage u16 0.1 V")) == {"BatteryVoltage": "voltage_v"}
    assert sources(message(2, "More", "BMS", "BatteryVoltage u16 0.1 V", "ManufacturerName u32")) == {}
