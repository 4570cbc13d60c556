"""Each kind of signal, message and pack that a draft must get right, or leave alone."""

import json
import re
from collections import defaultdict

import pytest

from bmsnode import Simulation
from bmsnode.files import yaml
from bmsnode.sim.loader import load_dbc
from tests.support import DBC_HEAD, after, data_folder, decoded

PACK = ["PackVoltage u16 0.1 V", "PackCurrent s16 0.1 A", "SOC u8 1 %"]


def message(frame_id, name, sender, *signals):
    """Return the DBC text of a message, with its signals packed one after the other.

    A signal is written as "NAME TYPE SCALE,OFFSET UNIT MIN:MAX | COMMENT | LABEL0,LABEL1". TYPE is u (unsigned) or s
    (signed), and the number of bits. Everything after TYPE is optional, and the unit "-" means none.
    """
    definition = f"BO_ {frame_id} {name}: 8 {sender}\n"
    annotations = ""
    start_bit = 0
    for signal in signals:
        head, comment, labels = [*signal.split(" | "), "", ""][:3]
        signal_name, signal_type, *optional = head.split()
        scaling, unit, value_range = optional + ["1", "-", "0:0"][len(optional) :]
        scale, _, offset = scaling.partition(",")
        sign = {"u": "+", "s": "-"}[signal_type[0]]
        bits = int(signal_type[1:])

        layout = f"{start_bit}|{bits}@1{sign} ({scale},{offset or 0}) [{value_range.replace(':', '|')}]"
        definition += f' SG_ {signal_name} : {layout} "{unit.strip("-")}" Vector__XXX\n'
        if comment.strip():
            annotations += f'CM_ SG_ {frame_id} {signal_name} "{comment}";\n'
        if labels:
            table = " ".join(f'{value} "{label}"' for value, label in enumerate(labels.split(",")))
            annotations += f"VAL_ {frame_id} {signal_name} {table};\n"
        start_bit += bits
    return definition + annotations


@pytest.fixture
def drafted(cli, write):
    """Return a function that drafts a profile for some messages, checks the profile, and returns its data."""

    def run(*messages):
        result = cli("profile", "new", write("own.dbc", DBC_HEAD + "".join(messages)))
        assert result.exit_code == 0, result.stderr
        checked = cli("check", write("draft.yaml", result.stdout))
        assert checked.exit_code == 0 and not checked.stderr and "clips:" not in checked.stdout, checked.output
        return yaml.load(write("draft.yaml", result.stdout)).data

    return run


@pytest.mark.parametrize(
    ("signal", "source"),
    [
        ("battsoc u8", "soc_percent"),
        ("StateOfHealth u8", "soh_percent"),
        ("Display_SoC u10 1 - 0:1000", "soc_percent * 10"),
        ("CCL u16 1 A", "charge_limit_a"),
        ("I_DsgLim u16 0.1 A", "discharge_limit_a"),
        ("RegenCurrentAllowed s16 0.1 A -500:0", "-charge_limit_a"),
        ("MaxChgPwr u16 0.1 kW", "charge_limit_a * voltage_v / 1000"),
        ("CellSumVolts u16 0.1 V", "voltage_v"),
        ("Packspannung u16 0.1 Unit_Volt", "voltage_v"),
        ("Umin u16 0.001 V 0:5", "cell_min_v"),
        ("HighestCell u16", "cell_max_v * 1000"),
        ("HottestTempeature s8 1 degC", "temperature_max_c"),
        ("CellTempDelta u8 1 K", "temperature_max_c - temperature_min_c"),
        ("CellTempDelta u8 1 degF", "(temperature_max_c - temperature_min_c) * 1.8"),
        ("Sig7 u16 0.1 V | Battery voltage, at the terminals", "voltage_v"),
        ("Sig8 u16 1 mV | 单体最高电压", "cell_max_v * 1000"),
        ("DcLinkVoltage u16 0.1 V", "link_v"),
        ("InsulationRes u16 1 kOhm", "isolation_kohm"),
        ("MaxCellVoltageIndex u8", "cell_max_n"),
        ("BattAmps u16 0.1,-1000 A 0:1000", "current_a"),
        ("BattAmps u8 1 A", "abs(current_a)"),
        ("BattAmps s16 0.1 A | + is discharge", "-current_a"),
        ("BattAmps s16 0.1 A | Discharge is positive, charge is negative", "-current_a"),
        ("BattAmps s16 0.1 A | Charge is positive, discharge is negative", "current_a"),
        ("OverTemp u1 | 0 = fault, 1 = OK", "not fault.over_temperature"),
        ("CellUVWarning u1", "warning.cell_under_voltage"),
        ("OverTemp u2 |  | Unknown,Active,Inactive", "Active if fault.over_temperature else Inactive"),
        ("IsolationOk u1", "not fault.isolation"),
        ("ChargeInhibit u1", "not charge_enabled"),
        ("DischargeDisable u1 |  | Enabled,Disabled", "not discharge_enabled"),
        (
            "MainRelay u2 |  | Open,Precharge,Closed,Error",
            "Precharge if precharging else Closed if connected else Open",
        ),
        ("BmsMode u3 |  | IDLE,Run,FAULT", "FAULT if faulted else Run if connected else 0"),
        ("ErrorCode u8 |  | Overheat,No error", "Overheat if fault.over_temperature else 1"),
        ("CoolantLeak u2 |  | Fault,OK", "OK"),
        ("DataValid u1", 1),
        ("SocFine u16 0.01 %", "soc_percent"),
        ("FaultChargeCurrent u1", "fault.charge_over_current"),
        ("RollingCnt u4", {"counter": True}),
        *(
            (doubtful, None)
            for doubtful in [
                "X9 u16 0.1 V",
                "HeaterCurrent u8 1 A",
                "Batt12V_Voltage u16 0.01 V",
                "WombatTemp s8 1 degC",
                "PcbTemp s8 1 degC",
                "ChargeCurrent u16 0.1 A",
                "CellVoltageMaxThreshold u16 1 mV",
                "TargetSOC u8 1 %",
                "Voltage u16 0.1 V | Of the aux supply",
                "CellVoltMax u8 0.01,100 V",
                "Capacity u16 1 Ah",
                "ErrorCount u8",
                "FanFault u1",
                "Errors u8",
                "Fault_Counter u8",
                "T u8",
                "CRC u8",
            ]
        ),
    ],
)
def test_a_signal_gets_its_source_or_none(drafted, signal, source):
    profile = drafted(message(1, "Main", "BMS", *PACK), message(2, "More", "BMS", signal))
    assert (profile["send"]["More"].get("signals") or {}).get(signal.split()[0]) == source


def test_a_doubtful_signal_a_checksum_and_a_rule_are_suggested_and_work_when_uncommented(cli, write):
    text = message(1, "Main", "BMS", "ChargeCurrent u16 0.1 A", "SOC u8", "CRC u8")
    text += message(2, "Out", "Charger", "OutputCurrent u16 0.1 A") + message(3, "Orders", "VCU", "ContactorReq u1")
    suggested = cli("profile", "new", write("own.dbc", DBC_HEAD + text)).stdout
    uncommented = re.sub(r"^( {6})# |^# (?=receive|  )", r"\1", suggested, flags=re.MULTILINE)
    sim = Simulation({"protocol": str(write("draft.yaml", uncommented))})
    sim.run(1)
    sim.send("002#6400")
    assert decoded(sim.run(0.2), write("own.dbc", DBC_HEAD + text))["ChargeCurrent"] == 25
    assert sim.readings.current_a == 10
    sim.send("003#00")
    assert not after(sim, {}).connected


BUS = ["Voltage u16 0.1 V", "Current s16 0.1 A", "Temp s8 1 degC"]
CELLS = [f"Cell{n} u16 1 mV" for n in range(1, 9)]


@pytest.mark.parametrize(
    ("messages", "sent"),
    [
        ([("A", "Keeper", *PACK), ("B", "Drive", *BUS)], "A"),
        ([("A", "Master", *PACK), ("B", "BMS_LV", "BattVoltage u8 0.1 V", "SOC u8")], "A"),
        ([("A", "Master", *PACK), ("B", "Battery2", "BattVoltage u16 0.001 V 0:16", "SOC u8")], "A"),
        (
            [("A", "BMS", *PACK), ("B", "Slave1", *CELLS[:4]), ("C", "Slave2", *CELLS[4:]), ("D", "Main_Module", *BUS)],
            "ABC",
        ),
        ([("A", "Vector__XXX", *PACK), ("B", "BatteryPoller"), ("Motor", "Vector__XXX", *BUS)], "A"),
        ([("A", "BMS", *PACK), ("B", "Vector__XXX", "MinCellVolt u16 1 mV"), ("BMS_Command", "Vector__XXX")], "AB"),
        ([("A", "Hub", *PACK), ("Motor", "Hub", *BUS), ("Doors", "Hub", "Left u1")], "A"),
    ],
)
def test_only_the_traction_batterys_messages_are_sent(drafted, messages, sent):
    assert "".join(drafted(*(message(n, *parts) for n, parts in enumerate(messages, 1)))["send"]) == sent


@pytest.mark.parametrize(
    ("signals", "cells", "cell"),
    [
        (["PackVoltage u16 0.01 V 0:32"], 8, "lfp"),
        (["PackVoltage u16 0.01 V 40:60"], 16, "lfp"),
        (["PackVoltage u16 0.01 V 0:60", "MaxCellVolt u16 1 mV 2500:4250"], 12, "nca"),
        (["PackVoltage u12 0.125 V"], 96, "nca"),
        (["PackVoltage u16 0.1 V", "IsolationFault u1"], 96, "nca"),
        (["PackVoltage u16 0.1 V 500:850"], 192, "nca"),
        (["PackVoltage u16 0.1 V | Of 3 NMC cells", *CELLS[:3]], 3, "nmc"),
    ],
)
def test_the_pack_is_sized_from_the_file(drafted, signals, cells, cell):
    pack = drafted(message(1, "Main", "BMS", *signals))["defaults"]["pack"]
    assert (pack["cells"], pack["cell"]) == (cells, cell)


@pytest.mark.parametrize(
    ("index", "index_values"), [("Frame u8 1 - 1:4", [1, 2, 3, 4]), ("FirstCell u8 1 - 0:7", [0, 2, 4, 6])]
)
def test_an_index_sweeps_the_cells(drafted, write, index, index_values):
    text = message(1, "CellVoltages", "BMS", index, "V1 u16 0.001 V", "V2 u16 0.001 V")
    drafted(text)
    sim = Simulation({"protocol": "draft.yaml", "pack": {"noise": 0}})
    sim.set({f"cell.{n}.voltage_v": 3 + n / 32 for n in range(1, 9)})
    pages = [list(decoded([frame], write("own.dbc", DBC_HEAD + text)).values()) for frame in sim.run(0.4)]
    assert [page[0] for page in pages] == index_values
    assert [volts for page in pages for volts in page[1:]] == pytest.approx(list(sim.readings.cell_v))


def test_an_index_within_a_module_and_a_last_page_that_is_part_filled(drafted):
    profile = drafted(message(1, "Cells", "BMS", "Segment u8 1 - 1:5", "CellID u8 1 - 0:27", "CellVoltage u16 1 mV"))
    assert profile["defaults"]["pack"]["cells"] == 140
    signals = {"Segment": "(n - 1) // 28 + 1", "CellID": "(n - 1) % 28", "CellVoltage": "cell_v[n] * 1000"}
    assert profile["send"]["Cells"]["signals"] == signals
    pages = message(1, "Cells", "BMS", "Frame u8 1 - 1:6", *CELLS[:3])
    assert drafted(pages, message(2, "Main", "BMS", "PackVoltage u16 0.1 V 40:58.4"))["defaults"]["pack"]["cells"] == 16


def test_a_unitless_extreme_beside_a_temperature_is_the_number_of_its_sensor(drafted):
    profile = drafted(message(1, "Temperatures", "BMS", "MaxTemp s8 1 degC", "MaxSensor u8"))
    assert profile["send"]["Temperatures"]["signals"] == {
        "MaxTemp": "temperature_max_c",
        "MaxSensor": "temperature_max_n",
    }


def test_names_that_repeat_are_numbered_across_their_messages_and_size_the_sensors(drafted):
    temperatures = [f"T{n} s8 1 degC" for n in range(4)]
    profile = drafted(
        *(message(n, f"Module{n}_Cells", "BMS", *CELLS[:4]) for n in (1, 2, 10)),
        message(20, "Probes", "BMS", *temperatures),
    )
    assert profile["defaults"]["pack"] == {"cells": 12, "cell": "lfp", "sensors": 4}
    assert profile["send"]["Module10_Cells"]["signals"] == {"Cell{k}": "cell_v[k + 8] * 1000"}


def received_signals(frames, database, message_names):
    """Return every value that was sent and the signal's definition, both by "Message.Signal" as in key.json."""
    messages = {database.addresses[name]: database[name] for name in message_names}
    values = defaultdict(list)
    definitions = {}
    for frame in frames:
        sent = messages[frame.arbitration_id | frame.is_extended_id << 31]
        message_name = re.sub("_x[0-9A-F]+$", "", sent.name)
        for name, value in sent.decode_simple(bytes(frame.data), decode_choices=False).items():
            values[f"{message_name}.{name}"].append(value)
            definitions[f"{message_name}.{name}"] = sent.get_signal_by_name(name)
    return values, definitions


@pytest.mark.long
def test_the_published_files_agree_with_their_key_on_the_wire(cli, write):
    folder = data_folder("dbc")
    for name, key in json.loads((folder / "key.json").read_text()).items():
        profile = write("draft.yaml", cli("profile", "new", folder / name).stdout)
        database = load_dbc(folder / name, None)
        sim = Simulation({"protocol": str(profile)})
        cells = sim.readings.cells
        sensors = sim.readings.sensors
        cell_voltages = {f"cell.{n}.voltage_v": 3.2 + 0.2 * n / cells for n in range(1, cells + 1)}
        temperatures = {f"sensor.{n}.temperature_c": 20 + 12 * n / sensors for n in range(1, sensors + 1)}
        sim.set(cell_voltages | {"soh_percent": 93})
        after(sim, temperatures | {"current_a": 7}, 1)
        values, definitions = received_signals(sim.run(2), database, yaml.load(profile).data["send"])

        readings = sim.readings
        accepted_values = {
            "pack_voltage": [readings.voltage_v],
            "pack_current": [7],
            "soc": [readings.soc_percent],
            "soh": [93],
            "cell": readings.cell_v,
            "cell_max": [readings.cell_max_v],
            "cell_min": [readings.cell_min_v],
            "temperature": [*readings.temperature_c, readings.temperature_avg_c],
            "temp_max": [readings.temperature_max_c],
            "temp_min": [readings.temperature_min_c],
            "charge_limit_a": [readings.charge_limit_a],
            "discharge_limit_a": [readings.discharge_limit_a],
        }
        for full_name, role in key["roles"].items():
            if role == "counter":
                assert len(set(values[full_name])) > 1
                continue
            signal = definitions[full_name]
            factor = 1
            if role.startswith("cell") and signal.unit != "V":
                factor = 1000
            accepted = [pytest.approx(factor * value, abs=signal.scale, rel=0.003) for value in accepted_values[role]]
            assert values[full_name][-1] in accepted, full_name
        for full_name, reading in key["is_not"].items():
            _, _, signal_name = full_name.partition(".")
            assert f" {signal_name}: {reading}" not in profile.read_text().replace("# ", "#")


def test_a_draft_reports_what_it_leaves_out_or_cannot_grade(cli, write):
    levels = "CellOVFlt u2 |  | Normal,Level1 Warning,Level2 Derate,Level3 Cutoff"
    text = message(1, "BCU_Pack", "BCU", *PACK, levels, "Checksum u8 | XOR of the others")
    text += message(2, "BCU_More", "BCU", "InsRes u16 1 kOhm", "Wobble u16 1 kW")
    text += message(3, "BCU_Diag", "BCU", "X u8")
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + text))
    assert "# CellOVFlt: 3 if fault.cell_over_voltage else Normal" in result.stdout
    assert "{checksum: xor8}" in result.stdout
    assert "InsRes: isolation_kohm" in result.stdout
    assert "--node BCU drafts them: BCU_Diag" in result.stdout
    assert "1 more of its messages left out" in result.stderr
    assert "BCU_More.Wobble = 0 kW" in cli("check", write("draft.yaml", result.stdout)).stdout
