import pytest

from bmsnode import Simulation
from bmsnode.files import bundled, yaml
from tests.support import DBC_HEAD, spelt
from tests.tools.draft.test_kinds import CELLS, message

DBC = DBC_HEAD + message(
    0x321, "Main", "BMS", "PackVoltage u16 0.01 V", "PackCurrent s16 0.1 A", "P u8", "Q u4", "R u4", "S u8", "T u8"
)
DBC += (
    message(2, "Low", "BMS", *CELLS[:4]) + message(3, "High", "BMS", *CELLS[4:]) + message(4, "Never", "BMS", "SOC u8")
)
LOAD = "steps: [{repeat: 8, steps: [{set: {current_a: -40}}, {wait_s: 0.2}, {set: {current_a: 10}}, {wait_s: 0.2}]}]"


@pytest.fixture
def learnt(cli, write):
    def run(profile, dbc, log="real.log"):
        assert cli("simulate", write("load.yaml", LOAD), "--protocol", profile, "--log", log).exit_code == 0
        result = cli("profile", "new", dbc, "--log", log)
        assert result.exit_code == 0, result.stderr
        return write("draft.yaml", result.stdout)

    return run


def real(write, counter="{counter: true}", checksum="{checksum: xor8}"):
    cells = '{period_ms: 250, signals: {"Cell{n}": "cell_v[n] * 1000"}}'
    signals = f"PackVoltage: voltage_v, PackCurrent: -current_a, P: 42, Q: {counter}, T: {checksum}"
    send = f"send: {{Main: {{period_ms: 20, signals: {{{signals}}}}}, Low: {cells}, High: {cells}}}"
    return write("real.yaml", f"dbc: own.dbc\ndefaults: {{pack: {{cells: 7, cell: nca}}}}\n{send}"), write(
        "own.dbc", DBC
    )


@pytest.mark.parametrize("log", ["real.log", "real.asc", "real.blf", "real.csv", "real.trc", "real.db", "real.log.gz"])
def test_a_log_gives_the_messages_periods_size_sign_and_usual_values(learnt, write, log):
    profile = yaml.load(learnt(*real(write), log)).data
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
def test_a_counter_and_a_checksum_come_back_whatever_their_names(learnt, write, counter, checksum):
    profile, dbc = real(write, counter, checksum)
    frames = [spelt(Simulation({"protocol": str(path)}).run(2), 0x321) for path in (profile, learnt(profile, dbc))]
    assert frames[0] == frames[1]


def test_a_checksum_that_fits_nothing_is_not_made_up(learnt, cli, write):
    dbc = bundled.ROOT / "examples" / "pack.dbc"
    signals = "{PackVoltage: voltage_v, Alive: {counter: true}, Check: uptime_s * uptime_s * 700 % 251}"
    text = learnt(write("real.yaml", f"dbc: {dbc}\nsend: {{PackValues: {{signals: {signals}}}}}"), dbc).read_text()
    assert "Alive: {counter: true}  # guess: it fits" in text and "# Check: {checksum: crc8}  # doubtful: none" in text


def test_dalys_counter_comes_back_from_its_replies(cli, write):
    polls = write("s.yaml", "steps: [{repeat: 20, steps: [{send: '18930140#00'}, {wait_s: 0.15}]}]")
    assert cli("simulate", polls, "--protocol", "daly", "--log", "daly.log").exit_code == 0
    text = cli("profile", "new", bundled.ROOT / "dbc" / "daly.dbc", "--log", "daly.log").stdout
    assert "Life: {counter: true}  # guess: it fits" in text and "period_ms: 150 " in text


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.log", "(1.0) can0 7FF#00\n", "no frame of any message"),
        ("a.log", "(1.0) can0 321#00\nnot a frame at all\n", "frame 2 cannot be read"),
        ("a.log", "(1.0) can0 321#0", "frame 1 cannot be read"),
        ("a.asc", "", "no frames in it"),
        ("a.txt", "", "unknown log format"),
    ],
)
def test_a_log_that_will_not_do_is_refused(cli, write, name, text, said):
    result = cli("profile", "new", write("own.dbc", DBC), "--log", write(name, text))
    assert result.exit_code == 2 and said in result.stderr
