"""These benchmarks measure the Python API: a client on `Simulation.bus()`, and public libraries in virtual time."""

import time

import can
import canopen
import isotp
import udsoncan.client
import udsoncan.connections

from benchmarks.harness import Row, ratio_row
from bmsnode import Simulation

DURATION_S = 600  # This is simulated time.
MIN_SPEED = 200  # This is in simulated seconds for each real second.

CANOPEN_NODE_ID = 0x10
HEARTBEAT_TIME_INDEX = 0x1017
TPDO1_PARAMETERS_INDEX = 0x1800
EVENT_TIMER_SUBINDEX = 5
FIRST_VALUE_INDEX = 0x6000

UDS_REQUEST_ID = 0x500
UDS_RESPONSE_ID = 0x501
CELL_VOLTAGES_DID = 0x0200


def own_bus(folder, scale):
    """Compare a simulation that advances because a client reads its bus with one that advances through `run`."""
    plain = Simulation()
    with_bus = Simulation()
    bus = with_bus.bus()
    for sim in (plain, with_bus):
        sim.set({"current_a": -5})

    plain_s = 0.0
    bus_s = 0.0
    # The two simulations take turns, so that a busy moment of the machine slows both alike.
    for _ in range(DURATION_S):
        start_s = time.perf_counter()
        frames = plain.run(2)
        middle_s = time.perf_counter()
        for _ in frames:
            bus.recv(1)
        end_s = time.perf_counter()
        plain_s += middle_s - start_s
        bus_s += end_s - middle_s
    yield ratio_row("Reading `sim.bus()`", bus_s, plain_s, "{:.2f} s", at_most=1.3)


def clients(folder, scale):
    """Measure the speed of virtual time with a client library. The baseline is the battery alone."""
    for name, protocol, client in (("canopen", "tabos", _canopen_master), ("udsoncan", "bms", _uds_tester)):
        speed = _speed(protocol, client)
        speed_alone = _speed(protocol, lambda: time.sleep(DURATION_S))
        yield Row(
            f"{name} under `virtual_time`",
            measured=f"{speed:.0f} s/s",
            baseline=f"{speed_alone:.0f} s/s",
            target=f"Value: {MIN_SPEED} s/s or more",
            met=speed >= MIN_SPEED,
            ratio=speed / speed_alone,
        )


def _speed(protocol, client):
    """Run a client in virtual time, and return how many simulated seconds pass in one real second."""
    sim = Simulation({"protocol": protocol})
    start_s = time.perf_counter()
    with sim.virtual_time():
        client()
    return sim.time_s / (time.perf_counter() - start_s)


def _canopen_master():
    """Act as a CANopen master that receives a heartbeat and a TPDO, and makes an SDO request, every second."""
    one_second = (1000).to_bytes(2, "little")
    with canopen.Network().connect(channel="can0", interface="socketcan") as network:
        node = network.add_node(CANOPEN_NODE_ID, canopen.ObjectDictionary())
        node.sdo.download(HEARTBEAT_TIME_INDEX, 0, one_second)
        node.sdo.download(TPDO1_PARAMETERS_INDEX, EVENT_TIMER_SUBINDEX, one_second)
        for _ in range(DURATION_S):
            assert len(node.sdo.upload(FIRST_VALUE_INDEX, 0)) == 4
            time.sleep(1)


def _uds_tester():
    """Act as a UDS tester that reads the voltages of all 24 cells every second."""
    bus = can.Bus("can0", "socketcan", can_filters=[{"can_id": UDS_RESPONSE_ID, "can_mask": 0x7FF}])
    address = isotp.Address(txid=UDS_REQUEST_ID, rxid=UDS_RESPONSE_ID)
    config = {"data_identifiers": {CELL_VOLTAGES_DID: ">24H"}}
    with can.Notifier(bus, []) as notifier:
        stack = isotp.NotifierBasedCanStack(bus, notifier, address=address)
        connection = udsoncan.connections.PythonIsoTpConnection(stack)
        with udsoncan.client.Client(connection, config=config) as client:
            for _ in range(DURATION_S):
                assert len(client.read_data_by_identifier_first(CELL_VOLTAGES_DID)) == 24
                time.sleep(1)
