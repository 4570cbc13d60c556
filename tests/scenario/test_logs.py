import pytest

from bmsnode import InputError, Simulation
from tests.support import DBC_HEAD, spelt

# At 1.7e9 s, as candump stamps them: -20 A, another ID, a frame too short to hold the current, and then 5 A.
DRIVE = """(1700000000.000000) can0 356#C01238FFFA00
(1700000000.500000) can0 123#00
(1700000001.000000) can0 356#C012
(1700000002.000000) can0 356#C0123200FA00
(1700000003.000000) can0 123#00
"""


def playing(write, step, protocol="pylontech"):
    sim = Simulation({"protocol": protocol})
    sim.run(1)
    return sim, write("s.yaml", f"steps: [{step}]")


def test_play_takes_inputs_from_a_log_through_the_dbc(write):
    write("drive.log", DRIVE)
    step = "{play: {file: drive.log, set: {current_a: -Measurements.Current / 2, ambient_c: Measurements.Temperature}}}"
    sim, scenario = playing(write, step)
    before_ah = sim.readings.remaining_ah
    sim.play(scenario)
    assert sim.time_s == 4 and sim.readings.current_a == -2.5
    assert (sim.readings.remaining_ah - before_ah) * 3600 == pytest.approx(2 * 10 - 2.5, abs=0.01)


def test_replay_hands_over_each_frame_on_time_but_not_the_batterys_own(write):
    write("poll.log", "(5.0) can0 18900140#0000000000000000\n(5.1) can0 18904001#00\n(5.25) can0 18900140#00\n")
    sim, scenario = playing(write, "{replay: poll.log}, {wait_s: 0.01}", "daly")
    bus = sim.bus()
    sim.play(scenario)
    frames = list(iter(lambda: bus.recv(0), None))
    assert [(text[:8], frame.timestamp) for text, frame in zip(spelt(frames), frames, strict=True)] == [
        ("18904001", 1.0),
        ("18904001", 1.25),
    ]


@pytest.mark.parametrize(
    ("step", "expected_error"),
    [
        ("{play: drive.log}", "say what a CAN log sets"),
        ("{play: {file: drive.log, set: {current_a: Measurements.Curent}}}", "did you mean 'Current'"),
        ("{play: {file: drive.log, set: {current_a: Measurement.Current}}}", "did you mean 'Measurements.'"),
        ("{play: {file: drive.log, set: {current_a: soc_percent}}}", "use the log's signals"),
        ("{play: {file: drive.log, set: {current_a: Charge.SOC}}}", "no frame that gives it, from Charge on 355"),
        ("{play: {file: drive.log, set: {soc_percent: Measurements.Current}}}", "must be a number from 0 to 100"),
        ("{replay: back.log}", "time runs backwards at frame 2"),
        ("{replay: own.log}", "only IDs that the node sends"),
        ("{replay: none.log}", "no such file"),
    ],
)
def test_mistakes_show_before_the_run(write, step, expected_error):
    write("drive.log", DRIVE)
    write("own.log", "(1.0) can0 356#00\n")
    write("back.log", "(9.0) can0 123#00\n(1.0) can0 123#00\n")
    sim, scenario = playing(write, step)
    with pytest.raises(InputError, match=f"s.yaml:1: .*{expected_error}"):
        sim.play(scenario)


def test_play_refuses_a_log_without_times(write):
    write("drive.txt", "  can0  356   [6]  C0 12 38 FF FA 00\n" * 3)
    sim, scenario = playing(write, "{play: {file: drive.txt, set: {current_a: Measurements.Current}}}")
    with pytest.raises(InputError, match=r"s\.yaml:1: .*drive\.txt: its frames have no times; record it with"):
        sim.play(scenario)


def test_a_message_that_only_the_log_shows_to_be_split_is_refused(write):
    write("d.dbc", DBC_HEAD + 'BO_ 854 Wide: 12 OTHER\n SG_ Amps : 0|8@1+ (1,0) [0|255] "A" BMS\n')
    write("drive.log", DRIVE)
    steps = "steps: [play: {file: drive.log, set: {current_a: Wide.Amps}}]"
    with pytest.raises(InputError, match="the log has Wide's 12 bytes in several frames"):
        Simulation().play(write("s.yaml", "config: {device: {dbc: d.dbc}}\n" + steps))


def test_replay_tells_how_many_frames_it_left_out(write, cli):
    write("drive.log", DRIVE)
    output = cli("simulate", "--protocol", "pylontech", write("s.yaml", "steps: [replay: drive.log]")).output
    assert "replay drive.log, less 3 of 5 frames with the node's own IDs" in output
