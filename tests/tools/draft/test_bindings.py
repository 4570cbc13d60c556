"""Signals whose meaning depends on their neighbours, their message or their comment."""

import pytest

from bmsnode import Simulation
from tests.support import DBC_HEAD, after, decoded
from tests.tools.draft.test_kinds import PACK, drafted, message  # noqa: F401

MAIN = message(1, "Main", "BMS", *PACK)


@pytest.fixture
def sources(drafted):  # noqa: F811
    """Return a function that drafts some messages beside the pack's, and returns the sure source of each signal."""

    def run(*messages):
        sent = drafted(MAIN, *messages)["send"]
        del sent["Main"]
        return {name: source for entry in sent.values() for name, source in (entry.get("signals") or {}).items()}

    return run


@pytest.mark.parametrize(
    ("signal", "source"),
    [
        ("LowestCell u16 1 mV 0:5", "cell_min_v * 1000"),
        ("LowestCell u16 0.001 mV 0:5", "cell_min_v"),
        ("DcBusAmps s16 0.1 A", "current_a"),
        ("PresentPackCurrent s16 0.1 A", "current_a"),
        ("Status_Battery_Voltage u16 0.1 V", "voltage_v"),
        ("BatteryVoltageStatus u8", None),
        ("Power_Battery_Current_Voltage u16 0.1 V", "voltage_v"),
        ("BatteryVoltageAtMaxCurrent u16 0.1 V", None),
        ("HighestPowerBatteryTemperature s8 1 degC", "temperature_max_c"),
        ("PackChargingCurrentMeasurement s16 0.1 A", "current_a"),
        ("StateOfHealth u10 1 %", None),
        ("StateOfHealth u10 1 % 0:100", "soh_percent"),
        ("StateOfHealth u16 1 %", "soh_percent"),
        ("Heartbeat u8 1 - 85:170", None),
        ("FanAlarm u2 1,1", None),
        ("PackageVoltage u16 0.1 V", "voltage_v"),
        ("ExtremMaxCellTemp s8 1 degC", "temperature_max_c"),
        ("DischargeCurrentDerated u16 0.1 A", "discharge_limit_a"),
        ("InverterChargeLimit u16 0.1 A", "charge_limit_a"),
        ("InverterCurrent s16 0.1 A", None),
        ("MaxmumCellVoltage u16 1 mV", "cell_max_v * 1000"),
        ("dischage_limit u16 0.1 A", "discharge_limit_a"),
        ("AvrgCellTemp s8 1 degC", "temperature_avg_c"),
        ("SopChargeCurrent u16 0.1 A", "charge_limit_a"),
        ("CycCnt u4", {"counter": True}),
        ("CycCnt u8", None),
        ("PUV_Fault u1", "fault.pack_under_voltage"),
        ("AFE_UnderVoltage u1", "fault.cell_under_voltage"),
        ("CMU_UnderTemp_Warning u1", "warning.under_temperature"),
        ("TotalCells u8", "cells"),
        ("TotalCell u8", "cells"),
        ("RatedEnergy u16 0.1 kWh", "full_wh * 100 / soh_percent / 1000"),
        ("FullCapacity u16 0.1 Ah", "capacity_ah"),
        ("BattCurrent_mA s32", "current_a * 1000"),
        ("BattVoltage_dV u16", "voltage_v * 10"),
        ("BattCurrent_100mA s16", None),
        ("BattVoltage_x10 u16", None),
        ("BattVoltage u16 | In steps of 0.1 V", None),
        ("BattCurrent s32", None),
        ("BattCurrent u16 0.1 A | Offset of 3200 A", None),
        ("AbsPackCurrent s16 0.1 A", "abs(current_a)"),
        ("BattVoltageFeedback u16 0.1 V", "voltage_v"),
        ("MaxContChargeCurrent u16 0.1 A", "charge_limit_a"),
        ("PeakChargeCurrentLimit u16 0.1 A", "charge_limit_a"),
        ("PeakCellTemp s8 1 degC", None),
        ("CellTempMax s8 1 ?C", "temperature_max_c"),
        ("AFE_Temp s8 1 degC", None),
        ("MidPackVoltage u16 0.1 V", None),
        ("MinCellStringId u8", None),
        ("SocAccuracy u8 1 %", None),
        ("BattWaste s16 0.1 kW | Battery waste", None),
        ("DriverActive u1", None),
        ("CommFailsafe u1", "fault.communication"),
        ("HighVoltageIsolationError u1", "fault.isolation"),
        ("Cell7Balancing u1", None),
        ("ChargeKind u2 |  | Quick,Normal charge", None),
        ("Interlock u1 |  | Interlock open,Interlock closed", 1),
        ("BmsMode u2 |  | XY_Off,XY_Run,XY_Fault", "XY_Fault if faulted else XY_Run if connected else XY_Off"),
    ],
)
def test_a_signal_gets_its_source_or_none(sources, signal, source):
    assert sources(message(2, "More", "BMS", signal)).get(signal.split()[0]) == source


def test_a_rated_capacity_does_not_fade(drafted, write):  # noqa: F811
    text = message(1, "Main", "BMS", "SOC u8", "RatedCapacity u16 0.1 Ah", "FullCapacity u16 0.1 Ah")
    drafted(text)
    sim = Simulation({"protocol": "draft.yaml", "pack": {"capacity_ah": 40}})
    after(sim, {"soh_percent": 75}, 1)
    signals = decoded(sim.run(0.2), write("own.dbc", DBC_HEAD + text))
    assert (signals["RatedCapacity"], signals["FullCapacity"]) == (40, 30)


def test_the_extremes_of_each_module_are_not_the_packs(sources):
    assert sources(*(message(n, f"Module{n}", "BMS", "MaxCellVoltage u16 1 mV") for n in (2, 3, 4))) == {}


def test_a_doubtful_voltage_does_not_join_a_series(drafted):  # noqa: F811
    signals = ("Cell1 u16 1 mV", "Cell2 u16 1 mV", "CellWobble3 u16 1 mV")
    assert drafted(message(1, "Cells", "BMS", *signals))["defaults"]["pack"]["cells"] == 2


def test_the_letters_h_and_l_are_the_extremes(sources):
    found = sources(message(2, "More", "BMS", "CellTemp_H s8 1 degC", "CellTemp_L s8 1 degC"))
    assert found == {"CellTemp_H": "temperature_max_c", "CellTemp_L": "temperature_min_c"}


@pytest.mark.parametrize(
    ("comment", "found"),
    [("Temperature of the PCB", {}), ("Cell temperatures from the slave board", {"Temp{k}": "temperature_c[k]"})],
)
def test_a_messages_comment_says_whose_temperatures_it_has(sources, comment, found):
    text = message(2, "Info", "BMS", "Temp1 s8 1 degC", "Temp2 s8 1 degC") + f'CM_ BO_ 2 "{comment}";\n'
    assert sources(text) == found


def test_a_request_in_a_charging_command_is_a_charge_limit(sources):
    found = sources(message(2, "ChargeRequest", "BMS", "VoltageSetpoint u16 0.1 V", "CurrentSetpoint u16 0.1 A"))
    assert found == {"VoltageSetpoint": "charge_limit_v", "CurrentSetpoint": "charge_limit_a"}


@pytest.mark.parametrize("selector", ["IC", "SlaveId", "Board_Number"])
def test_cells_beside_a_selector_of_unknown_size_are_doubtful(sources, selector):
    assert sources(message(2, "Cells", "BMS", f"{selector} u8", "Cell1 u16 1 mV", "Cell2 u16 1 mV")) == {}


@pytest.mark.parametrize(
    ("first", "second", "cells"),
    [
        (("Front", "M1_Cell1", "M1_Cell2"), ("Rear", "M2Cell_1", "M2Cell_2"), [1, 2, 3, 4]),
        (("Front", "SegA_Cell1", "SegA_Cell2"), ("Rear", "SegB_Cell1", "SegB_Cell2"), [1, 2, 3, 4]),
        (("Front", "Cell1", "Cell2"), ("Rear", "CellVolt3", "CellVolt4"), [1, 2, 3, 4]),
        (("Cells_A", "Cell1", "Cell2"), ("Cells_B", "Cell1", "Cell2"), [1, 2, 3, 4]),
        (("Front", "Cell1", "Cell3"), ("Rear", "Cell8", "Cell12"), [1, 3, 8, 12]),
        (("Front", "Cell1", "Cell2"), ("Rear", "Cell1", "Cell2"), [1, 2, None, None]),
    ],
)
def test_no_cell_is_sent_twice(drafted, write, first, second, cells):  # noqa: F811
    text = ""
    for frame_id, (name, *signals) in enumerate((first, second), 1):
        text += message(frame_id, name, "BMS", *(f"{signal} u16 1 mV" for signal in signals))
    drafted(text)
    sim = Simulation({"protocol": "draft.yaml", "pack": {"noise": 0}})
    after(sim, {f"cell.{n}.voltage_v": 3.1 + n / 20 for n in cells if n}, 1)
    dbc = write("own.dbc", DBC_HEAD + text)
    sent_mv = [value for frame in sim.run(0.1) for value in decoded([frame], dbc).values()]
    assert sent_mv == pytest.approx([3100 + 50 * n if n else 0 for n in cells], abs=3)


def test_the_balancing_flags_of_a_sweep_follow_its_cells(sources):
    cells = ("Page u8 1 - 0:3", "Cell1 u16 1 mV", "Cell2 u16 1 mV", "Balance1 u1", "Balance2 u1")
    found = sources(message(2, "Cells", "BMS", *cells))
    assert found["Cell1"] == "cell_v[2 * n - 1] * 1000"
    assert (found["Balance1"], found["Balance2"]) == ("cell_balancing[2 * n - 1]", "cell_balancing[2 * n]")


def test_a_cycle_time_of_a_second_is_for_all_pages(drafted):  # noqa: F811
    text = message(2, "Cells", "BMS", "CellId u8 1 - 1:12", "CellVoltage u16 1 mV")
    text += 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 9999;\nBA_ "GenMsgCycleTime" BO_ 2 1000;\n'
    assert drafted(text)["send"]["Cells"]["period_ms"] == 83


@pytest.mark.parametrize(
    ("comment", "source"),
    [
        ("XOR of bytes 0-6", {"checksum": "xor8"}),
        (
            "Sum of the CAN ID + DLC + the other bytes, modulo 256",
            {"checksum": "sum8", "include_id": "low_byte", "include_length": True},
        ),
        ("Value = (0x102 + 8 + byte0 + byte1 + ... + byte6) & 0xFF", {"checksum": "sum8", "initial": 10}),
        ("Sum of bytes 0-5", None),
        ("Sum of bytes 0-6, inverted", None),
        ("Sum of bytes 0-6 + 0x55", None),
        ("CRC with polynomial 0x2F over bytes 0-6", None),
    ],
)
def test_only_a_whole_formula_makes_a_checksum_sure(sources, comment, source):
    assert sources(message(2, "More", "BMS", "Pad u56", f"Checksum u8 | {comment}")).get("Checksum") == source


def test_a_message_names_what_its_enable_request_switches(cli, write):
    text = MAIN + message(2, "RelayCommand", "ECU", "ECU_Enable u1") + message(3, "FanCommand", "ECU", "Enable u1")
    suggested = cli("profile", "new", write("own.dbc", DBC_HEAD + text)).stdout
    assert "contactor-close: ECU_Enable == 1" in suggested
    assert suggested.count("contactor-close") == 1


@pytest.mark.parametrize(("receiver", "source"), [("VCU", "temperature_max_c"), ("Vector__XXX", None)])
def test_the_receiver_in_a_message_name_is_not_what_the_message_is_about(sources, receiver, source):
    routed = message(2, "BMS_VCU_2", "BMS", "MaxTemp s8 1 degC").replace("Vector__XXX", receiver)
    assert sources(routed).get("MaxTemp") == source


def test_the_comment_of_a_message_can_say_that_its_temperatures_are_the_cells(sources):
    data = message(2, "XDAT", "BMS", "Temp1 s8 1 degC", "Temp2 s8 1 degC")
    assert sources(data) == {}
    assert sources(data + 'CM_ BO_ 2 "Cell temperatures";\n') == {"Temp{k}": "temperature_c[k]"}
