"""The Python API: a client on `bus()`, and clients that we did not write under `virtual_time`."""

import time

import can
import canopen
import isotp
import udsoncan.client
import udsoncan.connections

from benchmarks.harness import Row, ratio_row
from bmsnode import Simulation

SECONDS = 600


def _canopen():
    """A master with its Notifier: a heartbeat, a TPDO and an SDO request, each second."""
    with canopen.Network().connect(channel="can0", interface="socketcan") as network:
        node = network.add_node(0x10, canopen.ObjectDictionary())
        node.sdo.download(0x1017, 0, (1000).to_bytes(2, "little"))
        node.sdo.download(0x1800, 5, (1000).to_bytes(2, "little"))
        for _ in range(SECONDS):
            assert len(node.sdo.upload(0x6000, 0)) == 4
            time.sleep(1)


def _udsoncan():
    """A tester that reads all 24 cells each second."""
    bus = can.Bus("can0", "socketcan", can_filters=[{"can_id": 0x501, "can_mask": 0x7FF}])
    with can.Notifier(bus, []) as notifier:
        stack = isotp.NotifierBasedCanStack(bus, notifier, address=isotp.Address(txid=0x500, rxid=0x501))
        config = {"data_identifiers": {0x0200: ">24H"}}
        with udsoncan.client.Client(udsoncan.connections.PythonIsoTpConnection(stack), config=config) as client:
            for _ in range(SECONDS):
                assert len(client.read_data_by_identifier_first(0x0200)) == 24
                time.sleep(1)


def _speed(protocol, client):
    sim = Simulation({"protocol": protocol})
    start_s = time.perf_counter()
    with sim.virtual_time():
        client()
    return sim.time_s / (time.perf_counter() - start_s)


def own_bus(folder, scale):
    """Turn and turn about, so that a busy moment costs both alike."""
    plain, with_bus = Simulation(), Simulation()
    bus, plain_s, bus_s = with_bus.bus(), 0.0, 0.0
    for sim in (plain, with_bus):
        sim.set({"current_a": -5})
    for _ in range(SECONDS):
        start_s = time.perf_counter()
        frames = plain.run(2)
        middle_s = time.perf_counter()
        for _ in frames:
            bus.recv(1)
        plain_s, bus_s = plain_s + middle_s - start_s, bus_s + time.perf_counter() - middle_s
    yield ratio_row("Reading `sim.bus()`", bus_s, plain_s, "{:.2f} s", most=1.3)


def clients(folder, scale):
    for name, protocol, client in (("canopen", "tabos", _canopen), ("udsoncan", "bms", _udsoncan)):
        ours, alone = _speed(protocol, client), _speed(protocol, lambda: time.sleep(SECONDS))
        figure = f"{name} under `virtual_time`"
        yield Row(figure, f"{ours:.0f} s/s", f"{alone:.0f} s/s", "200 s/s or more", ours >= 200, ours / alone)
