"""The charger, unchanged, against a simulated battery. The `bms` fixture comes with bmsnode."""

import pytest
from charger import Charger


@pytest.fixture
def charger(bms):
    return Charger(bms.bus(), lambda amps: bms.set({"current_a": amps}))


def drive(charger, bms, seconds):
    end_s = bms.time_s + seconds
    while bms.time_s < end_s:
        charger.step()


def test_charges_a_healthy_pack(bms, charger):
    drive(charger, bms, 90)
    assert bms.readings.soc_percent == pytest.approx(61, abs=0.05)


@pytest.mark.bms(pack={"soc_percent": 97})
def test_stops_at_full_before_the_bms_has_to(bms, charger):
    while charger.reason != "over-voltage" and bms.time_s < 600:
        charger.step()
    assert charger.reason == "over-voltage"
    assert not bms.readings.faulted


def test_stops_on_over_voltage(bms, charger):
    drive(charger, bms, 2)
    bms.set({"cell.7.voltage_v": 3.68})  # short of the BMS's own limit, so it is the charger that stops
    drive(charger, bms, 1)
    assert (charger.reason, bms.readings.current_a) == ("over-voltage", 0)


def test_stops_when_the_bms_is_lost(bms, charger):
    drive(charger, bms, 2)
    bms.set({"message.BMS_Status.fault": "mute"})
    drive(charger, bms, 1)
    assert (charger.reason, bms.readings.current_a) == ("no BMS", 0)


def test_stops_when_its_own_bus_fails(bms):
    bus = bms.bus()
    charger = Charger(bus, lambda amps: bms.set({"current_a": amps}))
    drive(charger, bms, 2)
    bus.shutdown()
    charger.step()
    bms.run(0.2)
    assert (charger.reason, bms.readings.current_a) == ("no BMS", 0)


@pytest.mark.bms(pack={"ambient_c": 6})
def test_stops_in_the_cold(bms, charger):
    drive(charger, bms, 2)
    assert bms.readings.charging
    bms.set({"ambient_c": -10})
    drive(charger, bms, 240)
    assert (charger.reason, bms.readings.current_a) == ("too cold", 0)
