"""A node leaves enough time between its frames, also on a slow bus."""

import pytest

from bmsnode import InputError, Simulation

MANY = "".join(f'BO_ {768 + n} Group_{n}: 8 BMS\n SG_ Soc : 0|8@1+ (1,0) [0|100] "%" OTHER\n' for n in range(40))
SEND = "send: {'Group_{n}': {period_ms: 1000}}"
FRAME_BITS = 135


def longest_queue(frames, bitrate):
    """Return the largest number of frames that wait for the bus at one time."""
    free_s = 0
    longest = 0
    for frame in frames:
        free_s = max(free_s, frame.timestamp) + FRAME_BITS / bitrate
        longest = max(longest, round((free_s - frame.timestamp) * bitrate / FRAME_BITS))
    return longest


@pytest.mark.parametrize(("bitrate", "nodes"), [(20_000, 1), (20_000, 3), (125_000, 1)])
def test_default_offsets_leave_each_frame_its_time_on_a_slow_bus(profile, bitrate, nodes):
    config = profile(MANY, SEND) | {"bitrate": bitrate, "nodes": [{"id_offset": 64 * n} for n in range(nodes)]}
    frames = Simulation(config).run(3)
    assert len(frames) == 120 * nodes and longest_queue(frames, bitrate) == nodes


def test_at_500_kbit_default_offsets_are_a_millisecond_apart(profile):
    assert [frame.timestamp for frame in Simulation(profile(MANY, SEND)).run(1)] == [(5 + n) / 1000 for n in range(40)]


def test_a_long_diagnostic_reply_is_spaced_too(write):
    own = write("own.yaml", "services: {uds: {request: 0x500, reply: 0x501}}")
    sim = Simulation({"protocol": str(own), "bitrate": 20_000, "pack": {"cells": 120}})
    sim.send("500#03220200")
    sim.send("500#300000")
    frames = sim.run(1)
    assert len(frames) == 35 and longest_queue(frames, 20_000) == 2


def test_the_nodes_of_a_bus_agree_on_its_rate():
    with pytest.raises(InputError, match="at different bit rates"):
        Simulation({"nodes": [{}, {"id_offset": 8, "bitrate": 250_000}]})
