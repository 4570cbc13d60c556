"""Writes the logs that the tests of `analyze` read. The layouts are typed from the protocols' specifications."""

import json
import struct
from pathlib import Path

from bmsnode import Simulation
from tests.support import spelt

EPOCH_S = 1_700_000_000


def write_log(frames, name="run.log", start_s=EPOCH_S):
    """Write frames of the form (time, "351#…") or (time, "351#…", channel), in the order given."""
    lines = [f"({start_s + time_s:.6f}) {''.join(channel) or 'can0'} {text}\n" for time_s, text, *channel in frames]
    Path(name).write_text("".join(lines))
    return name


def analyzed(cli, frames, *options):
    """Return the exit code and the JSON report."""
    result = cli("analyze", write_log(frames), "--json", *options)
    assert result.exit_code in (0, 1), result.stderr
    return result.exit_code, json.loads(result.stdout)


def rule(report, name):
    return next(rule for rule in report["batteries"][0]["rules"] if rule["name"] == name)


def during(start_s, end_s, inside, outside):
    return lambda second: inside if start_s <= second < end_s else outside


def pylontech(seconds=120, start_s=0, **changes):
    """Return the frames of a Pylontech battery. A value is a constant, or a function of the second."""
    healthy = {"cvl": 53.2, "ccl": 50, "dcl": 100, "dvl": 45, "soc": 60, "voltage": 50, "current": 20}
    healthy |= {"flags": 0xC0, "faults": 0}
    frames = []
    for second in range(start_s, start_s + seconds):
        now = {key: value(second) if callable(value) else value for key, value in (healthy | changes).items()}
        limits = [round(10 * now[key]) & 0xFFFF for key in ("cvl", "ccl", "dcl", "dvl")]
        payloads = {
            "351": struct.pack("<4H", *limits),
            "355": struct.pack("<2H", now["soc"], 100),
            "356": struct.pack("<3h", round(100 * now["voltage"]), round(10 * now["current"]), 250),
            "359": bytes([now["faults"], 0, 0, 0, 1]) + b"PN",
            "35C": bytes([now["flags"], 0]),
            "35E": b"PYLON   ",
        }
        frames += [(second + n / 1000, f"{can_id}#{data.hex()}") for n, (can_id, data) in enumerate(payloads.items())]
    return frames


def elcon(seconds, current, limit=5.0, stop=0, commands_until_s=1000):
    frames = []
    for second in range(seconds):
        now = [value(second) if callable(value) else value for value in (current, limit, stop)]
        if second < commands_until_s:
            frames.append((second, "1806E5F4#" + struct.pack(">HHB3x", 840, round(10 * now[1]), now[2]).hex()))
        frames.append((second + 0.5, "18FF50E5#" + struct.pack(">HH4x", 800, round(10 * now[0])).hex()))
    return frames


def simulated(config, polls=(), seconds=25, current_a=3):
    """Return the frames of bmsnode's own battery, together with the polls that it is sent each second."""
    sim = Simulation(config)
    frames = []
    for second in range(seconds):
        if second == 3:
            sim.set({"current_a": current_a})
        for poll in polls:
            sim.send(poll)
            frames.append((sim.time_s, poll))
        sent = sim.run(1)
        frames += zip([frame.timestamp for frame in sent], spelt(sent), strict=True)
    return frames
