"""Signals that look like the battery's readings, and the evidence that tells them apart."""

import pytest

from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import sources  # noqa: F401
from tests.tools.draft.test_kinds import PACK, drafted, message  # noqa: F401
from tests.tools.draft.test_sizing import new, pack_with  # noqa: F401

# ruff: noqa: F811

CELLS = [f"Cell{n} u8 0.02 V" for n in range(1, 9)]


@pytest.mark.parametrize(
    ("signal", "source"),
    [("TotalChargeEnergy u16 1 kWh", "charged_wh / 1000"), ("RemainingChargingTime u16 1 min", "time_to_full_min")],
)
def test_an_energy_counter_or_a_time_is_only_suggested(cli, write, signal, source):
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + pack_with(signal)))
    assert f"# {signal.split()[0]}: {source}  # doubtful" in result.stdout


@pytest.mark.parametrize(
    ("signal", "source"),
    [
        ("Heartbeat_Bits u8", None),
        ("Heartbeat_Counter u8", {"counter": True}),
        ("Seq u8", {"counter": True}),
        ("XyzSequenceNumber u8", None),
        ("Volt_T15 u16 0.1", None),
        ("NormalCharge u1", None),
        ("ChargeSensorOk u1", 1),
        ("AvaiMaxSoc u8 1 %", None),
        ("MaxTemp u8 1,-40 \ufffd\ufffd", "temperature_max_c"),
        ("PackTemp s8 1 degC | 加热温度", None),
    ],
)
def test_a_signal_gets_its_source_or_none(sources, signal, source):
    assert sources(message(2, "Heartbeat", "BMS", signal)).get(signal.split()[0]) == source


def test_a_signal_with_an_offset_is_no_alarm(sources):
    assert sources(message(2, "Values", "BMS", "MinTemp u8 1,-40 |  | Ok,Error")) == {"MinTemp": "temperature_min_c"}


def test_numbered_relays_need_a_pole(sources):
    relays = [f"Relay{n} u1" for n in (1, 2, 3)]
    assert sources(message(2, "Values", "BMS", *relays, "Relay4Neg u1")) == {"Relay4Neg": "connected"}


def test_a_comment_says_that_an_index_starts_at_one(sources):
    cells = message(2, "Cells", "BMS", "FirstCell u8 | Counts from 1", *CELLS[:2])
    assert sources(cells)["FirstCell"] == "2 * n - 1"


def test_the_comment_of_a_message_gives_the_sign_of_its_current(drafted):
    comment = 'CM_ BO_ 1 "Main values. The current is positive in a discharge.";\n'
    sent = drafted(message(1, "Main", "BMS", "PackCurrent s16 0.1 A"), comment)["send"]
    assert sent["Main"]["signals"] == {"PackCurrent": "-current_a"}


def test_names_that_repeat_on_pages_are_not_numbered_by_their_page(cli, write):
    cells = "BO_ 2 Cells: 8 BMS\n" + ' SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX\n'
    for page in range(3):
        for letter, start in (("A", 8), ("B", 24)):
            cells += f' SG_ Cell{letter} m{page} : {start}|16@1+ (0.001,0) [0|0] "V" Vector__XXX\n'
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + pack_with() + cells))
    assert all(f"# Cell{letter}_{page}:" in result.stdout for letter in "AB" for page in (2, 3))
    assert "size and chemistry are unsure" in result.stderr


@pytest.mark.parametrize(("highest_kw", "is_warned"), [(5, False), (200, True)])
def test_a_few_cells_cannot_give_the_power_of_a_car(new, highest_kw, is_warned):
    limits = message(1, "Main", "BMS", "SOC u8 1 %", f"MaxDischargePower u16 0.01 kW 0:{highest_kw}")
    _, warnings = new(limits + message(2, "Cells", "BMS", *CELLS))
    assert ("high voltage" in warnings) is is_warned


def test_a_node_whose_name_ends_in_bms_is_a_part_of_the_battery(drafted):
    sent = drafted(message(1, "Main", "BMS", *PACK), message(2, "Values", "ACMEBMS", *CELLS))["send"]
    assert "Values" in sent


@pytest.mark.parametrize(
    ("name", "source"),
    [("MinStringVoltage", None), ("HighestPackVoltage", None), ("MaxStringVoltageLimit", "charge_limit_v")],
)
def test_the_extreme_of_measured_voltages_is_not_a_limit(sources, name, source):
    assert sources(message(2, "Values", "BMS", f"{name} u16 0.1 V")).get(name) == source


@pytest.mark.parametrize(("name", "source"), [("PrechargeMode", None), ("Precharge", "fault.precharge")])
def test_a_status_in_a_message_of_faults_is_not_an_alarm(sources, name, source):
    assert sources(message(2, "Faults", "BMS", f"{name} u1")).get(name) == source


@pytest.mark.parametrize(("labels", "is_sure"), [("Off,Passive,Active", False), ("Off,Active,Reserved", True)])
def test_a_status_with_a_third_value_needs_all_its_labels_understood(sources, labels, is_sure):
    assert bool(sources(message(2, "Values", "BMS", f"BalancingStatus u2 |  | {labels}"))) == is_sure
