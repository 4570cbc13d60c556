import pytest

from bmsnode import Simulation
from bmsnode.files import bundled, yaml
from tests.support import DBC_HEAD, spelt
from tests.tools.draft.test_kinds import CELLS, message

MAIN_SIGNALS = ["PackVoltage u16 0.01 V", "PackCurrent s16 0.1 A", "P u8", "Q u4", "R u4", "S u8", "T u8"]
DBC = (
    DBC_HEAD
    + message(0x321, "Main", "BMS", *MAIN_SIGNALS)
    + message(2, "Low", "BMS", *CELLS[:4])
    + message(3, "High", "BMS", *CELLS[4:])
    + message(4, "Never", "BMS", "SOC u8")
)
LOAD = "steps: [{repeat: 8, steps: [{set: {current_a: -40}}, {wait_s: 0.2}, {set: {current_a: 10}}, {wait_s: 0.2}]}]"


@pytest.fixture
def draft_from_log(cli, write):
    """Return a function that logs a simulated battery, and drafts a profile from that log."""

    def run(profile, dbc, log="real.log"):
        assert cli("simulate", write("load.yaml", LOAD), "--protocol", profile, "--log", log).exit_code == 0
        result = cli("profile", "new", dbc, "--log", log)
        assert result.exit_code == 0, result.stderr
        return write("draft.yaml", result.stdout)

    return run


def real_battery(write, counter="{counter: true}", checksum="{checksum: xor8}"):
    """Write the profile and the DBC of the battery to be logged, and return their paths."""
    cells = '{period_ms: 250, signals: {"Cell{n}": "cell_v[n] * 1000"}}'
    signals = f"PackVoltage: voltage_v, PackCurrent: -current_a, P: 42, Q: {counter}, T: {checksum}"
    send = f"send: {{Main: {{period_ms: 20, signals: {{{signals}}}}}, Low: {cells}, High: {cells}}}"
    profile = write("real.yaml", f"dbc: own.dbc\ndefaults: {{pack: {{cells: 7, cell: nca}}}}\n{send}")
    return profile, write("own.dbc", DBC)


@pytest.mark.parametrize("log", ["real.log", "real.asc", "real.blf", "real.csv", "real.trc", "real.db", "real.log.gz"])
def test_a_log_gives_the_messages_periods_size_sign_and_usual_values(draft_from_log, write, log):
    profile = yaml.load(draft_from_log(*real_battery(write), log)).data
    assert {name: keys["period_ms"] for name, keys in profile["send"].items()} == {"Main": 20, "Low": 250, "High": 250}
    assert profile["defaults"]["pack"] == {"cells": 7, "cell": "nca"}
    signals = profile["send"]["Main"]["signals"]
    assert (signals["P"], signals["PackCurrent"], "S" in signals) == (42, "-current_a", False)


@pytest.mark.parametrize(
    ("counter", "checksum"),
    [
        ("{counter: true}", "{checksum: crc8, polynomial: 0x1D, initial: 0xFF, final_xor: 0xFF}"),
        ("{counter: true, last: 14}", "{checksum: crc8, polynomial: 0x31, reflect: true}"),
        ("{counter: true}", "{checksum: crc8, polynomial: 0x6B, initial: 0x5A}"),
        ("{counter: true}", "{checksum: sum8, include_id: true}"),
        ("{counter: true}", "{checksum: sum8, include_id: low_byte, include_length: true}"),
        ("{counter: true}", "{checksum: sum8, initial: 7, final_xor: 0xFF}"),
        ("{counter: true}", "{checksum: xor8, initial: 0xA5}"),
    ],
)
def test_a_counter_and_a_checksum_are_recognised_whatever_their_names(draft_from_log, write, counter, checksum):
    profile, dbc = real_battery(write, counter, checksum)
    frames = [
        spelt(Simulation({"protocol": str(path)}).run(2), 0x321) for path in (profile, draft_from_log(profile, dbc))
    ]
    assert frames[0] == frames[1]


def test_a_checksum_that_fits_nothing_is_not_made_up(draft_from_log, cli, write):
    dbc = bundled.ROOT / "examples" / "pack.dbc"
    signals = "{PackVoltage: voltage_v, Alive: {counter: true}, Check: uptime_s * uptime_s * 700 % 251}"
    text = draft_from_log(
        write("real.yaml", f"dbc: {dbc}\nsend: {{PackValues: {{signals: {signals}}}}}"), dbc
    ).read_text()
    assert "Alive: {counter: true}  # guess: it fits" in text and "# Check: {checksum: crc8}  # doubtful: none" in text


def test_dalys_counter_is_recognised_from_its_replies(cli, write):
    polls = write("s.yaml", "steps: [{repeat: 20, steps: [{send: '18930140#00'}, {wait_s: 0.15}]}]")
    assert cli("simulate", polls, "--protocol", "daly", "--log", "daly.log").exit_code == 0
    text = cli("profile", "new", bundled.ROOT / "dbc" / "daly.dbc", "--log", "daly.log").stdout
    assert "Life: {counter: true}  # guess: it fits" in text and "period_ms: 150 " in text


@pytest.mark.parametrize(
    ("name", "text", "error"),
    [
        ("a.log", "(1.0) can0 7FF#00\n", "no frame of any message"),
        ("a.log", "(1.0) can0 321#00\nnot a frame at all\n", "frame 2 cannot be read"),
        ("a.log", "(1.0) can0 321#0", "frame 1 cannot be read"),
        ("a.asc", "", "no frames in it"),
        ("a.txt", "", "unknown log format"),
    ],
)
def test_an_unusable_log_is_refused(cli, write, name, text, error):
    result = cli("profile", "new", write("own.dbc", DBC), "--log", write(name, text))
    assert result.exit_code == 2 and error in result.stderr
