"""A user's tests, on the Python API and the fixtures."""

import can
import pytest

from bmsnode import ExpectationError, InputError, Readings, Simulation, State
from bmsnode.ad7280a import Chain, Conversion, Driver, Register, Write


def test_a_simulation():
    sim = Simulation(config={"pack": {"soc_percent": 20, "noise": 0}})
    sim.set(inputs={"current_a": -40})
    frames = sim.run(seconds=2)
    assert (len(frames), frames[0].timestamp, frames[0].channel, sim.time_s) == (90, 0.005, "vcan0", 2)
    sim.command(name="discharge-disable")
    assert sim.run_until(expression="current_a == 0", within_s=1) == pytest.approx(0.1)
    sim.send(message="410#0001")
    assert [frame.data.hex() for frame in sim.run(0)] == ["00010000740e0000"]
    assert any("command discharge-disable" in line for line in sim.events)
    with pytest.raises(ExpectationError):
        sim.run_until("faulted", 1)
    with pytest.raises(InputError):
        sim.set({"curent_a": 1})


def test_readings():
    sim = Simulation("config.yaml")
    sim.set({"cell.3.voltage_v": 3.8})
    sim.run(1)
    readings = sim.readings
    assert isinstance(readings, Readings) and readings[0] == readings.state == State.FAULT_OV
    assert (readings[20], readings[35], readings[36]) == (12, 1, 3)
    assert readings.fault.cell_over_voltage and readings.fault[0] and not readings.warning.over_current
    assert readings.cell_v[3] == pytest.approx(3.8, abs=0.005)
    assert Readings(*readings[:40])._replace(cells=4)._asdict()["cells"] == 4


@pytest.mark.bms("config.yaml", pack={"soc_percent": 80})
def test_the_bms_fixture(bms):
    bus = bms.bus()
    bus.set_filters([{"can_id": 0x302, "can_mask": 0x7FF}])
    bus.send_periodic(can.Message(arbitration_id=0x312, is_extended_id=False, data=[200, 0]), 0.5)
    while bms.time_s < 5:
        frame = bus.recv(1)
    assert (frame.data[4], frame.timestamp, bms.readings.current_a) == (160, pytest.approx(5.008), 20)


@pytest.mark.bms(protocol="victron")
def test_the_live_fixture(live_bms):
    live_bms.set({"soc_percent": 42})
    live_bms.run_until("state == IDLE", within_s=20)
    live_bms.command("charge-disable")
    assert not live_bms.readings.charge_enabled and live_bms.events and live_bms.control.exists()
    with can.Bus("vcan0", "socketcand", host=live_bms.host, port=live_bms.port) as other:
        for bus in (live_bms.bus(), other):
            bus.set_filters([{"can_id": 0x355, "can_mask": 0x7FF}])
            assert bus.recv(20).data[0] == 42


def test_the_chips():
    assert Write(0, Register.CONTROL_LOW, 0x15, address_all=True).encode() == 0x01C2B6E2
    assert Conversion.decode(0x814CD518) == Conversion(device=1, channel=2, code=2458, acknowledged=True)
    chain = Chain(chips=2)
    chain.chips[1].cell_v[0] = 3.6
    assert Driver(chain, cells=[6, 6]).scan().cell_mv[6] == 3600
