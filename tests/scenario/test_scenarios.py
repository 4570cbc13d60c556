import csv
from xml.etree import ElementTree

import can
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled
from bmsnode.firmware.faults import RULES
from bmsnode.output.plot import MAX_BUCKETS, Plot
from bmsnode.sim.loader import build_nodes

LONG = ("full-cycle", "over-temperature", "weak-cell")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] if name in LONG else []) for name in bundled.names("scenario")]
)
def test_a_bundled_scenario_meets_its_expectations(cli, name):
    result = cli("simulate", name)
    assert result.exit_code == 0, result.stderr
    assert name == "demo" or result.stderr.endswith("expectations met\n")


def test_each_fault_has_a_bundled_scenario():
    assert {rule.name.replace("_", "-") for rule in RULES} <= set(bundled.names("scenario"))


def test_the_same_seed_gives_the_same_log(cli, write):
    first, again, other = (
        cli("simulate", "demo", "--log", "-", "--config", write("a.yaml", f"seed: {seed}")).stdout for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("ending", ["log", "asc", "blf", "csv", "trc", "log.gz"])
def test_a_log_holds_both_directions_and_ends_with_the_last_step(cli, write, ending):
    cli("simulate", write("s.yaml", "steps: [wait_s: 1, send: '410#0001']"), "--log", f"a.{ending}")
    with can.LogReader(f"a.{ending}") as reader:
        frames = list(reader)
    assert [frame.arbitration_id for frame in frames[45:]] == [0x410, 0x411]
    assert frames[-1].timestamp - frames[0].timestamp == pytest.approx(0.995, abs=0.002)


FAILING = """steps:
  - expect: state == IDLE
    within_s: 1
  - set: {cell.7.voltage_v: 3.75}
  - expect: state < FAULT_OV or cell_v[7] < 3.7
    for_s: 1
  - expect: faulted
"""


def test_a_failure_says_where_what_and_why_and_the_files_are_whole(cli, write, tmp_path):
    write("a<&.yaml", "config: {name: '<b>', pack: {noise: 0}}\n" + FAILING)
    result = cli("simulate", "a<&.yaml", "--junit", "j.xml", "--csv", "r.csv", "--plot", "p.svg", "--log", "f.log")
    assert result.exit_code == 1
    failure = result.stderr.partition("failed: ")[2]
    assert failure.startswith("a<&.yaml:6: expected state < FAULT_OV or cell_v[7] < 3.7 for 1 s")
    assert "state = FAULT_OV, cell_v[7] = 3.75" in failure and "fault cell_over_voltage: cell 7" in failure
    cases = ElementTree.parse("j.xml").findall("*/testcase")
    assert [(case.get("classname"), [child.tag for child in case]) for case in cases] == [
        ("a<&.<b>", tags) for tags in ([], ["failure"], ["skipped"])
    ]
    last = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))[-1]
    assert (last["time_s"], last["cell_v[7]"], last["fault"]) == ("0.7", "3.75", "cell_over_voltage")
    assert "cell_over_voltage" in (tmp_path / "p.svg").read_text()
    assert "101#01000701A60E740E" in (tmp_path / "f.log").read_text()


def test_play_holds_each_row_until_the_next(cli, write):
    write("deep/drive.csv", "time_s,power_w,ambient_c\n10,-1000,25\n12,500,30\n13,0,30\n")
    steps = "steps: [wait_s: 1, {repeat: 2, steps: [play: drive.csv]}]"
    rows = csv.DictReader(cli("simulate", write("deep/s.yaml", steps), "--csv", "-").stdout.splitlines())
    assert [round(float(row["power_w"]), -1) for row in rows] == [0] * 10 + ([-1000] * 20 + [500] * 10) * 2


def square_wave(write, high_a, phase, start_s=1):
    rows = "".join(f"{n / 200},{high_a * ((n + phase) % 2)}\n" for n in range(2000))
    write("wave.csv", f"time_s,current_a\n{rows}10,0\n")
    sim = Simulation({"pack": {"capacity_ah": 5}})
    sim.play(write("s.yaml", f"steps: [wait_s: {start_s}, play: wave.csv, wait_s: 1]"))
    return sim.readings


@pytest.mark.parametrize("start_s", [1, 1.03])
@pytest.mark.parametrize("phase", [0, 1])
def test_play_conserves_the_charge_of_a_load_faster_than_the_tick(write, phase, start_s):
    assert square_wave(write, -72, phase, start_s).soc_percent == pytest.approx(58, abs=0.001)


def test_the_overcurrent_comparator_sees_the_peak_of_a_fast_load(write):
    assert square_wave(write, -120, 0).fault.over_current


def test_play_takes_what_simulate_wrote(cli, write):
    first = write("s.yaml", "steps: [wait_s: 1, set: {power_w: -900}, wait_s: 2]")
    assert cli("simulate", first, "--csv", "run.csv").exit_code == 0
    sim = Simulation()
    sim.play(write("again.yaml", "steps: [play: run.csv, wait_s: 0.1]"))
    assert sim.readings.power_w == pytest.approx(-900, abs=1)


@pytest.mark.parametrize(
    ("step", "expected_error"),
    [
        ("wait: 1", "s.yaml:3: steps.2.wait: unknown key 'wait'; did you mean 'wait_s'"),
        ("wait_s: -1", "greater than or equal to 0"),
        ("{wait_s: 1, set: {}}", "cannot stand beside"),
        ("within_s: 1", "a step needs one of"),
        ("set: {cell.30.voltage_v: 3}", "s.yaml:3: .*no cell 30"),
        ("send: 400#2", "not a frame"),
        ("command: clear_fault", "did you mean 'clear-fault'"),
        ("expect: cell_v[30] > 1", "no cell_v[30]"),
        ("expect: FAULT_OV", "write state == FAULT_OV"),
        ("expect: !faulted", "write `not`"),
        ("repeat: 2", "needs `steps`"),
        ("play: gone.csv", "gone.csv: No such file"),
        ("play: hot.csv", "hot.csv: row 3: ambient_c must be"),
    ],
)
def test_a_mistake_stops_the_run_before_it_starts(cli, write, tmp_path, step, expected_error):
    write("hot.csv", "time_s,current_a,ambient_c\n0,0,25\n1,0,999\n")
    write("s.yaml", f"steps:\n  - wait_s: 1\n  - {step}\n")
    result = cli("simulate", "s.yaml", "--log", write("old.log", "kept"))
    assert result.exit_code == 2 and all(part in result.stderr for part in expected_error.split(".*"))
    assert (tmp_path / "old.log").read_text() == "kept"


def test_a_loop_that_takes_no_time_is_stopped(cli, write):
    result = cli("simulate", write("s.yaml", "steps: [{repeat: 1000000000, steps: [expect: cells == 24]}]"))
    assert result.exit_code == 2 and "without time passing" in result.stderr


def test_an_output_never_overwrites_an_input(cli, write):
    drive = write("drive.csv", "time_s,current_a\n0,1\n")
    assert cli("simulate", write("s.yaml", "steps: [play: drive.csv]"), "--csv", drive).exit_code == 2
    assert drive.read_text().endswith("0,1\n")


def test_several_nodes_share_a_log_in_time_order_and_have_a_csv_each(cli, write, tmp_path):
    config = write("two.yaml", "nodes: [name: left, {name: ../right, id_offset: 8}]")
    lines = cli("simulate", "--config", config, "--duration", 2, "--log", "-", "--csv", "r.csv").stdout.splitlines()
    assert len(lines) == 180 and sorted(lines, key=lambda line: line[:10]) == lines
    assert sorted(path.name for path in tmp_path.glob("*.csv")) == ["r-..%2Fright.csv", "r-left.csv"]


def test_a_plot_keeps_its_size_and_its_spikes(tmp_path):
    (node,) = build_nodes([])
    plot = Plot(tmp_path / "p.png", node, "")
    calm = node.readings
    for tick in range(20_000):
        node.firmware.readings = calm._replace(current_a=99.0) if tick == 7 else calm
        plot.sample(tick * 100_000)
    assert len(plot._envelope.buckets) <= MAX_BUCKETS and max(high[0] for _, high in plot._envelope.buckets) == 99


def test_a_plot_keeps_a_state_of_one_tick(cli, write, tmp_path):
    steps = "steps: [wait_s: 250, {set: {current_a: 5}}, {expect: charging, within_s: 1}]"
    cli("simulate", write("s.yaml", "config: {pack: {cells: 1}}\n" + steps), "--plot", "p.svg")
    assert all(f"<!-- {words} -->" in (tmp_path / "p.svg").read_text() for words in ("INIT", "IDLE", "CHARGING"))


def test_a_format_that_cannot_hold_fd_is_refused(cli, write, profile):
    fd = profile('BO_ 1 M: 64 BMS\n SG_ S : 0|8@1+ (1,0) [0|0] "" OTHER\n', "send: {M: {period_ms: 100}}")["protocol"]
    result = cli("simulate", "--protocol", fd, "--log", kept := write("old.trc", "kept"))
    assert result.exit_code == 2 and "cannot hold CAN FD" in result.stderr and kept.read_text() == "kept"
    assert cli("simulate", write("s.yaml", "steps: [send: '123##100']"), "--log", "a.trc").exit_code == 1


def test_a_database_log_holds_this_run_whole_and_no_other(cli):
    for seconds in (1, 60):
        cli("simulate", "--duration", seconds, "--log", "a.db")
    with can.SqliteReader("a.db") as reader:
        assert len(reader) == 45 * 60


def test_a_description_may_be_empty(cli, write):
    assert cli("simulate", write("s.yaml", "description:\nsteps: [wait_s: 1]")).exit_code == 0


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("sleep: 1", "s.yaml:2: steps.1.sleep: unknown key 'sleep'; did you mean 'wait_s'?"),
        ("assert: faulted", "did you mean 'expect'?"),
        ("until_sent: charge_limit_a", "s.yaml:2: steps.1.until_sent: protocol bms does not carry charge_limit_a"),
        ("until_sent: []", "s.yaml:2: steps.1.until_sent: name a reading"),
    ],
)
def test_a_wrong_step_gets_its_line_and_a_remedy(cli, write, step, message):
    result = cli("simulate", write("s.yaml", f"steps:\n  - {step}"))
    assert result.exit_code == 2 and message in result.stderr
