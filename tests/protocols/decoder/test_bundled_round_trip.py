"""Under every bundled protocol, what the decoder gives agrees with what the firmware knew."""

import pytest

from bmsnode import Simulation
from bmsnode.files import bundled
from bmsnode.firmware.faults import raised
from tests.protocols.decoder.support import Recording, actual_value, node_of, value_sent
from tests.protocols.peers import POLLS, SOLAX_CLOSE
from tests.protocols.services.test_chademo import Charger
from tests.protocols.services.test_gbt27930 import CCS, at

PROTOCOLS = bundled.names("protocol")
SESSIONS = ("chademo", "gbt27930")
ALL_POLLS = POLLS | {
    "tabos": ["460#60", "460#6040"],
    "pylontech-hv": ["00004200#0000000000000000", "00004200#0200000000000000"],
    "solax": [SOLAX_CLOSE],
    "foxess": [f"00001871#01000100{detail:02X}000000" for detail in (0, 1, 2, 4)],
    "daly": [f"18{command}0140#0000000000000000" for command in (50, *range(90, 99))],
    "nmea2000": ["18EAFF01#19F201"],
}
# The pack has different cells and sensors, so that a mix-up shows.
STEADY = {f"cell.{number}.voltage_v": 3.25 + number / 100 for number in range(1, 9)} | {
    f"sensor.{number}.temperature_c": 20 + 2.3 * number for number in range(1, 3)
}
SITUATIONS = {
    "charging": {"current_a": 12.34},
    "discharging": {"current_a": -23.45},
    "cell_over_voltage": {"cell.3.voltage_v": 3.8},
    "cell_under_voltage": {"cell.5.voltage_v": 2.1},
    "over_temperature": {"sensor.*.temperature_c": 70},
    "under_temperature": {"sensor.*.temperature_c": -12.3},
    "over_current": {"current_a": 400},
    "isolation": {"isolation_kohm": 20},
}
# These readings go on changing while their last frame grows older.
DRIFT = {"uptime_s": 1.1, "time_to_full_min": 0.5, "time_to_empty_min": 0.5, "charged_wh": 0.5, "discharged_wh": 1}
DRIFT |= {"remaining_ah": 0.1, "remaining_wh": 2, "soc_percent": 0.2}


def run_polled(sim, protocol, seconds):
    for _ in range(seconds):
        for request in ALL_POLLS.get(protocol, ()):
            sim.send(request)
        sim.run(1)


def assert_agrees(sim, ignored=()):
    """Check every carried reading that has a value, and return the names of those that have none."""
    node = node_of(sim)
    active_faults = set(raised(sim.readings.fault))
    active_warnings = set(raised(sim.readings.warning))
    alarms = node.sent.raised_alarms(node.now_us)
    assert all(group & active_faults for group in alarms)

    missing = set()
    for name in node.sent.carriers.keys() - set(ignored):
        sent = node.sent.latest(name, node.now_us)
        actual = actual_value(sim.readings, name)
        family, _, flag = name.partition(".")
        if sent is None:
            missing.add(name)
        elif family == "fault" and sent.value and not actual:
            assert any(flag in group for group in alarms), name  # It shares an alarm with an active fault.
        elif family == "warning" and sent.value and not actual:
            assert active_warnings, name
        else:
            assert sent.value == pytest.approx(actual, abs=sent.resolution + DRIFT.get(name, 0), rel=0), name
    return missing


@pytest.mark.parametrize("protocol", sorted(set(PROTOCOLS) - set(SESSIONS)))
@pytest.mark.parametrize("situation", SITUATIONS)
def test_every_decoded_value_agrees_with_the_readings(protocol, situation):
    config = {"protocol": protocol, "pack": {"cell": "lfp", "cells": 8, "noise": 0}, "balancing": {"start_v": 1}}
    sim = Simulation(config)
    decoder = node_of(sim).sent
    sim.set(STEADY)
    run_polled(sim, protocol, 4)
    sim.set(SITUATIONS[situation])
    run_polled(sim, protocol, {"byd-hv": 11, "rv-c": 6}.get(protocol, 3))

    missing = assert_agrees(sim)
    fault = f"fault.{situation}"
    if fault in decoder.carriers:
        assert value_sent(sim, fault) is True
    if not sim.readings.faulted:
        only_on_an_event = {name for name in missing if name.startswith("fault_") or name == "fault.balancing"}
        left_open = {"nmea2000": {"time_to_empty_min"}, "growatt-hv": {"connected"}}
        assert missing - only_on_an_event <= left_open.get(protocol, set())


def test_a_chademo_request_is_the_charge_current_limit_and_a_reason_is_a_fault():
    charger = Charger(offer_a=20)
    sim = charger.sim
    assert value_sent(sim, "charge_limit_a") is None
    charger.until("session.charge").run(3)
    assert value_sent(sim, "charge_limit_a") == 20 < sim.readings.charge_limit_a
    assert assert_agrees(sim, ignored=["charge_limit_a"]) == set()

    sim.set({"sensor.*.temperature_c": 70})
    charger.run(1)
    assert value_sent(sim, "charge_limit_a") == 0
    assert value_sent(sim, "fault.over_temperature") is True
    assert node_of(sim).sent.raised_alarms(node_of(sim).now_us) == [{"over_temperature"}]


def test_gbt27930_sends_its_limits_while_charging_and_its_fault_when_it_stops():
    sim = Simulation({"protocol": "gbt27930", "pack": {"cells": 4, "noise": 0}})
    decoder = node_of(sim).sent
    at("charge", sim)
    for _ in range(20):
        sim.send(CCS)
        sim.send("1CECF456#110201FFFF001100")  # The charger grants both packets of BCS.
        sim.run(0.1)
    assert {"charge_limit_a", "voltage_v", "current_a", "charge_enabled"}.isdisjoint(assert_agrees(sim))

    sim.set({"sensor.*.temperature_c": 70})
    sim.run(0.3)
    assert value_sent(sim, "fault.over_temperature") is True
    assert decoder.raised_alarms(node_of(sim).now_us) == [{"over_temperature"}]


BASIC_READINGS = {
    "CCL": "charge_limit_a",
    "DCL": "discharge_limit_a",
    "CVL": "charge_limit_v",
    "DVL": "discharge_limit_v",
    "charge": "charge_enabled",
    "discharge": "discharge_enabled",
    "V": "voltage_v",
    "A": "current_a",
    "SOC": "soc_percent",
    "cells": "cell_v[1]",
    "hot": "fault.over_temperature",
    "state": "state",
}
CARRIED = {
    "bms": "charge discharge V A SOC cells hot state",
    "byd-hv": "CCL DCL CVL DVL V A SOC",
    "byd-lv": "CCL DCL CVL DVL charge discharge V A SOC hot",
    "chademo": "CCL CVL SOC hot",
    "compact": "V A SOC cells hot",
    "daly": "charge discharge V A SOC cells hot",
    "dronecan": "V A SOC cells hot",
    "elcon": "CCL CVL charge",
    "foxess": "CCL DCL CVL DVL V A SOC cells",
    "gbt27930": "CCL CVL charge V A SOC hot",
    "growatt": "CCL DCL CVL charge discharge V A SOC cells hot",
    "growatt-hv": "CCL DCL CVL DVL V A SOC hot",
    "jk": "CCL CVL charge discharge V A SOC cells hot",
    "nmea2000": "V A SOC",
    "pylontech": "CCL DCL CVL DVL charge discharge V A SOC hot",
    "pylontech-hv": "CCL DCL CVL DVL charge discharge V A SOC hot",
    "rv-c": "CCL CVL charge discharge V A SOC hot",
    "sma": "CCL DCL CVL DVL V A SOC hot",
    "solax": "CCL DCL CVL DVL V A SOC",
    "tabos": "V A SOC hot",
    "victron": "CCL DCL CVL DVL V A SOC hot",
}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_each_protocol_carries_the_readings_of_the_table(protocol):
    carriers = Recording({"protocol": protocol}).decoder.carriers
    assert " ".join(word for word, name in BASIC_READINGS.items() if name in carriers) == CARRIED[protocol]
