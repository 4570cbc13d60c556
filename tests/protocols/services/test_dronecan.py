"""DroneCAN, byte by byte and against the dronecan package."""

import math
import time

import can
import dronecan
import pytest
from dronecan.app.node_monitor import NodeMonitor
from dronecan.driver.common import AbstractDriver, CANFrame

from bmsnode import InputError, Simulation, State
from tests.support import spelt

INFO = 0x1804442A
AUX = 0x184E242A
STATUS = 0x1801552A


class Driver(AbstractDriver):
    """This driver replaces the dronecan package's driver, which does not work on a virtual bus."""

    def __init__(self):
        super().__init__()
        self._bus = can.Bus()

    def send_frame(self, frame):
        self._bus.send(can.Message(arbitration_id=frame.id, data=frame.data))

    def receive(self, timeout=None):
        frame = self._bus.recv(timeout)
        return frame and CANFrame(frame.arbitration_id, frame.data, True, time.monotonic(), time.time())


def decoded_by_library(sim, seconds):
    """Return the package's node monitor, and the latest message of each type from each node."""
    latest = {}

    def keep(event):
        name = dronecan.get_dronecan_data_type(event.message).full_name.rpartition(".")[2]
        latest[name, event.transfer.source_node_id] = event.message

    with sim.virtual_time():
        node = dronecan.node.Node(Driver(), node_id=127, catch_handler_exceptions=False)
        for kind in (dronecan.uavcan.equipment.power.BatteryInfo, dronecan.ardupilot.equipment.power.BatteryInfoAux):
            node.add_handler(kind, keep)
        monitor = NodeMonitor(node)
        node.spin(seconds)
        return {number: monitor.get(number) for number in list(monitor.get_all_node_id())}, latest


def test_the_known_frames_are_built_from_matching_values(publishing):
    publishing(
        uptime_s=100.0, warned=True, fault_code=0x10, temperature_max_c=25.1, voltage_v=13.25, current_a=-12.5,
        power_w=-165.625, remaining_wh=96.0, full_wh=128.0, discharging=True, soh_percent=98.0, soc_percent=75.0,
        cell_v=(3.3125, 3.25, 3.375, 3.3125), cycles=7.0, nominal_v=12.75, state=State.DISCHARGING,
    )  # fmt: skip
    keys = {"dronecan": {"battery_id": 1, "node_name": "org.bms"}, "identity": {"name": "bms", "serial": "1234"}}
    sim = Simulation({"protocol": "dronecan", "pack": {"cells": 4}, **keys})
    unique_id = int.from_bytes(bytes(range(1, 17)), "little")
    sim.set({"signal.BatteryInfo.BmsError": 1, "signal.BatteryInfoAux.PeakCurrent": 20})
    sim.set({"signal.GetNodeInfo.UniqueId": unique_id})
    frames = sim.run(2)
    assert spelt(frames, STATUS)[0] == "1801552A#64000000401000C0"
    assert [text[9:] for text in spelt(frames, INFO)[-4:]] == [
        *("3F73A95CA04A4083", "4A2D590056005823", "00000138A5820103", "D2040000626D7363")
    ]
    assert [text[9:] for text in spelt(frames, AUX)[-4:]] == [
        *("F88F000000000083", "000004A042804223", "C042A04207000003", "00004D604A008063")
    ]
    sim.run(0.1)
    sim.send("1801AAFF#C5")
    assert [text[9:] for text in spelt(sim.run(0.1), 0x18017FAA)] == [
        *("E200640000004085", "1000010000000025", "0000000000000005", "0000000100010225"),
        *("0304050607080905", "0A0B0C0D0E0F1025", "006F72672E626D05", "7365"),
    ]


@pytest.mark.parametrize("cells", [1, 6, 255])
def test_the_package_finds_two_nodes_and_reads_them(cells):
    nodes = [{"dronecan": {"node_id": n, "battery_id": n + 100}} for n in (1, 126)]
    sim = Simulation({"protocol": "dronecan", "pack": {"cells": cells, "noise": 0}, "nodes": nodes})
    sim.set({"current_a": -8})
    sim.nodes["bms2"].set({"sensor.1.temperature_c": 70})
    found, latest = decoded_by_library(sim, 3.2)
    assert {n: (entry.info.name.decode(), entry.status.health) for n, entry in found.items()} == {
        1: ("org.bmsnode", 0),
        126: ("org.bmsnode", 2),
    }
    info = latest["BatteryInfo", 1]
    aux = latest["BatteryInfoAux", 1]
    readings = sim.nodes["bms1"].readings
    assert (info.voltage, info.current) == pytest.approx((readings.voltage_v, 8), rel=2e-3)
    assert (info.state_of_charge_pct, info.battery_id, info.model_name.decode()) == (60, 101, "BMSNODE")
    assert list(aux.voltage_cell) == pytest.approx(list(readings.cell_v), abs=0.005)
    assert (aux.max_current, aux.battery_id, info.status_flags) == (8, 101, info.STATUS_FLAG_IN_USE)
    assert latest["BatteryInfo", 126].status_flags == info.STATUS_FLAG_TEMP_HOT


def test_signal_overrides_and_faults_reach_the_library_with_a_valid_crc():
    sim = Simulation({"protocol": "dronecan"})
    sim.run(1)
    sim.set({"signal.BatteryInfo.SOC": 105, "message.BatteryInfoAux.fault": "freeze", "cell.1.voltage_v": 3.0})
    sim.set({"message.NodeStatus.fault": "mute"})
    found, latest = decoded_by_library(sim, 1.2)
    assert found == {} and latest["BatteryInfo", 42].state_of_charge_pct == 105
    assert latest["BatteryInfoAux", 42].voltage_cell[0] > 3.8


def test_what_a_half_float_cannot_hold_saturates():
    sim = Simulation({"protocol": "dronecan", "pack": {"cells": 100, "capacity_ah": 1000}})
    assert decoded_by_library(sim, 0.6)[1]["BatteryInfo", 42].full_charge_capacity_wh == 65504


def test_only_a_whole_request_for_this_node_is_answered_and_a_flood_is_shed():
    sim = Simulation({"protocol": "dronecan"})
    for request in ("1801ABFF#C5", "1801AAFF#85", "1801AAFF#", "1801AAFF#00C5", "1801AA80#C5", "1802AAFF#C5"):
        sim.send(request)
    assert {frame.arbitration_id for frame in sim.run(0.4)} == {STATUS, INFO, AUX}
    for _ in range(1000):
        sim.send("0401AA85#C1")
    frames = sim.run(1)
    assert 250 < len(spelt(frames, 0x040105AA)) < 270 and len(spelt(frames, STATUS)) == 2


def test_a_scenario_hears_the_autopilot(write):
    sim = Simulation({"protocol": "dronecan"})
    sim.send("1001550A#64000000401000C0")
    sim.run_until("heard.PeerStatus.Uptime == 100 and heard.PeerStatus.Health == 1", 0)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"nodes": [{}, {}]}, "node_id: N"),
        ({"id_offset": 1}, "node_id: N"),
        ({"dronecan": {"node_id": 128}}, "127"),
    ],
)
def test_a_clash_is_refused(config, words):
    with pytest.raises(InputError, match=words):
        Simulation({"protocol": "dronecan", **config})


def test_a_profile_that_lacks_what_the_service_needs_is_refused(write):
    with pytest.raises(InputError, match=r"own.yaml:1.*needs NodeStatus under `send`.*export profile"):
        Simulation({"protocol": str(write("own.yaml", "services: {dronecan: true}"))})


@pytest.mark.parametrize("unknown", [math.nan, "nan", "NaN", ".nan"])
def test_a_float_can_be_sent_as_unknown(unknown):
    sim = Simulation({"protocol": "dronecan"})
    sim.set({"signal.BatteryInfo.Voltage": unknown})
    info = decoded_by_library(sim, 2)[1]["BatteryInfo", 42]
    assert math.isnan(info.voltage) and info.state_of_charge_pct == 60
    with pytest.raises(InputError, match=r"BatteryInfo\.SOC (must be a number|has an unknown name)"):
        sim.set({"signal.BatteryInfo.SOC": unknown})
