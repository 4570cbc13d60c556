"""Which nodes and messages of a DBC a draft takes for the battery."""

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
