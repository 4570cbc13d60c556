"""The charger, unchanged, against a simulated battery. The fixtures come with bmsnode."""

import threading
import time

import charger
import pytest

pytestmark = pytest.mark.bms("charger.yaml")


@pytest.fixture(autouse=True)
def running_charger(virtual_time):
    threading.Thread(target=charger.main, daemon=True).start()


def test_charges_a_healthy_pack(bms):
    time.sleep(90)
    assert bms.readings.soc_percent == pytest.approx(61, abs=0.05)


@pytest.mark.bms(pack={"soc_percent": 98})
def test_fills_the_pack_without_a_trip(bms):
    bms.run_until("soc_percent > 99.5 and asked_a < 5", within_s=1200)
    assert not [line for line in bms.events if "fault" in line]


def test_stops_on_an_over_voltage(bms):
    bms.run_until("charging", within_s=5)
    bms.set({"cell.7.voltage_v": 3.75})
    bms.run_until("heard.ChargerStatus.OutputCurrent == 0", within_s=2)


@pytest.mark.parametrize("check", ["limit-cold", "stop-silence", "outlive-short-frames"])
def test_a_check_of_the_bundled_suite(bms, check):
    bms.play(f"charger/{check}")
