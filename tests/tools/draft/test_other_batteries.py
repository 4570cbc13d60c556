"""A draft plays one battery, even if the DBC describes several."""

import pytest

from tests.support import DBC_HEAD
from tests.tools.draft.test_kinds import PACK, drafted, message  # noqa: F401

# ruff: noqa: F811

CELLS = [f"Cell{n} u16 1 mV" for n in (1, 2, 3, 4)]


def battery(first_id, prefix):
    return message(first_id, f"{prefix}_Values", "BMS", *PACK) + message(first_id + 1, f"{prefix}_Cells", "BMS", *CELLS)


@pytest.mark.parametrize("prefixes", [("BMS1", "BMS2"), ("m_bms", "s1_bms"), ("BMS01", "BMS02", "BMS03")])
def test_only_the_first_battery_is_sent(drafted, prefixes):
    draft = drafted(*(battery(100 - 10 * n, prefix) for n, prefix in enumerate(prefixes)))
    first = prefixes[0]
    assert list(draft["send"]) == [f"{first}_Values", f"{first}_Cells"]
    assert draft["send"][f"{first}_Values"]["signals"]["SOC"] == "soc_percent"
    assert draft["defaults"]["pack"]["cells"] == len(CELLS)


def test_an_auxiliary_battery_is_not_the_first(drafted):
    values = [message(n, name, "BMS", *PACK) for n, name in ((1, "BMS_Aux"), (2, "BMS_Main"))]
    assert list(drafted(*values)["send"]) == ["BMS_Main"]


def test_the_draft_names_the_messages_that_it_leaves_out(cli, write):
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + battery(1, "BMS1") + battery(11, "BMS2")))
    assert "the draft plays only the first; it leaves out BMS2_Values" in result.stderr
    assert "--node BMS drafts them: BMS2_Values, BMS2_Cells" in result.stdout


@pytest.mark.parametrize(("name", "pack"), [("BMS{}_Values", PACK), ("Module{}_Values", PACK[:2])])
def test_modules_are_no_other_batteries(drafted, name, pack):
    modules = [message(n + 1, name.format(n), "BMS", "SOC u8 1 %", *CELLS[:2]) for n in (1, 2)]
    assert drafted(message(1, "Values", "BMS", *pack), *modules)["defaults"]["pack"]["cells"] == 4


def test_two_kinds_of_soc_are_no_two_batteries(drafted):
    estimates = [message(n, name, "BMS", "SOC u8 1 %", "Spare u8") for n, name in ((1, "BMS_User"), (2, "BMS_Real"))]
    assert list(drafted(*estimates)["send"]) == ["BMS_User", "BMS_Real"]


def test_the_node_of_another_battery_is_named_as_a_candidate(cli, write):
    batteries = [message(n, f"BMS{n}_Values", f"BMS{n}", *PACK) for n in (1, 2)]
    summary = cli("profile", "new", write("own.dbc", DBC_HEAD + "".join(batteries))).stderr.splitlines()[-1]
    assert summary.startswith("node BMS1: 1 message")
    assert summary.endswith("other candidates for --node: BMS2")


def test_every_message_of_another_battery_s_node_is_left_out(drafted):
    values = [message(n, f"BMS{n}_Values", node, *PACK) for n, node in ((1, "Fixed_BMS"), (2, "Portable_BMS"))]
    flags = message(3, "Shutdown", "Portable_BMS", "CellOverVoltage u1")
    assert list(drafted(*values, flags)["send"]) == ["BMS1_Values"]


def test_the_draft_warns_of_a_battery_whose_node_is_named_after_the_first(cli, write):
    dbc = DBC_HEAD + message(1, "Front", "BMS", *PACK) + message(2, "Rear", "REAR_BMS", PACK[0])
    result = cli("profile", "new", write("own.dbc", dbc))
    assert "the draft plays only the first; it leaves out Rear" in result.stderr
    assert "other candidates for --node: REAR_BMS" in result.stderr
