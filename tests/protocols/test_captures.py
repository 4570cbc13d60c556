"""Frames of real batteries, and the samples of others, built again from matching readings."""

import pytest

from bmsnode import Simulation
from bmsnode.firmware.faults import Flags
from bmsnode.firmware.readings import OneBasedTuple
from tests.protocols.peers import POLLS
from tests.support import spelt

SOLAX_POLL = ["00001871#0100010000000000"]
DALY_POLLS = [f"18{command}0140#0000000000000000" for command in (90, 91, 92, 93, 94, 95, 96, 98)]


def limits(charge_v, discharge_v, charge_a, discharge_a):
    currents = {
        f"{way}_{kind}_a": a
        for way, a in (("charge", charge_a), ("discharge", discharge_a))
        for kind in ("limit", "available")
    }
    return {"charge_limit_v": charge_v, "discharge_limit_v": discharge_v, **currents}


def extremes(what, highest, lowest, highest_n=1, lowest_n=1):
    unit = "v" if what == "cell" else "c"
    return {
        f"{what}_max_{unit}": highest,
        f"{what}_min_{unit}": lowest,
        f"{what}_max_n": highest_n,
        f"{what}_min_n": lowest_n,
    }


def charge(voltage_v, current_a, soc_percent, **more):
    return {"voltage_v": voltage_v, "current_a": current_a, "soc_percent": soc_percent, **more}


CAPTURES = {  # the configuration, the readings, what the peer sends, and frames that must come
    "pylontech-hv": (
        {"parameters": {"discharge_limit_sign": 1}},
        charge(246.9, 0, 46, temperature_avg_c=18.1)
        | limits(270, 202.5, 105, 105)
        | extremes("cell", 3.295, 3.29, 3, 6)
        | extremes("temperature", 15, 12.2, 17, 3),
        ["00004200#02000000000000E3", *POLLS["pylontech-hv"]],
        "00007320#2D00030F90003200 00007310#0100020101020000 00007330#50594C4F4E544543 00007340#4800000000000000 "
        "00004210#A50930759D042E64 00004220#8C0AE9074A794A79 00004230#DF0CDA0C03000600 00004240#7E04620411000300",
    ),
    "byd-hv": (
        {},
        charge(212.1, 0, 97.4, temperature_avg_c=18, remaining_ah=24.3)
        | limits(233.6, 160, 25.6, 25.6)
        | extremes("temperature", 19, 18),
        POLLS["byd-hv"],
        "110#0920064001000100 150#260C271000F300FA 1D0#0849000000B40308 210#00BE00B400000000 250#0316006600330209 "
        "190#0000030000000000 290#063710D900000000 2D0#0042594400000000 3D0#0042617474657279 3D0#0356530000000000",
    ),
    "solax": (
        {},
        charge(234.6, 0, 14, remaining_wh=2200, temperature_avg_c=33.9, cycles=1, charged_wh=17273)
        | limits(262.8, 180, 35, 29)
        | extremes("cell", 3.273, 3.243)
        | extremes("temperature", 32.7, 30.3),
        SOLAX_POLL * 5,
        "00001872#440A08075E012201 00001873#2A0900000E00DC00 00001874#47012F0121002000 00001875#5301040000000100 "
        "00001876#0000C90C0000AB0C 00001877#0000000052000002 00001877#0000000052002210 00001877#0000000052002240 "
        "00001878#070A000079430000",
    ),
    "growatt": (
        {"parameters": {"packs": 2}},
        charge(54.1, 0, 99, soh_percent=99, temperature_max_c=23.4, remaining_ah=233.4, capacity_ah=233.6, cycles=1341)
        | limits(56.8, 48, 208.4, 208.4)
        | extremes("cell", 3.388, 3.379, 17, 24)
        | {"cell_v": OneBasedTuple([3.387, 3.386, 3.385, 3.385] * 4)},
        POLLS["growatt"],
        "311#0238082408240161 312#0000000002000000 313#1522000000EA6363 314#5B2C5B400009053D 315#0D3B0D3A0D390D39 "
        "319#C00D3C0D33111800",
    ),
    "growatt-hv": ({}, {"charge_limit_a": 0}, POLLS["growatt-hv"], "00003110#08E0000000FA3041"),
    "byd-lv": (
        {},
        {"remaining_ah": 105, "charged_wh": 211_200, "discharged_wh": 183_500, "cell_min_n": 2},
        [],
        "35F#4C69011769000000 360#0000000000000000 372#0200000000000000 374#3200000000000000 378#400800002B070000 "
        "382#5052454D49554D00 35E#4259440000000000 379#9C00000000000000",
    ),
    "sma": ({}, {}, [], "35B#0000000000000000 35F#FFFFFFFF6400FFFF 35A#AAAAAA02AAAAAA02"),
    "rv-c": (
        {},
        charge(13.3, 37.6, 87, power_w=500.08, charging=True, temperature_avg_c=24.875, time_to_full_min=244)
        | {"remaining_ah": 1044, "capacity_ah": 1200}
        | limits(14.4, 12, 300, 300),
        [],
        "19FFFD45#01780A0120013577 19FFFC45#01783C25AEF40001 19FFFB45#0178C81404AEFFFF 19FEC945#0178072001709403 "
        "19FEC745#0178000000FFFFFF 19FEA545#017815B004F40100",
    ),
    "elcon": ({}, limits(98, 72, 16, 16), [], "1806E5F4#03D400A000000000"),
    "jk": (
        {},
        charge(13.3, 0, 100, temperature_avg_c=13, remaining_ah=279.8, cycles=933.9 / 280)
        | extremes("cell", 3.328, 3.328, 1, 4)
        | extremes("temperature", 22, -3, 6, 1)
        | {"warned": True, "warning": Flags(cell_over_voltage=True), "fault": Flags(pack_under_voltage=True)},
        [],
        "2F4#8500A00F64000000 4F4#000D01000D040000 5F4#48062F013F000000 18F128F4#EE0AF00A7B240300 7F4#4300000000000000",
    ),
    "daly": (
        {"pack": {"cells": 8}},
        charge(13.3, -12.5, 75, discharging=True, remaining_ah=75, cells=4, cycles=7)
        | extremes("cell", 3.315, 3.314, 2, 1)
        | extremes("temperature", 25, 23, 1, 2)
        | {"cell_v": OneBasedTuple([3.314, 3.315, 3.315, 3.315, 0, 0, 0, 0]), "temperature_c": OneBasedTuple([25, 23])},
        DALY_POLLS + DALY_POLLS[3:4] * 7,
        "18904001#0085000075AD02EE 18914001#0CF3020CF2010000 18924001#41013F0200000000 18934001#02010107000124F8 "
        "18944001#0402000100000700 18954001#010CF20CF30CF300 18954001#020CF30000000000 18964001#01413F0000000000",
    ),
}


@pytest.mark.parametrize("protocol", CAPTURES)
def test_with_matching_readings_the_bytes_match(protocol, publishing):
    config, readings, requests, frames = CAPTURES[protocol]
    publishing(**readings)
    sim = Simulation({"protocol": protocol, **config})
    sim.run(1)
    for request in requests:
        sim.send(request)
    assert set(frames.split()) - set(spelt(sim.run(5))) == set()


def test_solax_answers_in_time_closes_on_request_and_gives_serials_unit_by_unit():
    sim = Simulation({"protocol": "solax", "pack": {"cells": 36}, "identity": {"serial": "ABCDEFG12345"}})
    sim.run(1)
    sim.send(SOLAX_POLL[0])
    assert [(frame.arbitration_id, frame.timestamp) for frame in sim.run(1)][::6] == [(0x1872, 1.003), (0x1878, 1.012)]
    sim.send("00001871#0200010001000000")
    assert len(sim.run(1)) == 8 and sim.readings.connected
    sim.send("00001871#0500010000000000")
    assert [bytes(frame.data) for frame in sim.run(1)] == [
        bytes([unit]) + part for unit in range(3) for part in (b"ABCDEFG", b"12345\0\0")
    ]


def test_foxess_sends_every_cell_frame_and_closes_only_after_both_sets():
    sim = Simulation({"protocol": "foxess", "pack": {"noise": 0}})
    sim.set({"cell.64.voltage_v": 3.4, "sensor.*.temperature_c": 20})
    sim.run(1)
    for detail in (0, 2, 4):
        sim.send(f"00001871#01000100{detail:02}000000")
    frames = spelt(sim.run(1))
    assert len(frames) == 8 + 36 + 8 and frames[8 + 15].endswith("480D") and frames[8 + 16] == "00000C5D#" + "00" * 8
    assert frames[47:49] == ["00000D39#" + "46" * 8, "00000D41#" + "00" * 8] and not sim.readings.connected
    sim.send("00001871#0100010001000000")
    assert len(sim.run(1)) == 8 and sim.readings.connected


def test_byd_introduces_itself_once_unasked_and_then_whenever_it_is_asked():
    sim = Simulation({"protocol": "byd-hv"})
    counts = []
    for request in ("151#00474F4F44574500", "151#00474F4F44574500", "151#0100000000000000"):
        sim.send(request)
        counts.append(len(spelt(sim.run(1), 0x250, 0x290, 0x2D0, 0x3D0)))
    assert counts == [7, 0, 7]


def test_growatt_allows_nothing_until_two_seconds_after_it_hears_the_inverter():
    sim = Simulation({"protocol": "growatt"})
    assert spelt(sim.run(5), 0x311)[-1] == "311#0238000000000000"
    sim.send(POLLS["growatt"][0])
    assert [text[-2:] for text in spelt(sim.run(3.2), 0x311)] == ["00", "00", "61", "61"]


def test_pylontech_hv_has_an_address_in_every_id_but_the_request():
    sim = Simulation({"protocol": "pylontech-hv", "parameters": {"address": 1}})
    for request in ("00004200#00", "00008241#00", "00008201#55"):
        sim.send(request)
    assert [frame.arbitration_id for frame in sim.run(1)] == [*range(0x4211, 0x4292, 0x10), 0x8251]
    assert not sim.readings.connected
