"""Long messages of a J1939 database, byte by byte and against can-j1939."""

import time

import pytest

from bmsnode import Simulation
from tests.protocols.j1939_peer import j1939_charger
from tests.support import ask, spelt, started

DBC = f"""BO_ {0x9C1156F4} ToCharger: 9 BMS
 SG_ SOC : 64|8@1+ (1,0) [0|100] "%" OTHER
BO_ {0x98FF50F4} ToAll: 16 BMS
 SG_ Cells : 120|8@1+ (1,0) [0|250] "" OTHER
BO_ {0x9C12F456} FromCharger: 10 OTHER
 SG_ Amps : 72|8@1+ (1,0) [0|250] "A" BMS
BO_ {0x98FF5156} FromAnyone: 9 OTHER
 SG_ Amps : 64|8@1+ (1,0) [0|250] "A" BMS
BA_DEF_ "ProtocolType" STRING ;
BA_DEF_DEF_ "ProtocolType" "";
BA_ "ProtocolType" "J1939";
"""
TO_CHARGER = "unused_bits: ones\nsend: {ToCharger: {period_ms: 500, signals: {SOC: soc_percent}}}\n"
TO_ALL = "send: {ToAll: {period_ms: 1000, signals: {Cells: cells}}}\n"
RECEIVE = "receive: {FromCharger: {set: {current_a: Amps}}, FromAnyone: {set: {current_a: -Amps}}}\n"
RTS = "1CEC56F4#10090002FF001100"


def test_a_broadcast_is_announced_and_paced(profile):
    frames = Simulation(profile(DBC, TO_ALL)).run(1)
    assert spelt(frames) == [
        "1CECFFF4#20100003FF50FF00",
        "1CEBFFF4#0100000000000000",
        "1CEBFFF4#0200000000000000",
        "1CEBFFF4#030018FFFFFFFFFF",
    ]
    assert [frame.timestamp for frame in frames] == [0.005, 0.055, 0.105, 0.155] and not any(f.is_fd for f in frames)


def test_only_what_is_granted_is_sent(profile):
    sim = Simulation(profile(DBC, TO_CHARGER))
    assert spelt(sim.run(0.1)) == [RTS]
    assert ask(sim, "1CECF456#110101FFFF001100") == ["1CEB56F4#01FFFFFFFFFFFFFF"] and sim.run(0.1) == []
    assert ask(sim, "18ECF456#11FF02FFFF001100") == ["1CEB56F4#02FF3CFFFFFFFFFF"]
    assert ask(sim, "1CECF456#13090002FF001100") == [] and spelt(sim.run(0.4)) == [RTS]


@pytest.mark.parametrize(("answer", "at_s"), [(None, 1.255), ("1CECF456#1100FFFFFF001100", 1.15)])
def test_silence_or_a_hold_times_out_and_the_next_period_tries_again(profile, answer, at_s):
    sim = Simulation(profile(DBC, TO_CHARGER))
    sim.run(0.1)
    if answer:
        sim.send(answer)
    abort, again = sim.run(1.5)
    assert spelt([abort, again]) == ["1CEC56F4#FF03FFFFFF001100", RTS] and (abort.timestamp, again.timestamp) == (
        at_s,
        1.505,
    )


def test_a_packet_out_of_turn_or_a_second_request_is_refused(profile):
    sim = started(profile(DBC, RECEIVE))
    assert ask(sim, "1CECF456#100A0002FF001200") == ["1CEC56F4#110201FFFF001200"]
    assert ask(sim, "1CECF456#100A0002FF001300") == ["1CEC56F4#FF01FFFFFF001300"]
    assert ask(sim, "1CEBF456#0200000000000000") == ["1CEC56F4#FF07FFFFFF001200"]
    assert ask(sim, "1CECF456#100A0002FF001200") and spelt(sim.run(2)) == ["1CEC56F4#FF03FFFFFF001200"]


@pytest.mark.parametrize("granted", [1, 255])
def test_can_j1939_receives_and_sends_them(profile, granted):
    send = "send: {ToCharger: {period_ms: 500, signals: {SOC: soc_percent}}, "
    send += "ToAll: {period_ms: 1000, signals: {Cells: cells}}}\n"
    sim = Simulation(profile(DBC, send + RECEIVE))
    with sim.virtual_time():
        charger, heard = j1939_charger(granted)
        time.sleep(1)
        assert heard == {0x1100: bytes(8) + b"\x3c", 0xFF50: bytes(15) + b"\x18"}
        charger.send_pgn(0, 0x12, 0xF4, 7, [0] * 9 + [20])
        sim.run_until("current_a == 20", 1)
        charger.send_pgn(0, 0xFF, 0x51, 6, [0] * 8 + [7])
        sim.run_until("current_a == -7", 1)


def test_a_draft_of_a_j1939_database_fills_unused_bits(cli, profile):
    profile(DBC, TO_ALL)
    assert "\nunused_bits: ones\n" in cli("profile", "new", "own.dbc").stdout
