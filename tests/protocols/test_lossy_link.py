"""The inputs that change a message's period, lose its frames or delay them."""

import pytest

from bmsnode import InputError, Simulation
from bmsnode.errors import NotApplicableError
from tests.support import ask, spelt, started

LONG_MESSAGE_DBC = """BO_ 2566843904 Long: 16 BMS
 SG_ First : 0|8@1+ (1,0) [0|255] "" OTHER
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";
BA_ "VFrameFormat" BO_ 2566843904 3;
"""
BROADCAST = ["1CECFF00#20100003FFEEFE00", "1CEBFF00#012A000000000000", "1CEBFF00#0200000000000000"]
BROADCAST += ["1CEBFF00#030000FFFFFFFFFF"]


def times_ms(frames, can_id):
    return [round(frame.timestamp * 1000) for frame in frames if frame.arbitration_id == can_id]


def timed(frames, shift_ms=0):
    return [(round(frame.timestamp * 1000 + shift_ms, 3), *spelt([frame])) for frame in frames]


def frames_with(inputs, config=None, seconds=10):
    sim = Simulation(config)
    sim.set(inputs)
    return sim.run(seconds)


@pytest.fixture
def long_message(profile):
    return profile(LONG_MESSAGE_DBC, "send: {Long: {period_ms: 1000, signals: {First: 42}}}")


def test_a_new_period_counts_from_the_last_frame_and_null_restores_the_old_period():
    sim = started()
    sim.set({"message.BMS_Status.period_ms": 400})
    assert times_ms(sim.run(1), 0x100) == [1305, 1705]
    sim.set({"message.BMS_Status.period_ms": None})
    assert times_ms(sim.run(0.2), 0x100) == [2005, 2105]
    sim.set({"message.BMS_Status.period_ms": 30})
    assert times_ms(sim.run(0.1), 0x100) == [2225, 2255, 2285]


def test_a_period_holds_from_power_on_and_across_a_reset(cli, write):
    scenario = write("a.yaml", "steps: [{wait_s: 1}, {command: reset}, {wait_s: 1}]")
    result = cli("simulate", scenario, "--set", "message.*.period_ms=700", "--log", "-")
    times_s = [float(line.split()[0].strip("()")) for line in result.stdout.splitlines() if " 100#" in line]
    assert times_s == [0.005, 0.705, 1.205, 1.905]


def test_a_period_for_every_message_passes_over_the_triggered_messages():
    assert not spelt(frames_with({"message.*.period_ms": 50}, seconds=1), 0x101)


def test_a_canopen_timer_has_a_period_once_the_master_has_set_it():
    sim = started({"protocol": "tabos"})
    with pytest.raises(InputError, match="heartbeat has no period"):
        sim.set({"message.heartbeat.period_ms": 300})
    ask(sim, "610#2B17100064000000", "610#2B00180564000000", "000#0110")
    sim.set({"message.*.period_ms": 300})
    frames = sim.run(0.7)
    assert times_ms(frames, 0x710) == times_ms(frames, 0x190) == [1300, 1600]
    sim.set({"message.*.period_ms": None})
    frames = sim.run(0.15)
    assert times_ms(frames, 0x710) == times_ms(frames, 0x190) == [1700, 1800]


def test_loss_repeats_with_the_seed_and_leaves_the_other_frames_and_the_noise_alone():
    whole = timed(frames_with({}, seconds=30))
    lossy = timed(frames_with({"message.BMS_Status.loss_percent": 30}, seconds=30))
    assert lossy == timed(frames_with({"message.BMS_Status.loss_percent": 30}, seconds=30))
    lost = set(whole) - set(lossy)
    assert set(lossy) < set(whole) and {text[:3] for _, text in lost} == {"100"}
    assert 70 <= len(lost) <= 110  # of 300

    other_seed = frames_with({"message.BMS_Status.loss_percent": 30}, {"seed": 1}, seconds=30)
    assert times_ms(other_seed, 0x100) != [time_ms for time_ms, text in lossy if text.startswith("100")]


def test_lost_frames_are_not_counted_and_null_ends_the_loss():
    sim = Simulation()
    sim.set({"message.*.loss_percent": 100})
    assert sim.run(1) == []
    assert ask(sim, "500#023E00") == []
    assert sim._network.nodes[0].counters()["frames_sent"] == 0
    sim.set({"message.*.loss_percent": None})
    assert ask(sim, "500#023E00") == ["501#027E000000000000"]


@pytest.mark.parametrize("protocol", ["bms", "pylontech", "dronecan", "nmea2000"])
def test_a_delay_moves_every_frame_and_changes_no_byte(protocol):
    on_time = frames_with({}, {"protocol": protocol}, seconds=5)
    late = frames_with({"message.*.delay_ms": 1234}, {"protocol": protocol}, seconds=6.234)
    assert on_time and timed(late) == timed(on_time, shift_ms=1234)


def test_a_reply_is_delayed():
    sim = started()
    sim.set({"message.uds.delay_ms": 250})
    assert ask(sim, "500#023E00") == []
    assert [entry for entry in timed(sim.run(1)) if "501#" in entry[1]] == [(1250, "501#027E000000000000")]


def test_removing_a_delay_releases_the_waiting_frames_in_order():
    sim = started()
    sim.set({"message.BMS_Status.delay_ms": 5000})
    for percent in (1, 2):
        sim.set({"override.soc_percent": percent})
        assert not spelt(sim.run(0.1), 0x100)
    sim.set({"message.BMS_Status.delay_ms": None})
    assert timed(sim.run(0)) == [(1200, "100#0100016401010000"), (1200, "100#0100026401010000")]


def test_a_reset_drops_the_waiting_frames():
    sim = started()
    sim.set({"message.*.delay_ms": 500})
    sim.run(0.4)
    sim.command("reset")
    assert times_ms(sim.run(0.8), 0x100) == [2105]


@pytest.mark.parametrize("name", ["Long", "*"])
def test_the_frames_of_a_j1939_transfer_are_delayed_once(long_message, name):
    frames = frames_with({f"message.{name}.delay_ms": 200}, long_message, seconds=1)
    assert timed(frames) == list(zip([205, 255, 305, 355], BROADCAST, strict=True))


def test_single_frames_of_a_j1939_transfer_are_lost(long_message):
    frames = frames_with({"message.Long.loss_percent": 50}, long_message, seconds=20)
    transfers = [spelt(frame for frame in frames if int(frame.timestamp) == second) for second in range(20)]
    assert set(spelt(frames)) == set(BROADCAST)
    assert {1, 2, 3} <= {len(transfer) for transfer in transfers}


@pytest.mark.parametrize(
    ("protocol", "name", "can_id"), [("dronecan", "BatteryInfo", 0x1804442A), ("nmea2000", "*", None)]
)
def test_single_frames_of_a_transport_are_lost(protocol, name, can_id):
    whole = frames_with({}, {"protocol": protocol}, seconds=30)
    lossy = frames_with({f"message.{name}.loss_percent": 50}, {"protocol": protocol}, seconds=30)
    assert set(timed(lossy)) < set(timed(whole))
    if can_id is None:
        can_id = next(frame.arbitration_id for frame in whole if frame.arbitration_id >> 8 & 0x1FFFF == 127506)

    def frames_per_transfer(frames):
        tenths = [time_ms // 100 for time_ms in times_ms(frames, can_id)]
        return {tenths.count(tenth) for tenth in tenths}

    assert min(frames_per_transfer(lossy)) < min(frames_per_transfer(whole))


def test_until_sent_waits_for_a_slow_and_late_frame(write):
    sim = started({"protocol": "pylontech"})
    sim.set({"message.Limits.period_ms": 4000, "message.Limits.delay_ms": 500})
    sim.play(write("a.yaml", "steps: [{until_sent: charge_limit_a}]"))
    assert sim.time_s == pytest.approx(4.505, abs=0.0001)


@pytest.mark.parametrize(
    ("name", "value", "is_impaired"),
    [
        ("message.BMS_Status.fault", "freeze", True),
        ("message.BMS_Status.loss_percent", 1, True),
        ("message.*.delay_ms", 1, True),
        ("message.BMS_Status.period_ms", 200, True),
        ("signal.BMS_Status.SOC", 1, True),
        ("message.BMS_Status.period_ms", 100, False),
        ("message.BMS_Status.loss_percent", 0, False),
        ("message.BMS_PackInfo.delay_ms", 1, False),
        ("override.soc_percent", 1, False),
    ],
)
def test_a_node_knows_which_messages_are_impaired(name, value, is_impaired):
    sim = Simulation()
    (node,) = sim._network.nodes
    sim.set({name: value})
    assert node.is_impaired("BMS_Status") == is_impaired
    sim.set({name: None})
    assert not node.is_impaired("BMS_Status")


@pytest.mark.parametrize(
    ("name", "value", "expected_error"),
    [
        ("message.BMS_Fault.period_ms", 100, "BMS_Fault has no period"),
        ("message.uds.period_ms", 100, "uds has no period"),
        ("message.BMS_Status.period_ms", 0, "from 1 to"),
        ("message.BMS_Status.loss_percent", 101, "from 0 to 100"),
        ("message.BMS_Status.delay", 1, "did you mean 'message.BMS_Status.delay_ms'"),
        ("message.BMS_Statu.delay_ms", 1, "did you mean 'BMS_Status'"),
    ],
)
def test_a_wrong_input_is_refused(name, value, expected_error):
    with pytest.raises(InputError, match=expected_error):
        Simulation().set({name: value})


def test_a_period_does_not_apply_to_a_protocol_that_only_replies():
    with pytest.raises(NotApplicableError, match="no message of this protocol has a period"):
        Simulation({"protocol": "daly"}).set({"message.*.period_ms": 100})
