"""A draft chooses a plausible pack, says when the pack is unsure, and checks itself by running."""

import pytest

from bmsnode import Simulation
from bmsnode.files import yaml
from tests.support import DBC_HEAD, decoded
from tests.tools.draft.test_kinds import CELLS, PACK, message


@pytest.fixture
def new(cli, write):
    """Return a function that drafts a profile, and returns the profile's data, its opening comment and the warnings."""

    def run(dbc, *options):
        result = cli("profile", "new", write("own.dbc", DBC_HEAD + dbc), *options)
        assert result.exit_code == 0, result.stderr
        top = " ".join(result.stdout.partition("format: 1")[0].replace("#", "").split())
        warnings = [line.removeprefix("warning: ") for line in result.stderr.splitlines() if "warning: " in line]
        assert all(f"WARNING: {warning}" in top for warning in warnings)
        return yaml.load(write("draft.yaml", result.stdout)).data, "\n".join(warnings)

    return run


def pack_with(*signals):
    """Return a DBC with the usual pack signals, and one more message for each further signal."""
    more = [
        message(10 + n, f"More{'ABCDEFGHIJKLMNOPQRSTUVWXYZ'[n]}", "BMS", signal) for n, signal in enumerate(signals)
    ]
    return message(1, "Main", "BMS", *PACK) + "".join(more)


def size_of(profile):
    pack = profile["defaults"]["pack"]
    return pack["cells"], pack["cell"]


@pytest.mark.parametrize(
    ("signals", "size"),
    [
        (["SumOfCellVoltages u8 0.02 V"], (24, "lfp")),
        (["StackVoltage u8 0.1 V"], (24, "lfp")),
        (["BattVolts u8"], (24, "lfp")),
        (["MaxChargeVoltage u16 0.1 V 0:30"], (8, "lfp")),
        (["MaxChargeVoltage u16 0.1 V 41:63"], (16, "lfp")),
        (["MinDischargeVoltage u16 0.1 V 10:13"], (4, "lfp")),
        (["BatteryVoltage u16 0.1 V 0:1000", "MaxChargeVoltage u16 0.1 V 0:60"], (16, "lfp")),
        (["BatteryVoltage u16 0.1 V 300:400"], (96, "nca")),
        (["BatteryVoltage u16 0.1 V 600:640"], (164, "nca")),
        (["AirNegClosed u1"], (96, "nca")),
        (["TsalOn u1"], (96, "nca")),
        (["AirTemp s8 1 degC"], (24, "lfp")),
        (["BatteryVoltage u16 0.1 V 0:500", *CELLS[:3]], (96, "nca")),
        (["MaxChargeVoltage u16 0.1 V 0:16", *CELLS[:6]], (4, "lfp")),
    ],
)
def test_a_pack_that_is_only_a_guess_is_plausible_and_has_a_warning(new, signals, size):
    profile, warnings = new(pack_with(*signals))
    assert size_of(profile) == size
    assert "size and chemistry are unsure" in warnings and "--cells N and --cell " in warnings
    assert profile["send"]["Main"]["signals"]["PackVoltage"] == "voltage_v"


def test_the_cell_signals_settle_the_size_unless_the_file_speaks_of_a_larger_pack(new):
    _, warnings = new(pack_with(*CELLS))
    assert warnings == "the pack's chemistry is unsure: 8 lfp cells, about 26 V; give --cell lfp|nca|nmc"
    _, warnings = new(pack_with(*CELLS, "IsolationFault u1"))
    assert "size and chemistry are unsure" in warnings and "speaks of a high voltage" in warnings


def test_the_options_settle_the_pack(new):
    profile, warnings = new(pack_with("AirPosClosed u1"), "--cells", "120", "--cell", "nmc")
    assert (size_of(profile), warnings) == ((120, "nmc"), "")
    profile, warnings = new(pack_with("BatteryVoltage u16 0.1 V 0:52"), "--cell", "nmc")
    assert size_of(profile) == (12, "nmc") and "size is unsure" in warnings


@pytest.mark.parametrize("options", [("--cells", "0"), ("--cells", "513"), ("--cell", "lead")])
def test_an_impossible_option_is_refused(cli, write, options):
    result = cli("profile", "new", write("own.dbc", DBC_HEAD + pack_with()), *options)
    assert result.exit_code == 2 and options[0] in result.stderr


def test_the_largest_pack_is_accepted(new):
    assert size_of(new(pack_with(), "--cells", "512")[0]) == (512, "nca")


@pytest.mark.parametrize(
    ("signal", "problem"),
    [
        ("MaxChargeVoltage u16 0.1 V 0:50", "wrong side of the pack's voltage"),
        ("MinDischargeVoltage u16 0.1 V 55:100", "wrong side of the pack's voltage"),
        ("NominalVoltage u16 0.1 V 0:40", "cannot carry this pack's value"),
        ("BatteryVoltage u8 50 V", "too coarse"),
    ],
)
def test_a_guess_that_would_send_a_wrong_value_becomes_doubtful(new, signal, problem):
    profile, warnings = new(pack_with(signal), "--cells", "16", "--cell", "lfp")
    assert not profile["send"]["MoreA"].get("signals")
    assert problem in warnings and warnings.endswith(signal.split()[0])


@pytest.mark.parametrize(
    ("signal", "problem"),
    [("MaxChargeCurrent u8 1 A 0:20", "is cut off"), ("BatteryVoltage u16 0.1 V 0:40", "outside the range")],
)
def test_a_guess_that_leaves_its_range_has_a_warning(new, signal, problem):
    profile, warnings = new(pack_with(signal), "--cells", "16", "--cell", "lfp")
    assert signal.split()[0] in profile["send"]["MoreA"]["signals"]
    assert problem in warnings and warnings.endswith(signal.split()[0])


def test_the_limits_lie_around_the_voltage_on_the_wire(new, write):
    dbc = pack_with("MaxChargeVoltage u16 0.1 V 0:58", "MinDischargeVoltage u16 0.1 V 0:58")
    new(dbc)
    sent = decoded(Simulation({"protocol": "draft.yaml"}).run(1), write("own.dbc", DBC_HEAD + dbc))
    assert 40 < sent["MinDischargeVoltage"] < sent["PackVoltage"] < sent["MaxChargeVoltage"] < 58


def test_no_cell_of_a_small_pack_is_sent_twice(new, write):
    sweep = ["CellIndex u8 1 - 0:7", "CellVoltage u16 1 mV"]
    dbc = message(1, "FrontCells", "BMS", *sweep) + message(2, "RearCells", "BMS", *sweep)
    profile, warnings = new(dbc)
    assert sum("CellVoltage" in (keys.get("signals") or {}) for keys in profile["send"].values()) <= 1
    assert "--cells N" in warnings


def test_cells_that_no_signal_carries_have_a_warning(new):
    assert "only 8 of the 16 cells are sent" in new(pack_with(*CELLS), "--cells", "16")[1]


def numbered(name, signal_type, count):
    """Return messages with four numbered signals each."""
    signals = [f"{name}{n} {signal_type}" for n in range(1, count + 1)]
    return "".join(message(10 + n, f"{name}s{n}", "BMS", *signals[n : n + 4]) for n in range(0, count, 4))


def test_a_comment_shows_that_the_last_signals_are_spare(new):
    dbc = pack_with() + numbered("Cell", "u16 1 mV", 16) + 'CM_ BO_ 10 "The pack has 14 cells.";\n'
    draft, warnings = new(dbc)
    assert draft["defaults"]["pack"]["cells"] == 14
    assert "(a comment says so, but the DBC has signals for 16 cells); give --cells N" in warnings


@pytest.mark.parametrize(("cells", "sensors"), [(12, 12), (16, 16)])
def test_the_draft_warns_if_signals_must_share_a_sensor(new, cells, sensors):
    draft, warnings = new(pack_with() + numbered("CellTemp", "s8 1 degC", 16), "--cells", str(cells))
    assert draft["defaults"]["pack"]["sensors"] == sensors
    assert ("the DBC has 16 temperatures, but 12 cells can have only 12 sensors" in warnings) == (sensors < 16)
