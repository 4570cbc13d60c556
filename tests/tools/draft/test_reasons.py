"""A doubtful line says why it is doubtful, so that the user can decide whether to take it."""

import pytest

from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import MAIN
from tests.tools.draft.test_kinds import message


@pytest.fixture
def doubt_of(cli, write):
    """Return a function that drafts a message beside the pack's, and returns the doubt about its first signal."""

    def run(message_name, *signals):
        dbc = write("own.dbc", DBC_HEAD + MAIN + message(2, message_name, "BMS", *signals))
        start = f"      # {signals[0].split()[0]}: "
        (line,) = [line for line in cli("profile", "new", dbc).stdout.splitlines() if line.startswith(start)]
        return line.partition("  # doubtful: ")[2]

    return run


@pytest.mark.parametrize(
    ("message_name", "signal", "reason"),
    [
        ("More", "BlorpRemainingEnergy u16 1 Wh", "`blorp` is not understood"),
        ("More", "BlorpOverTemp u1", "`blorp` is not understood"),
        ("More", "PackChargeCurrent u16 0.1 A", "it may be a measurement or a limit"),
        ("More", "PackCurrentLimit u16 0.1 A", "its name gives no direction"),
        ("More", "PackCapacity u16 0.1 Ah", "it may be the remaining or the full amount"),
        ("More", "RemainingEnergy u16 0.1", "it has no unit, and several units are common for this reading"),
        ("More", "CellVoltage u16 1 mV", "a lone cell voltage may as well be the highest or the lowest"),
        ("More", "Cell7Balancing u1", "it is one cell's, and this is the pack's"),
        ("More", "MaxVoltCellId u4", "it cannot count to 24"),
        ("More", "ChargeEnable u1 |  | Foo,Bar", "its labels do not say which value means yes and which means no"),
        ("More", "Voltage u16 0.1 V | Motor voltage", "its message or its comment speaks of another device"),
    ],
)
def test_a_doubtful_line_gives_its_reason(doubt_of, message_name, signal, reason):
    assert doubt_of(message_name, signal, "SOH u8 1 %") == reason


def test_a_remark_follows_the_reason_and_does_not_stand_in_for_it(doubt_of):
    reason, remark = doubt_of("More", "Current s16 0.1 A").split("; ")
    assert reason == "any ECU has such a signal, and nothing in its message names the battery"
    assert remark == "the DBC does not say that positive charges"


def test_a_line_gives_every_reason(doubt_of):
    assert doubt_of("More", "PackBlorpTemperature u6 0.1 degC") == "`blorp` is not understood; its bits cannot hold 20"


def test_a_line_does_not_call_an_unknown_unit_missing(doubt_of):
    assert doubt_of("More", "LinkVoltage u16 1 blorps") == "its unit is not understood; it is taken as V"
