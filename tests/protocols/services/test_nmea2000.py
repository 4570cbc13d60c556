"""NMEA 2000, byte by byte and against the nmea2000 package."""

import pytest
from nmea2000.decoder import NMEA2000Decoder

from bmsnode import InputError, Simulation
from tests.support import spelt

BOAT = {"protocol": "nmea2000", "identity": {"name": "bms", "serial": "1234"}}
CLAIM = "18EEFF23#D204C0FF00AA46C0"
WINNER = "0100C0FF00AA46C0"
LOSER = "FFFFFFFFFFFFFFFF"


def claimed(**config):
    sim = Simulation(BOAT | config)
    sim.run(1)
    return sim


def answers(sim, *requests, seconds=0.1):
    for request in requests:
        sim.send(request)
    return spelt(sim.run(seconds))


def decoded_by_library(frames):
    """Return the fields of each complete message, by its PGN and source."""
    decoder = NMEA2000Decoder()
    found = {}
    for frame in frames:
        if message := decoder.decode(frame):
            found[message.PGN, message.source] = {field.id: field.value for field in message.fields}
    return found


def test_the_known_frames_are_built_from_matching_values(publishing):
    publishing(
        voltage_v=13.25, current_a=-12.5, temperature_avg_c=25.0, uptime_s=10.5, soc_percent=75.0, soh_percent=98.0,
        discharging=True, time_to_empty_min=360.0, remaining_ah=75.0, capacity_ah=98.0,
    )  # fmt: skip
    sim = Simulation(BOAT)
    frames = spelt(sim.run(2))
    assert frames[0] == CLAIM
    assert frames[-3:] == ["19F21423#002D0583FF777407", "19F21223#200B0700004B6268", "19F21223#2101FFFF4B00FFFF"]
    assert answers(sim, "18EA2301#19F201") == ["19F21923#000800CF1164007F", "19F21923#011963FFFFFFFFFF"]
    product = answers(sim, "18EAFF01#14F001")
    assert [len(product), *product[:2], product[-1]] == [
        *(20, "19F01423#008634080100626D", "19F01423#0173FFFFFFFFFFFF", "19F01423#130001FFFFFFFFFF")
    ]
    assert answers(sim, "18EA2301#13F201") == ["18E80123#01FFFFFFFF13F201"]


def test_a_real_boats_frames_are_built_from_matching_values(publishing):
    publishing(voltage_v=26.57, current_a=-11.3, temperature_avg_c=28.81, uptime_s=366.0, soc_percent=95.0)
    sim = Simulation(BOAT | {"nmea2000": {"address": 0, "short_detail": True}})
    sim.set({"signal.DcDetail.SID": 248, "signal.DcDetail.SOH": "NotAvailable", "signal.DcDetail.TimeLeft": 3480})
    assert spelt(sim.run(1))[1:4] == [
        *("19F21400#00610A8FFFF475F4", "19F21200#0009F800005FFF98", "19F21200#010DFFFFFFFFFFFF")
    ]


def test_the_package_reads_every_message():
    sim = Simulation(BOAT | {"nmea2000": {"instance": 3}, "pack": {"cells": 8, "noise": 0}})
    sim.set({"current_a": -20})
    for pgn in ("14F001", "19F201", "00EE01", "13F201"):  # asked while it must keep quiet, and answered afterwards
        sim.send(f"18EA2301#{pgn}")
    frames = sim.run(2)
    assert [frame.timestamp > 0.25 for frame in frames[:2]] == [False, True]
    found = {pgn: fields for (pgn, _), fields in decoded_by_library(frames).items()}
    assert set(found) == {59392, 60928, 126464, 126993, 126996, 127506, 127508, 127513}
    status = found[127508]
    detail = found[127506]
    assert (status["instance"], status["current"], status["sid"]) == (3, -20, detail["sid"])
    assert status["voltage"] == pytest.approx(sim.readings.voltage_v, abs=0.02)
    assert (detail["stateOfCharge"], detail["stateOfHealth"]) == (60, 100)
    assert (found[127513]["nominalVoltage"], found[126996]["modelId"]) == ("24V", "bms")
    assert (found[60928]["uniqueNumber"], found[60928]["deviceFunction"]) == (1234, "Battery")


def test_the_lists_name_what_it_sends_and_receives():
    assert answers(claimed(), "18EA2301#00EE01") == [
        "19EE0123#00190000E80000EE",
        "19EE0123#010000EE0111F001",
        "19EE0123#0214F00112F20114",
        "19EE0123#03F20119F201FFFF",
        "19EE0123#20070100EA0000EE",
        "19EE0123#2100FFFFFFFFFFFF",
    ]


@pytest.mark.parametrize("request_", ["18EAFF01#13F201", "18EA2401#14F001", "18EA2301#14F0", "18EEFF24#" + WINNER])
def test_what_is_not_for_it_or_makes_no_sense_gets_no_answer(request_):
    assert answers(claimed(), request_) == []


def test_the_periods_and_the_heartbeat():
    frames = Simulation(BOAT).run(61)
    assert spelt(frames, 0x1DF01123) == ["1DF01123#60EA00FFFFFFFFFF", "1DF01123#60EA01FFFFFFFFFF"]
    assert [frame.data[7] for frame in frames if frame.arbitration_id == 0x19F21423] == list(range(41))


def test_the_lower_name_keeps_the_address():
    sim = claimed()
    assert answers(sim, "18EEFF23#" + LOSER) == [CLAIM] == answers(sim, "18EAFFFE#00EE00")
    assert answers(sim, "18EEFF23#" + WINNER, seconds=0.25) == [CLAIM.replace("23#", "24#")]
    assert {text[6:8] for text in spelt(sim.run(2))} == {"24"} and "address 35 lost" in sim.events[-1]
    assert answers(sim, "18EA2301#14F001") == [] and len(answers(sim, "18EA2401#14F001")) == 20


def test_a_request_for_the_heartbeat_is_refused():
    sim = claimed()
    assert answers(sim, "18EA2301#11F001") == ["18E80123#01FFFFFFFF11F001"]
    assert answers(sim, "18EAFF01#11F001") == []


def test_after_address_251_comes_0():
    sim = claimed(nmea2000={"address": 251})
    assert answers(sim, "18EEFFFB#" + WINNER, seconds=0.25) == ["18EEFF00#D204C0FF00AA46C0"]
    assert "19F21400" in [text[:8] for text in spelt(sim.run(2))]


def lose(sim, addresses):
    """Claim each address with a lower NAME, and return the frames that the battery answers with."""
    frames = []
    for address in addresses:
        frames += answers(sim, f"18EEFF{address:02X}#{WINNER}", seconds=0.01)
    return frames


def test_an_address_that_was_lost_in_an_earlier_search_is_tried_again():
    sim = claimed()
    lose(sim, [35])
    sim.run(1)
    assert lose(sim, [*range(36, 252), *range(35)])[-1] == "18EEFF23#D204C0FF00AA46C0"


@pytest.mark.parametrize("first", [0, 35, 251])
def test_every_address_is_tried_once(first):
    sim = claimed(nmea2000={"address": first})
    addresses = [*range(first, 252), *range(first)]
    assert lose(sim, addresses) == [f"18EEFF{address:02X}#D204C0FF00AA46C0" for address in [*addresses[1:], 254]]


def test_with_no_address_left_it_says_so_and_falls_silent():
    sim = claimed(nmea2000={"address": 251})
    cannot = [CLAIM.replace("23#", "FE#")]
    lose(sim, [251, *range(250)])
    assert answers(sim, "18EEFFFA#" + WINNER, seconds=3) == cannot
    assert "none is left, so it falls silent" in sim.events[-1]
    assert answers(sim, "18EAFF01#14F001", "18EEFFFE#" + WINNER, "18EAFF01#00EE00") == cannot
    sim.command("reset")
    assert "19F214FB" in [text[:8] for text in spelt(sim.run(1))]


@pytest.mark.parametrize("count", [2, 30])
def test_nodes_that_want_one_address_settle_it(count):
    sim = Simulation({"protocol": "nmea2000", "nodes": [{"nmea2000": {"instance": n}} for n in range(count)]})
    sim.run(2)
    found = decoded_by_library(sim.run(1.5))
    instances = {source: fields["instance"] for (pgn, source), fields in found.items() if pgn == 127508}
    assert sorted(instances) == list(range(35, 35 + count)) and sorted(instances.values()) == list(range(count))


def test_two_nodes_with_the_same_name_are_refused():
    with pytest.raises(InputError, match="one serial number"):
        Simulation(BOAT | {"nodes": [{}, {}]})


def test_a_voltage_beyond_the_field_is_not_available():
    assert decoded_by_library(Simulation(BOAT | {"pack": {"cells": 120}}).run(1))[127508, 35]["voltage"] is None


def test_a_scenario_hears_requests():
    sim = claimed()
    sim.send("18EA2307#14F001")
    sim.run_until("heard.Request.PGN == 126996", 0)
