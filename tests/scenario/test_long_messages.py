import dronecan
import pytest

from bmsnode import InputError, Simulation
from bmsnode.errors import ExpectationError
from tests.support import DBC_HEAD

# The device's DBC has PGN 0xFF10 from the address 0x80, with a signal in byte 0 and one in byte 9.
J1939_DBC = (
    DBC_HEAD
    + "BO_ {can_id} Wide: 10 OTHER\n"
    + ' SG_ First : 0|8@1+ (1,0) [0|255] "" BMS\n SG_ Last : 72|8@1+ (1,0) [0|255] "" BMS\n'
    + 'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";\n'
    + 'BA_DEF_DEF_ "VFrameFormat" "J1939PG";\nBA_ "VFrameFormat" BO_ {can_id} 3;\n'
)
PACKETS = ["0105000000000000", "0200002AFFFFFFFF"]
BROADCAST = ["1CECFF80#200A0002FF10FF00", *(f"1CEBFF80#{packet}" for packet in PACKETS)]
CONNECTION = ["18EC2180#100A0002FF10FF00", "1CEC8021#110201FFFF10FF00", *(f"18EB2180#{packet}" for packet in PACKETS)]
# GB/T 27930's BCS has the SOC in byte 6. NMEA 2000's PGN 127506 has it in byte 3.
BCS = ["1CEC56F4#10090002FF001100", "1CEB56F4#01A00FA00F4A112A", "1CEB56F4#020000FFFFFFFFFF"]
DC_DETAIL = ["{id}#400B0000002A64FF", "{id}#41FFFFFFFFFFFFFF"]


def log_of(frames):
    return "".join(f"({index / 100:.6f}) can0 {frame}\n" for index, frame in enumerate(frames))


def with_device(write, can_id=0x18FF1080):
    return Simulation({"device": {"dbc": str(write("d.dbc", J1939_DBC.format(can_id=can_id | 1 << 31)))}})


def played(write, sim, frames, signal):
    write("a.log", log_of(frames))
    sim.play(write("s.yaml", f"steps: [play: {{file: a.log, set: {{current_a: {signal} / 10}}}}, wait_s: 1]"))
    return sim.readings.current_a


def expect_after(write, sim, frames, condition):
    steps = "".join(f"- send: '{frame}'\n" for frame in frames)
    sim.play(write("s.yaml", f"steps:\n- wait_s: 5\n{steps}- expect: {condition}\n"))


@pytest.mark.parametrize("frames", [BROADCAST, CONNECTION])
def test_a_j1939_transfer_is_played_and_heard(write, frames):
    assert played(write, with_device(write), frames, "Wide.Last") == pytest.approx(4.2, abs=0.02)
    expect_after(write, with_device(write), frames, "heard.Wide.Last == 42 and silent_s.Wide < 1")


def test_a_replayed_transfer_is_heard(write):
    write("a.log", log_of(BROADCAST))
    with_device(write).play(write("s.yaml", "steps: [replay: a.log, expect: heard.Wide.Last == 42]"))


def test_a_short_j1939_message_replaces_only_the_signals_that_it_has(write):
    frames = [*BROADCAST, "18FF1080#0700000000000000"]
    assert played(write, with_device(write), frames, "(Wide.First + Wide.Last)") == pytest.approx(4.9, abs=0.02)
    expect_after(write, with_device(write), frames, "heard.Wide.First == 7 and heard.Wide.Last == 42")
    expect_after(write, with_device(write), [frames[-1], *BROADCAST], "heard.Wide.First == 5")


@pytest.mark.parametrize("frames", [BROADCAST[:2], BROADCAST[::2], [one.replace("80#", "81#") for one in BROADCAST]])
def test_an_incomplete_transfer_or_one_from_another_node_gives_no_value(write, frames):
    with pytest.raises(InputError, match="has no frame that gives it"):
        played(write, with_device(write), frames, "Wide.First")
    with pytest.raises(ExpectationError):
        expect_after(write, with_device(write), frames, "heard.Wide.First >= 0 or silent_s.Wide < 1")


def test_play_follows_the_long_message_of_a_charging_session(write):
    write("a.log", log_of(BCS))
    sim = Simulation({"protocol": "gbt27930"})
    sim.play(write("s.yaml", "steps: [play: {file: a.log, set: {soc_percent: BCS.SOC}}, wait_s: 1]"))
    assert sim.readings.soc_percent == pytest.approx(42, abs=0.5)


def test_a_fast_packet_is_never_decoded_frame_by_frame(write):
    config = {"protocol": "nmea2000", "nmea2000": {"address": 0x23}}
    frames = [frame.format(id="19F21223") for frame in DC_DETAIL]
    frames.append("19F21223#600B0000001164FF")  # This packet never gets its second frame.
    assert played(write, Simulation(config), frames, "DcDetail.SOC") == pytest.approx(4.2, abs=0.02)
    expect_after(write, Simulation(config), frames, "heard.DcDetail.SOC == 42")


def dronecan_frames(payload):
    """Return the frames in which the reference implementation sends a payload from the node 42."""
    transfer = dronecan.transport.Transfer(source_node_id=42, payload=payload, transfer_priority=16)
    return [f"{frame.message_id:08X}#{frame.bytes.hex()}" for frame in transfer.to_frames()]


@pytest.mark.parametrize(
    ("payload", "signal"),
    [
        (dronecan.uavcan.equipment.power.BatteryInfo(state_of_charge_pct=42, model_name="real"), "BatteryInfo.SOC"),
        # The number of cycles follows the cell voltages, whose count differs from the node's.
        (
            dronecan.ardupilot.equipment.power.BatteryInfoAux(voltage_cell=[3.5] * 3, cycle_count=42),
            "BatteryInfoAux.Cycles",
        ),
    ],
)
def test_a_dronecan_transfer_is_played_and_heard_unless_its_crc_is_wrong(write, payload, signal):
    config = {"protocol": "dronecan"}
    frames = dronecan_frames(payload)
    assert played(write, Simulation(config), frames, signal) == pytest.approx(4.2, abs=0.02)
    expect_after(write, Simulation(config), frames, f"heard.{signal} == 42")
    frames[1] = frames[1][:9] + "77" + frames[1][11:]
    with pytest.raises(InputError, match="has no frame that gives it"):
        played(write, Simulation(config), frames, signal)


def test_a_long_message_whose_transport_is_not_known_is_refused(write):
    for sim, signal in (
        (with_device(write, can_id=0x19F21280), "Wide.Last"),
        (Simulation({"protocol": "dronecan"}), "GetNodeInfo.SoftwareMajor"),
    ):
        with pytest.raises(InputError, match="takes several frames, which cannot be joined"):
            played(write, sim, BROADCAST, signal)
        with pytest.raises(InputError, match="takes several frames, which cannot be joined"):
            expect_after(write, sim, [], f"heard.{signal} > 0")
