"""Which nodes and messages of a DBC a draft takes for the battery."""

import pytest

from bmsnode.files import yaml
from tests.support import DBC_HEAD
from tests.tools.draft.test_kinds import PACK, message


def test_a_draft_names_the_other_candidates_and_node_can_be_repeated(cli, write):
    text = message(1, "Totals", "BMS", *PACK)
    text += message(2, "Gauge", "Shunt", "PackCurrent s16 0.1 A", "SOC u8 1 %")
    text += message(3, "Drive", "Motor", "Voltage u16 0.1 V")
    dbc = write("own.dbc", DBC_HEAD + text)
    guessed = cli("profile", "new", dbc)
    assert guessed.stderr.endswith("other candidates for --node: Shunt\n")
    assert "can be repeated: Shunt" in guessed.stdout

    chosen = cli("profile", "new", dbc, "--node", "Shunt", "--node", "BMS")
    assert "node Shunt and BMS: 2 messages" in chosen.stderr
    assert "Not sent: Drive\n" in chosen.stdout
    assert "did you mean 'BMS'" in cli("profile", "new", dbc, "--node", "BMSS", "--node", "Shunt").stderr


def sent_messages(cli, write, *messages):
    text = "".join(message(frame_id, *parts) for frame_id, parts in enumerate(messages, 1))
    return list(
        yaml.load(write("draft.yaml", cli("profile", "new", write("own.dbc", DBC_HEAD + text)).stdout)).data["send"]
    )


def test_without_senders_the_batterys_requests_and_alarms_are_sent(cli, write):
    sent = sent_messages(
        cli,
        write,
        ("Totals", "Vector__XXX", *PACK),
        ("Requests", "Vector__XXX", "ChargeAllowed u1", "DischargeAllowed u1"),
        ("Alarms", "Vector__XXX", "OverTemp u1"),
        ("ChargerCommand", "Vector__XXX", "MaxVoltage u16 0.1 V", "MaxCurrent u16 0.1 A"),
        ("ChargerStatus", "Vector__XXX", "Voltage u16 0.1 V", "Current u16 0.1 A"),
        ("BatteryCommand", "Vector__XXX", "CloseContactor u1"),
    )
    assert sent == ["Totals", "Requests", "Alarms", "ChargerCommand"]


def test_a_node_that_is_named_as_old_is_not_the_first_choice(cli, write):
    assert sent_messages(cli, write, ("A", "BMS_Old", *PACK), ("B", "BMS", "SOC u8")) == ["B"]


def test_one_flag_does_not_make_a_gateways_message_the_batterys(cli, write):
    messages = [("A", "Hub", *PACK), ("Motor", "Hub", "Speed u8"), ("Doors", "Hub", "ChargeEnable u1")]
    assert sent_messages(cli, write, *messages) == ["A"]


def test_a_node_that_sends_only_messages_of_a_bms_is_not_another_device(cli, write):
    messages = [("BMS_Totals", "ECU", *PACK), ("Gauge", "Shunt", "SOC u8 1 %")]
    assert sent_messages(cli, write, *messages) == ["BMS_Totals"]


def test_the_telemetry_of_a_bms_is_the_batterys(cli, write):
    messages = [("BMS_Telemetry", "Robot", *PACK), ("BMS_Gauge", "Robot", "SOH u8 1 %"), ("Motor", "Robot", "Speed u8")]
    assert sent_messages(cli, write, *messages) == ["BMS_Telemetry", "BMS_Gauge"]


def test_a_battery_may_name_the_receiver_in_every_message(cli, write):
    messages = [("Status_to_ECU", "Box", *PACK), ("Ping_to_ECU", "Box", "Stamp u8"), ("Speed", "Motor", "Speed u8")]
    assert sent_messages(cli, write, *messages) == ["Status_to_ECU", "Ping_to_ECU"]


@pytest.mark.parametrize(("node", "sent"), [("HV500", ["Totals"]), ("HV_Battery", ["Totals", "HV_More"])])
def test_the_word_hv_alone_does_not_make_a_node_a_part_of_the_battery(cli, write, node, sent):
    assert sent_messages(cli, write, ("Totals", "BMS", *PACK), ("HV_More", node, "Temperature s8 1 degC")) == sent


def test_a_message_that_names_a_motor_controller_is_not_the_battery_s(cli, write):
    messages = [("Totals", "Vector__XXX", *PACK), ("Sevcon_1", "Vector__XXX", "BatteryCurrent s16 1 A")]
    assert sent_messages(cli, write, *messages) == ["Totals"]
