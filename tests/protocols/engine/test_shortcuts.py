"""The fast paths for a frame and for a log line give the same result as the general paths."""

import can
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled
from bmsnode.protocols.engine.encoder import PageEncoder
from tests.support import spelt


@pytest.mark.parametrize("protocol", bundled.names("protocol"))
def test_frames_are_the_same_without_the_fast_path(protocol, monkeypatch):
    def frames():
        sim = Simulation({"protocol": protocol, "pack": {"cells": 8}})
        seen = []
        for inputs in ({}, {"current_a": -60}, {"current_a": 5e4}, {"cell.2.voltage_v": 5, "ambient_c": -40}):
            sim.set(inputs)
            seen += spelt(sim.run(1.5))
        return seen

    with_fast_path = frames()
    monkeypatch.setattr(PageEncoder, "encode_fast", lambda *_: None)
    assert with_fast_path == frames()


@pytest.mark.parametrize(("protocol", "iface"), [("bms", "vcan0"), ("rv-c", "kvaser:0")])
def test_candump_lines_are_those_of_python_can(protocol, iface, cli, write, tmp_path):
    config = write("c.yaml", f"{{protocol: {protocol}, iface: '{iface}'}}")
    cli("simulate", "--config", config, "--duration", 1, "--log", "ours.log")
    with can.CanutilsLogWriter("theirs.log") as writer:
        for frame in Simulation(config).run(1):
            writer(frame)
    assert (tmp_path / "ours.log").read_text() == (tmp_path / "theirs.log").read_text() != ""


MIXED_ORDERS_DBC = """BO_ 1 Mixed: 8 BMS
 SG_ Current : 3|12@0- (0.1,0) [0|0] "A" OTHER
 SG_ Voltage : 18|11@1+ (0.1,0) [0|0] "V" OTHER
 SG_ Unmapped : 32|4@1+ (1,-5) [0|0] "" OTHER
 SG_ Power : 40|13@1- (1,0) [0|0] "W" OTHER
 SG_ Soc : 62|7@0+ (1,0) [0|0] "%" OTHER
"""
MIXED_ORDERS_PROFILE = """send:
  Mixed:
    period_ms: 100
    unused_bits: ones
    signals: {Current: current_a, Voltage: voltage_v, Power: power_w, Soc: soc_percent}
"""


@pytest.mark.parametrize("current_a", [-30, 0, 20])
def test_the_fast_path_packs_signed_and_unaligned_signals_of_both_byte_orders(current_a, profile, monkeypatch):
    def frames():
        sim = Simulation(profile(MIXED_ORDERS_DBC, MIXED_ORDERS_PROFILE))
        sim.set({"current_a": current_a})
        return spelt(sim.run(2))

    with_fast_path = frames()
    monkeypatch.setattr(PageEncoder, "encode_fast", lambda *_: None)
    assert with_fast_path == frames() != []
