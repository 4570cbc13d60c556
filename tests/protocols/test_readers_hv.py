"""The high-voltage protocols and `elcon`, given the requests of other people's programs and of recorded inverters."""

import pytest

from tests.support import spelt, started

POLL = "00001871#0100010000000000"
POLL_MODULES = "00001871#0100010001000000"
CLOSE = "00001871#0200010001000000"
OPEN = "00001871#0200010000000000"
SOLAX_SET = [0x1872, 0x1873, 0x1874, 0x1875, 0x1876, 0x1877, 0x1878]


def exchange(sim, *requests):
    """Send the requests, and return the frames of the next second."""
    for request in requests:
        sim.send(request)
    return sim.run(1)


def ids(frames):
    return [frame.arbitration_id for frame in frames]


def discharging(protocol, cells, **config):
    """Return a battery at 3.3 V a cell, 21 °C and 60 % SOC, which delivers 12.3 A."""
    sim = started({"protocol": protocol, **config}, cells=cells, capacity_ah=50, soc_percent=60)
    sim.set({"cell.*.voltage_v": 3.3, "sensor.*.temperature_c": 21, "current_a": -12.3})
    sim.run(1)
    return sim


def test_solax_announces_itself_until_it_closes_and_reports_the_closing_once():
    sim = started({"protocol": "solax"})
    first = exchange(sim, POLL)
    assert ids(first) == [*SOLAX_SET, 0x0100A001]
    assert spelt(first)[-1] == "0100A001#"
    for _ in range(2):
        assert ids(exchange(sim, CLOSE)) == [*SOLAX_SET, 0x0100A001]
        closed = exchange(sim, POLL)
        assert ids(closed) == [0x1801, *SOLAX_SET]
        assert spelt(closed, 0x1801, 0x1875) == ["00001801#0200010001000000", "00001875#FA00040001000000"]
        assert ids(exchange(sim, CLOSE)) == SOLAX_SET
        assert ids(exchange(sim, OPEN)) == SOLAX_SET
        opened = exchange(sim, POLL)
        assert ids(opened) == [*SOLAX_SET, 0x0100A001]
        assert spelt(opened, 0x1875) == ["00001875#FA00040000000000"]


def test_solax_announces_itself_at_first_contact_even_if_it_starts_closed():
    sim = started({"protocol": "solax", "contactors": {"closed_at_start": True}})
    assert exchange(sim, "00001871#030614040412270B") == []
    assert ids(exchange(sim, POLL)) == [0x1801, *SOLAX_SET, 0x0100A001]
    assert ids(exchange(sim, POLL)) == SOLAX_SET


def test_solax_names_the_next_unit_in_the_reply_to_either_request():
    sim = started({"protocol": "solax"}, cells=36)
    assert spelt(exchange(sim, POLL, OPEN, POLL, OPEN), 0x1877) == [
        "00001877#0000000052000002",
        "00001877#0000000052002210",
        "00001877#0000000052002220",
        "00001877#0000000052000002",
    ]


def test_foxess_closes_for_the_older_handshake_without_a_module_poll():
    sim = started({"protocol": "foxess"})
    exchange(sim, POLL, OPEN)
    assert spelt(exchange(sim, POLL), 0x1875) == ["00001875#FA000F0400000000"]
    assert exchange(sim, CLOSE) == []
    assert spelt(exchange(sim, POLL), 0x1875) == ["00001875#FA000F0401000000"]


@pytest.mark.parametrize("polls", [[POLL], [POLL, POLL_MODULES]])
def test_foxess_opens_when_the_request_to_close_is_withdrawn(polls):
    sim = started({"protocol": "foxess"})
    states = []
    for order in (CLOSE, OPEN, OPEN, CLOSE):
        exchange(sim, order)
        exchange(sim, *polls)
        states.append(sim.readings.connected)
    assert states == [True, False, False, True]


@pytest.mark.parametrize("closed_at_start", [False, True])
def test_battery_emulators_foxess_polls_leave_the_contactor_as_it_is(closed_at_start):
    sim = started({"protocol": "foxess", "contactors": {"closed_at_start": closed_at_start}})
    exchange(sim, POLL, OPEN, "00001871#0500010000000000")
    cells = exchange(sim, "00001871#0100010002000000", "00001871#0100010004000000")
    exchange(sim, "00001871#0306170509092822", POLL, OPEN)
    assert len(cells) == 36 + 8
    assert sim.readings.connected == closed_at_start


def test_pylontech_hv_answers_battery_emulators_cycle_of_requests():
    sim = discharging("pylontech-hv", cells=45)
    every_second = ["00003010#0100000000000000", "00008200#AA00000000000000", "00008210#AA00000000000000"]
    assert spelt(exchange(sim, "00004200#0200000000000000", *every_second), 0x7320, 0x7330, 0x7340) == [
        "00007320#2D00030F90003200",
        "00007330#50594C4F4E544543",
        "00007340#4800000000000000",
    ]
    assert spelt(exchange(sim, "00004200#0000000000000000", *every_second), 0x4210, 0x4220, 0x4280) == [
        "00004210#CD05B574BA043C64",  # 148.5 V, -12.3 A, 21 °C, 60 %, 100 %
        "00004220#3E0646052A763C73",  # 159.8 V, 135 V, 25 A, -50 A
        "00004280#0000000000000000",
    ]
    assert exchange(sim, "00004200#0100000000000000", *every_second) == []


def test_growatt_hv_can_speak_first_for_a_reader_that_sends_no_heartbeat():
    assert exchange(discharging("growatt-hv", cells=64), "00003110#0000000000000000") == []
    sim = discharging("growatt-hv", cells=64, parameters={"wait_for_inverter": False})
    assert spelt(sim.run(1), 0x3110, 0x3130, 0x3150) == [
        "00003110#08E000FA00FA3003",  # 227.2 V, 25 A, 25 A, discharging
        "00003130#0840FF8500D23C64",  # 211.2 V, -12.3 A, 21 °C, 60 %, 100 %
        "00003150#078000D200400004",  # 192 V, 21 °C, 64 cells, 4 modules
    ]


@pytest.mark.parametrize(
    ("cell_v", "frame"),
    [(3.3, "00003190#C00CE40CE4000000"), (3.8, "00003190#400ED80CE4000000"), (2.0, "00003190#800CE407D0000000")],
)
def test_growatt_hv_enables_each_direction_in_0x3190(cell_v, frame):
    sim = discharging("growatt-hv", cells=64)
    sim.set({"cell.3.voltage_v": cell_v})
    sim.run(2)
    assert spelt(exchange(sim, "00003010#0001000000000000"), 0x3190) == [frame]


def test_byd_hv_is_big_endian_and_gives_the_discharge_limit_first():
    sim = discharging("byd-hv", cells=64)
    assert spelt(exchange(sim, "151#0100000000000000"), 0x110, 0x1D0, 0x210) == [
        "110#08E0078001F400FA",  # 227.2 V, 192 V, 50 A, 25 A
        "1D0#0840FF8500D20308",  # 211.2 V, -12.3 A, 21 °C
        "210#00D200D200000000",
    ]


def test_elcon_is_big_endian_and_stops_the_charger_with_bit_0_of_byte_4():
    sim = started({"protocol": "elcon"}, cells=16, capacity_ah=50, soc_percent=60)
    assert spelt(exchange(sim, "18FF50E5#0210006400000000")) == ["1806E5F4#023800FA00000000"]  # 56.8 V, 25 A
    assert sim.readings.current_a == 10
    sim.set({"cell.3.voltage_v": 3.8})
    assert spelt(sim.run(2))[-1] == "1806E5F4#0238000001000000"
