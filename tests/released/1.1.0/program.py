"""A user's tests, on the Python API and the fixtures."""

import threading
import time

import can
import pytest

from bmsnode import ExpectationError, Simulation


def test_a_thread_in_virtual_time(bms, virtual_time):
    heard = []
    with can.Bus("can0", "socketcan", can_filters=[{"can_id": 0x100, "can_mask": 0x7FF}]) as bus:
        threading.Timer(5, lambda: heard.extend(iter(lambda: bus.recv(0), None))).start()
        start_s = time.monotonic()
        time.sleep(10)
    assert (len(heard), time.monotonic() - start_s, bms.time_s) == (50, 10, 10)


def test_several_batteries():
    sim = Simulation({"nodes": [{"name": "left"}, {"name": "right", "id_offset": 8}]})
    sim.nodes["left"].set({"cell.7.voltage_v": 3.75})
    sim.nodes["right"].command("contactor-open")
    sim.run_until("faulted", within_s=1, node="left")
    with sim.virtual_time():
        time.sleep(1)
    assert not sim.nodes["right"].readings.faulted and not sim.nodes["right"].readings.connected


def test_scenarios():
    Simulation("config.yaml").play(scenario="scenario.yaml")
    with pytest.raises(ExpectationError):
        Simulation().play("charger/current")


@pytest.mark.bms(protocol="bms")
def test_the_live_fixture(live_bms):
    live_bms.run_until("state == IDLE", within_s=20)
    live_bms.send("400#02")
    live_bms.run_until("not charge_enabled", within_s=20)
    assert live_bms.time_s > 0 and not live_bms.nodes["bms"].readings.charge_enabled
