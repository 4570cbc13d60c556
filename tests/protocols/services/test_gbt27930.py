"""GB/T 27930: a real charger's frames, every time-out, can-j1939, and the example charger."""

import threading
import time

import gbt27930_charger
import pytest

from bmsnode import ExpectationError, InputError, Simulation
from tests.protocols.j1939_peer import j1939_charger
from tests.support import spelt

CAR = {"protocol": "gbt27930", "pack": {"cells": 4, "noise": 0}}
BHM, BRO, BCL, BSM, BST, BSD, BEM = (n << 16 | 0x56F4 for n in (0x1827, 0x1009, 0x1810, 0x1813, 0x1019, 0x181C, 0x81E))
CHM = "1826F456#010100"
CRM_00 = "1801F456#0001010101313233"
CRM_AA = "1801F456#AA01010101313233"
CML = "1808F456#1C257C01DC05A00F"
CRO_00 = "100AF456#00"
CRO_AA = "100AF456#AA"
CCS = "1812F456#F70E760E0000FD"
CST = "101AF456#0400F0F0"
CSD = "181DF456#0000010001010101"
CEM = "081FF456#FCF0C4FC"
WAY = {  # These charger frames take the battery from each state to the next.
    "waiting": lambda sim: sim.send(CHM),
    "handshake": lambda sim: sim.send(CRM_00),
    "identify": lambda sim: sim.send(CRM_AA),
    "parameters": lambda sim: sim.send(CML),
    "prepare": lambda sim: sim.run_until("session.ready", 2),
    "ready": lambda sim: sim.send(CRO_AA),
    "charge": lambda sim: (sim.send(CCS), sim.set({"gauge.soc_percent": 100}), sim.run_until("session.stop", 0.2)),
    "stop": lambda sim: sim.send(CST),
    "statistics": lambda sim: sim.send(CSD),
    "ended": None,
}


def at(state, sim=None):
    sim = sim or Simulation(CAR)
    for name, onward in WAY.items():
        if name == state:
            sim.run_until(f"session.{state}", 0)
            break
        onward(sim)
    return sim


def run_while_repeating(sim, frame, seconds, period_s=0.25):
    """Return the battery's frames while the charger repeats one frame."""
    frames = []
    for _ in range(round(seconds / period_s)):
        frame and sim.send(frame)
        frames += sim.run(period_s)
    return frames


def test_capture_a_gets_the_real_cars_frames(publishing):
    readings = {"charge_limit_v": 426.1, "capacity_ah": 152.0, "nominal_v": 364.8, "full_wh": 55_400.0}
    readings |= {"temperature_max_c": 4.0, "temperature_max_n": 7, "temperature_min_c": 3.0, "temperature_min_n": 16}
    publishing(**readings, soc_percent=77.6, voltage_v=378.2, charge_limit_a=20.0)
    sim = Simulation(
        {
            "protocol": "gbt27930",
            "pack": {"cells": 114, "capacity_ah": 152},
            "limits": {"charge_c_rate": 2},
            "protection": {"over_temperature": {"limit_c": 65}, "over_current": {"limit_a": 278}},
        }
    )
    sim.set({"signal.BRM.Maker": 1, "signal.BRM.Serial": 1})

    def exchange(*frames, seconds=0.1):
        for frame in frames:
            sim.send(frame)
        return spelt(sim.run(seconds))

    assert sim.run(6.24) == [] and set(spelt(run_while_repeating(sim, CHM, 16.5))) == {"182756F4#A510"}
    assert exchange(CRM_00, seconds=0.01) == ["1CEC56F4#10310007FF000200"]
    packets = exchange("1CECF456#110701FFFF000200")
    assert packets[:2] == ["1CEB56F4#0101010003F00540", "1CEB56F4#020E010000000100"] and len(packets) == 7
    assert exchange("1CECF456#13310007FF000200", CRM_AA, seconds=0.01) == ["1CEC56F4#100D0002FF000600"]
    assert exchange("1CECF456#110201FFFF000600") == ["1CEB56F4#017201DA052A02A5", "1CEB56F4#0210730803C60EFF"]
    prepared = exchange("1CECF456#130D0002FF000600", "1807F456#FFFFFFFFFFFFFF", CML, seconds=1.26)
    assert list(dict.fromkeys(prepared)) == ["100956F4#00", "100956F4#AA"] and sim.readings.connected
    assert exchange(CRO_00, CRO_AA, seconds=0.001) == ["181056F4#A510D80E02"]
    readings |= {"soc_percent": 77.0, "cell_max_n": 61, "time_to_full_min": 45.0, "charge_limit_a": 32.8}
    publishing(**readings, voltage_v=382.8, current_a=30.0, cell_max_v=3.36)
    exchange(seconds=0.0001)
    exchange("1CECF456#FFFFFFFFFF001100", seconds=0.2)
    assert {"181056F4#A510580E02", "181356F4#3C3606350F00D0", "1CEC56F4#10090002FF001100"} == set(exchange(CCS))
    assert {"1CEB56F4#01F40E740E50314D", "1CEB56F4#022D00FFFFFFFFFF"} < set(exchange("1CECF456#110201FFFF001100"))
    sim.run_until("abs(asked_a - 29.8) < 1e-9", 0)
    publishing(**readings, cell_min_v=3.33, cell_max_v=3.34)
    assert exchange("1CECF456#13090002FF001100", CST, seconds=0.094) == ["101956F4#400000F0"] * 10
    assert exchange(seconds=0.3)[-1] == "181C56F4#4D4D014E013536" and not sim.readings.connected
    assert exchange(CSD, seconds=20) == ["181C56F4#4D4D014E013536"] * 4
    assert "session ended: CSD; the charger has stopped it" in "".join(sim.events)


@pytest.mark.parametrize(
    ("state", "repeated", "seconds", "errors"),
    [
        ("waiting", None, 60, "F1F0F0FC"),
        ("handshake", CHM, 30, "F1F0F0FC"),
        ("identify", None, 5, "F4F0F0FC"),
        ("identify", CML, 5, "F4F0F0FC"),
        ("parameters", CRM_AA, 5, "F0F1F0FC"),
        ("parameters", "1808F456#1C25", 5, "F0F1F0FC"),
        ("ready", None, 5, "F0F4F0FC"),
        ("ready", CRO_00, 60, "F0F4F0FC"),
        ("charge", None, 1, "F0F0F1FC"),
        ("charge", "1812F456#F70E", 1, "F0F0F1FC"),
        ("stop", CCS, 5, "F0F0F4FC"),
        ("statistics", CST, 10, "F0F0F0FD"),
    ],
)
def test_each_time_out_comes_on_time_with_its_bit_and_the_next_session_works(state, repeated, seconds, errors):
    sim = at(state)
    start_s = float(next((event for event in sim.events if f"session {state}" in event), "0").split()[0])
    first = next(frame for frame in run_while_repeating(sim, repeated, seconds + 0.5) if frame.arbitration_id == BEM)
    assert (first.timestamp - start_s, first.data.hex().upper()) == (pytest.approx(seconds), errors)
    assert not sim.readings.connected and "came in time" in "".join(sim.events)
    sim.send(CEM)
    assert spelt(sim.run(2), BEM) == []
    sim.set({"gauge.soc_percent": 60})
    at("ended", sim)


@pytest.mark.parametrize("state", ["handshake", "identify", "parameters", "prepare", "ready", "charge"])
def test_cst_is_answered_with_bst_from_the_handshake_on(state):
    sim = at(state)
    sim.run(0.01)
    frames = run_while_repeating(sim, CST, 0.09, period_s=0.01) + sim.run(0.004)
    assert spelt(frames, BST) == ["101956F4#400000F0"] * 10
    abort = "1CEC56F4#FF"  # of a long message that this charger has not granted
    afterwards = [text for text in spelt(run_while_repeating(sim, CST, 2)) if not text.startswith(abort)]
    assert [text[:8] for text in afterwards] == ["181C56F4"] * 8
    assert not sim.readings.connected
    sim.send(CSD)
    sim.run_until("session.ended and reason.charger", 0)
    sim.run(2)
    at("ended", sim)


def test_cst_before_the_handshake_gets_no_answer():
    assert run_while_repeating(Simulation(CAR), CST, 1) == []


def test_bsd_goes_on_for_a_second_after_the_first_csd():
    sim = at("statistics")
    sim.run(0.6)
    first_second = run_while_repeating(sim, CSD, 1)
    assert [text[:8] for text in spelt(first_second)] == ["181C56F4"] * 4
    assert run_while_repeating(sim, CSD, 3) == []


def test_a_new_session_ends_bsd_at_once():
    sim = at("ended")
    sim.run(0.1)
    assert spelt(run_while_repeating(sim, CRM_00, 1), BSD) == []


def test_it_restarts_three_times_and_then_only_for_a_new_plug():
    sim = at("identify")
    assert len(spelt(run_while_repeating(sim, CRM_00, 21), 0x1CEC56F4)) > 10
    assert {text[:8] for text in spelt(run_while_repeating(sim, CRM_00, 10)[-20:])} == {"081E56F4"}
    assert sum("session identify" in event for event in sim.events) == 4
    sim.set({"plug.inserted": False})
    assert sim.run(1)[1:] == []
    sim.set({"plug.inserted": None})
    sim.run(0.2)
    at("ended", sim)


def test_a_2011_charger_begins_at_crm_with_short_frames_and_any_priority():
    sim = Simulation(CAR)
    for frame in (CRM_00, CRM_AA, "1C08F456#1C257C01DC05"):
        sim.send(frame)
    sim.run(1)
    sim.send(CRO_AA)
    assert spelt(run_while_repeating(sim, "1812F456#F70E760E0000", 2), BSM) and sim.readings.current_a == 29.8


@pytest.mark.parametrize(
    ("inputs", "reasons"),
    [
        ({"gauge.soc_percent": 100}, "010000F0"),
        ({"cell.2.voltage_v": 3.59}, "100000F0"),
        ({"cell.2.voltage_v": 3.8}, "100000F4"),
        ({"cell.*.voltage_v": 3.68}, "040000F4"),
        ({"isolation_kohm": 5}, "000100F0"),
        ({"sensor.1.temperature_c": 70}, "000001F0"),
        ({"sensor.1.temperature_c": -5}, "000040F0"),
        ({"chip.0.fault": "silent"}, "000040F0"),
        ({"current_sensor.offset_a": 200}, "000000F1"),
    ],
)
def test_each_reason_to_stop_has_its_pair(inputs, reasons):
    sim = at("charge")
    run_while_repeating(sim, CCS, 0.5)
    sim.set(inputs)
    frames = run_while_repeating(sim, CCS, 1)
    assert set(spelt(frames, BST)) == {f"101956F4#{reasons}"} and frames[-1].arbitration_id == BST


def test_a_battery_that_cannot_close_or_may_not_charge_says_so_before_the_charge():
    for inputs, reasons in (({"load.shorted": True}, "000004F0"), ({"ambient_c": -10}, "000040F0")):
        sim = Simulation(CAR)
        sim.set(inputs)
        frames = at("prepare", sim).run(5.5)
        assert spelt(frames, BST)[0] == f"101956F4#{reasons}" and "100956F4#AA" not in spelt(frames)


def test_a_refusal_is_a_pause_of_ten_minutes_at_most():
    sim = at("charge")
    sim.command("charge-disable")
    frames = run_while_repeating(sim, "1812F456#F70EA00F0000FD", 599, 0.5)
    assert spelt(frames, BCL)[-1].endswith("A00F02") and spelt(frames, BSM)[-1].endswith("00C0")
    assert spelt(frames, BST) == [] and spelt(run_while_repeating(sim, CCS, 2), BST)[0] == "101956F4#000040F0"


@pytest.mark.parametrize("granted", [1, 255])
def test_can_j1939_gets_the_long_messages(granted):
    sim = Simulation(CAR | {"identity": {"serial": "LSVAU2180N2183294"}})
    with sim.virtual_time():
        _, heard = j1939_charger(granted)
        for frame in (CRM_00, CRM_AA, CML, CRO_AA):
            sim.send(frame)
            time.sleep(0.9)
    assert {pgn: len(data) for pgn, data in heard.items()} == {0x200: 49, 0x600: 13, 0x900: 1, 0x1000: 5, 0x1100: 9}
    assert heard[0x200][24:41] == b"LSVAU2180N2183294" and heard[0x1100][6] == 60


@pytest.mark.long
def test_the_example_charges_from_20_percent_to_full_and_the_next_session_follows():
    pack = {"cells": 4, "capacity_ah": 2, "soc_percent": 20, "resistance_mohm": 0.5}  # so that it takes minutes
    sim = Simulation(CAR | {"pack": pack, "limits": {"charge_c_rate": 30}})
    with sim.virtual_time():
        threading.Thread(target=gbt27930_charger.main).start()
        sim.run_until("session.ended", 3600)
        sim.run_until("true_soc_percent > 97 and not connected and current_a == 0", 1)
        assert not [event for event in sim.events if "fault" in event or "error" in event]
        time.sleep(2)
        sim.set({"soc_percent": 50})
        threading.Thread(target=gbt27930_charger.main).start()
        sim.run_until("session.charge and charging and not reason.soc_reached", 5)


def test_a_state_is_expected_by_a_name_that_is_checked():
    with pytest.raises(InputError, match=r"did you mean 'session\.charge'"):
        Simulation(CAR).run_until("session.charging", 1)
    with pytest.raises(ExpectationError, match=r"it was in session\.waiting"):
        Simulation(CAR).run_until("session.charge", 1)
    with pytest.raises(InputError, match="protocol bms has no session"):
        Simulation().run_until("session.charge", 1)
    with pytest.raises(InputError, match="no such wire"):
        Simulation(CAR).set({"plug.d1": True})
